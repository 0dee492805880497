"""The global search of SFABCPlus: an adaptive bee colony with restarts."""

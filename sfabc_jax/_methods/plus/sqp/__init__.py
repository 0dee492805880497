"""The local search of SFABCPlus: trust-region SQP on finite differences."""

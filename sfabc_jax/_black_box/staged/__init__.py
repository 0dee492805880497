"""The one cycle in compiled stages, between which Python evaluates the points."""

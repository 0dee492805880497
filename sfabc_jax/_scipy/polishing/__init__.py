"""Refines the best point of a search with a local solver of SciPy, as its own searches do."""

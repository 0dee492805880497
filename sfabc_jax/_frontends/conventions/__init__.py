"""SciPy's conventions for bounds, constraints, options, callbacks and results."""

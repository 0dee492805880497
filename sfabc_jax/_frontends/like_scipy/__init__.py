"""SciPy's own signatures, as layers over `minimize`."""

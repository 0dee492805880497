"""`minimize`, and the signatures and conventions of `scipy.optimize`."""

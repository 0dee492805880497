"""The ways in: `solve` for functions that JAX can trace; `minimize` and ask/tell for any."""

"""Runs the cycle on functions that JAX cannot trace: Python evaluates the points."""

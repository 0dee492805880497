"""Calls and traces a user's functions, and reads the resulting jaxprs."""

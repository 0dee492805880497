"""Runs a method, or one phase of it, that a user has written for a single run."""

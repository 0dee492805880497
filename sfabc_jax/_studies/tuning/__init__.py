"""Tuning: a race of settings, and a fair comparison of its winner with the method as given."""

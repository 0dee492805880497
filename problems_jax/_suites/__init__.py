"""The built-in problems, and the registry that finds them by name."""

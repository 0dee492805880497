"""The `Problem` type: its variables, their bounds and kinds, and its traced functions."""

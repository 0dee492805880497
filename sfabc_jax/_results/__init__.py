"""What users hold: states and results, and the coordinates that they are read through."""

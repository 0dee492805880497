"""The published protocols that `sfabc reproduce` runs, and their tables."""

"""Everything that depends on how JAX and XLA work, each trick with its reason."""

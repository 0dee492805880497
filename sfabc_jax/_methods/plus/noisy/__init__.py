"""SFABCPlus's search on a noisy problem, where single samples cannot be compared."""

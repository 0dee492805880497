"""What the KKT conditions say about a finished result: shadow prices, and derivatives."""

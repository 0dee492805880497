"""The HTML page and the tables of a study."""

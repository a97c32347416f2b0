"""Linear algebra for the methods."""

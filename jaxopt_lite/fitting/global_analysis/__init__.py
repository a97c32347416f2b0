"""Many curves that share some of their parameters."""

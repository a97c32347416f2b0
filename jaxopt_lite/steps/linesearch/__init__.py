"""Rules for the length of a step, one a file."""

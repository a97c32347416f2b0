"""A kernel program as vector instructions for this CPU, and its call from XLA."""

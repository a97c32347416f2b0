"""The ways to run a batch of small functions: as one native kernel, or as ordinary XLA."""

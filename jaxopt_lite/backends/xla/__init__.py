"""A batch as ordinary JAX operations, for any device and any function."""

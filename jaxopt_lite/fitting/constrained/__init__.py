"""Fits under `eq` and `leq`."""

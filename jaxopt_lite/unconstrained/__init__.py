"""Smooth minimization, with or without bounds."""

__all__: list[str] = []

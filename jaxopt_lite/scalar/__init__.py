"""Minimization in one variable."""

__all__: list[str] = []

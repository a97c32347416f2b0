"""Checks on a solution."""

__all__: list[str] = []

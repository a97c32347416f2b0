"""Nonlinear equations."""

__all__: list[str] = []

"""Minimization under nonlinear constraints."""

__all__: list[str] = []

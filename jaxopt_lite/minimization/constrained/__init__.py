"""Minimization under nonlinear constraints."""

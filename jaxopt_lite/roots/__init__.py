"""Nonlinear equations and complementarity problems."""

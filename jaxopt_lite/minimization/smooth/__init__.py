"""Smooth minimization, with or without bounds."""

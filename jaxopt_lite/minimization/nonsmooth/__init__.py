"""Minimization of functions with kinks."""

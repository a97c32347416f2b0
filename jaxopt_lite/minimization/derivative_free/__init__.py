"""Minimization from values alone."""

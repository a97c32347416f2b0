"""Derivatives of a user's function."""

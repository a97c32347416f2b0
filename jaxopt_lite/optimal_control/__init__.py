"""Optimal control, as a constrained minimization."""

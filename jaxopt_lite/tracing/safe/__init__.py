"""Derivatives that are finite wherever a function is finite and smooth.

JAX applies the chain rule to every operation, so `(0 / e) ** b` gets the slope `inf * 0` in `e`,
although it is 0 for every `e`. Here a function keeps its values, and a factor of the chain rule
that is not finite counts as 0, unless a variable itself has reached a pole or a branch point.
"""

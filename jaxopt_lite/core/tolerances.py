"""What the dtype resolves, and the sizes that a relative tolerance refers to."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide

ROUNDINGS = 16
"""The error of a user's function whose terms are not known, in roundings of its value."""

SUM_ROUNDINGS = 4
"""The error of a sum of known terms, in roundings of their sizes.

It is Higham's bound `n u` for 8 terms, and the probable `sqrt(n) u` for 64, with `u = eps / 2`
(Accuracy and Stability of Numerical Algorithms, 2002, sections 3.1 and 4.5).
"""


def precision(array: Array) -> float:
    """Return `eps`, the relative spacing of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def reference_size(x: Array, start: Array) -> Array:
    """Return `min(|x|, |x - start|)`, the size against which a variable's error is judged.

    A distant origin inflates the first, and a distant start the second.
    """
    return jnp.minimum(jnp.abs(x), jnp.abs(x - start))


def largest_ratio(error: Array, size: Array) -> Array:
    """Return `max |error| / |size|`, with 0/0 as 0 and anything else over 0 as 1."""
    return jnp.max(safe_divide(jnp.abs(error), jnp.abs(size), error != 0))

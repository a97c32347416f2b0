"""The next length of a search, from polynomials through its trials."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt
from jaxopt_lite.steps.linesearch.rule import Sample, Search

# A new length keeps this fraction of the bracket from its ends, so that the bracket shrinks.
_MARGIN = 0.1
# Where the cubic and the parabola agree, the function is a parabola and they can be trusted.
_AGREEMENT, _TRUSTED_MARGIN = 0.05, 1e-9
_MIN_GROWTH, _MAX_GROWTH = 1.1, 10.0


def interpolate(low: Sample, high: Sample) -> Array:
    """Return a guarded minimiser of the cubic through the ends of a bracket."""
    finite = jnp.isfinite(high.change)
    width = high.length - low.length
    terms = (low.slope * width, high.slope * width, jnp.where(finite, high.change - low.change, 0))
    size = jnp.abs(terms[0]) + jnp.abs(terms[1]) + jnp.abs(terms[2])  # their squares may overflow
    first, last, rise = (safe_divide(term, size) for term in terms)
    # On [0, 1] the cubic is first t + square t^2 + cube t^3.
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    root = safe_sqrt(square**2 - 3 * cube * first)
    cubic = jnp.where(
        square > 0, safe_divide(-first, square + root), safe_divide(root - square, 3 * cube, 0.5)
    )
    parabola = safe_divide(-first, 2 * (rise - first), 0.5)
    # On a steep wall the cubic alone retreats too slowly (Moré and Thuente, ACM TOMS 20, 1994).
    fraction = jnp.where((rise > 0) & (cubic > parabola), (cubic + parabola) / 2, cubic)
    agree = jnp.abs(cubic - parabola) <= _AGREEMENT * cubic
    margin = jnp.where(agree, _TRUSTED_MARGIN, _MARGIN).astype(fraction.dtype)
    fraction = jnp.clip(fraction, margin, 1 - margin)
    return low.length + width * jnp.where(finite & jnp.isfinite(fraction), fraction, _MARGIN)


def extrapolate(search: Search) -> Array:
    """Return a guarded zero of the line through the slopes at the start and at `search.low`."""
    flattened = jnp.maximum(search.low.slope - search.slope, 0)
    growth = safe_divide(-search.slope, flattened, _MAX_GROWTH)
    return search.low.length * jnp.clip(growth, _MIN_GROWTH, _MAX_GROWTH)

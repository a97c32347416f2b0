"""What integrality implies before any search: bounds round inwards, and sums move in steps."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.discrete.relaxation import leniency
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import while_loop

_MOST_SHORT = 1 / 16  # of a unit: a limit further below a whole number is meant to be


def grains(rows: Array, units: Array) -> Array:
    """Return each row's greatest common divisor, by Euclid's algorithm on all entries at once.

    Any floats have one, but a tiny one is an accident of rounding, and 0 is returned for it.
    That of whole multiples of the row's entry in `units` is never an accident.
    """
    sizes, eps = jnp.abs(rows), jnp.finfo(rows.dtype).eps
    largest = sizes.max(axis=1)
    least = jnp.minimum(eps**0.5 * largest, jnp.where(eps * largest < units, units, jnp.inf))

    def reduce(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, grain = carry
        smallest = jnp.min(jnp.where(rest > 0, rest, jnp.inf), axis=1)
        smallest = jnp.where(smallest < jnp.inf, smallest, grain)
        grain, rest = smallest, jnp.where(rest == smallest[:, None], grain[:, None], rest)
        rest = jnp.fmod(rest, grain[:, None])
        rest = jnp.minimum(rest, grain[:, None] - rest)  # so the divisor at least halves
        usable = (grain >= least) & (grain > 0)
        return jnp.where(usable[:, None], rest, 0), jnp.where(usable, grain, 0)

    return while_loop(lambda carry: (carry[0] > 0).any(), reduce, (sizes, 0 * largest))[1]


def rounded_inwards(box: Box, grain: Array, unit: Array, reach: Array | float = 0) -> Box:
    """Shrink a box to multiples of `grain`, unless that is 0. Its sides may then cross.

    A limit that rounding has left short of a multiple is taken for it, unless the grain is a
    whole number of `unit`s and the dtype holds such numbers exactly.

    Args:
        box: The limits of variables, or of sums.
        grain: The step in which each moves.
        unit: The user's 1 in each.
        reach: The size of other terms from which a limit may have been computed.
    """

    def rounded_down(limits: Array) -> Array:
        size, eps = jnp.abs(limits), jnp.finfo(limits.dtype).eps
        exact = (jnp.fmod(grain, unit) == 0) & (eps * size < unit)
        short = 2 * leniency(limits.dtype) * (size + reach)
        short = jnp.where(exact, jnp.minimum(short, _MOST_SHORT * unit), short)
        nearest = jnp.round(safe_divide(limits, grain)) * grain
        below = jnp.where(nearest - limits <= short, nearest, nearest - grain)
        return jnp.where((grain > 0) & (eps * size < grain), below, limits)

    return Box(-rounded_down(-box.lower), rounded_down(box.upper))

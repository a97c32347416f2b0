"""A quadratic model by differences along the rows of a frame, one evaluation at a time.

Each row is tried both ways, and stretched until its curvature stands out from rounding. Beside a
bound it is tried once and twice inward instead. Then each pair of rows is tried at two corners,
if one of them at least has room on both sides.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.derivative_free.iterate import (
    ROUNDINGS,
    Iterate,
    Sample,
    extent,
    fitted,
    put,
    room,
)
from jaxopt_lite.tracing.control import select

MAX_PAIRED = 50
"""The most variables for which pairs are tried, as they cost `n (n - 1)` evaluations."""

# A second difference is visible from `eps` to this power of the value: 600 roundings in float32.
_VISIBLE = 0.6
_STEEP = 0.3  # a first difference beyond this power needs no curvature beside it
# A level row is stretched to this many times the variables' size, which a start only hints at.
_FARTHEST = 1e3
_NEAR, _CAUTIOUS = 0.1, 8  # past this fraction of their size, it grows only by this factor a try
# A stretched row that rises this much more than was aimed at has crossed a plateau.
_OVERSHOOT = 1e6
_RETREAT = 1 / 16  # from a value that is not finite
_CLOSEST = 4  # resolutions: a search may have come to rest that far from a minimum or a wall
_ROUGH = 0.2  # the corners' disagreement, as a fraction of the lesser curvature, that marks a kink
# A row that rises this much more on one side is halved. If this fraction stays, the rise is a jump.
_LOPSIDED, _JUMP = 1e3, 0.9
_HARMLESS = 0.4  # noise below `eps` to this power of the value leaves a minimum where it is
_MAX_TRIES = 24


class Row(NamedTuple):
    """How the row at hand has been resized."""

    tries: Array
    retreated: Array
    peak: Array  # the rise that may be a jump, at twice this length

    @classmethod
    def first(cls, dtype: Any) -> "Row":
        """Return the record of a row that is yet to be tried."""
        return cls(jnp.zeros((), jnp.int32), jnp.asarray(False), jnp.full((), jnp.inf, dtype))


class Stencil(NamedTuple):
    """The differences so far. All are in units of the frame's rows.

    Attributes:
        centre: The point that the model is about.
        frame: The steps.
        cursor: The row at hand; from `n` on, the pair `divmod(cursor - n, n)`.
        rise: The first of its two values, less the centre's; NaN until that is known.
        row: How that row has been resized.
        slopes: The first differences.
        curvatures: The second differences.
        couplings: The mixed differences, each on one side of the diagonal.
        paired: The rows that have room and finite values on both sides.
        bounded: The rows that have them on one side only, for a bound.
        level: The rows that leave the value as it is, on one side at least.
        misfit: How far the corners of a pair disagree, as a fraction of its curvatures.
        rough: Whether they disagree as they do at a kink, or in noise.
        walled: Whether the function jumps, or is not finite, right beside the centre.
        wary: Whether to look for jumps on both sides of each row, as a pit in noise has them.
    """

    centre: Sample
    frame: Array
    cursor: Array
    rise: Array
    row: Row
    slopes: Array
    curvatures: Array
    couplings: Array
    paired: Array
    bounded: Array
    level: Array
    misfit: Array
    rough: Array
    walled: Array
    wary: Array

    @property
    def hessian(self) -> Array:
        """The second and mixed differences as one matrix."""
        return self.couplings + self.couplings.T + jnp.diag(self.curvatures)

    @property
    def is_complete(self) -> Array:
        """Whether every row and pair has been tried."""
        return self.cursor == len(self.frame) * (len(self.frame) + 1)


def evaluations(n: int) -> int:
    """Return about what a stencil and the search along its Newton step cost."""
    return min(n, MAX_PAIRED) ** 2 + 4 * n + 4


def shortest_probe(iterate: Iterate) -> Array:
    """Return the step of a central difference, which must also reach well past the resolution."""
    return iterate.resolution * jnp.maximum(iterate.eps ** (1 / 3) / iterate.tol, _CLOSEST)


def begin(iterate: Iterate, frame: Array, wary: Array | bool = False) -> Stencil:
    """Start at the best point, with the steps of `frame`."""
    frame = fitted(iterate.box, iterate.best.x, frame)
    zeros, count, no = jnp.zeros_like(iterate.size), jnp.zeros((), jnp.int32), jnp.asarray(False)
    return Stencil(
        centre=iterate.best,
        frame=frame,
        cursor=count,
        rise=jnp.full((), jnp.nan, frame.dtype),
        row=Row.first(frame.dtype),
        slopes=zeros,
        curvatures=zeros,
        couplings=jnp.zeros_like(frame),
        paired=zeros > 0,
        bounded=zeros > 0,
        level=zeros > 0,
        misfit=zeros[0],
        rough=no,
        walled=no,
        wary=no | wary,
    )


def trial(iterate: Iterate, stencil: Stencil) -> Array:
    """Return the next point to evaluate."""
    n, x = len(stencil.frame), stencil.centre.x
    i, j = _rows(stencil)
    step, is_pair = stencil.frame[j], stencil.cursor >= n
    second = jnp.where(is_pair | _is_two_sided(iterate, x, step), -step, 2 * step)
    step = jnp.where(jnp.isnan(stencil.rise), step, second)
    return x + (jnp.where(is_pair, stencil.frame[i], 0) + step)


def advance(iterate: Iterate, stencil: Stencil, value: Array) -> Stencil:
    """Take in the value at the trial point."""
    n, rise = len(stencil.frame), value - stencil.centre.value
    after = select(
        stencil.cursor < n, _after_row(iterate, stencil, rise), _after_pair(iterate, stencil, rise)
    )
    leading = jnp.triu(jnp.tile(after.paired[:, None], n), 1) | after.bounded[:, None]
    pairs = (leading & after.paired[None, :]).ravel()
    due = pairs & (n + jnp.arange(n * n) >= after.cursor) if n <= MAX_PAIRED else False
    pair = n + jnp.min(jnp.where(due, jnp.arange(n * n, dtype=jnp.int32), n * n))
    cursor = jnp.where(after.cursor < n, after.cursor, pair)
    after = after._replace(cursor=cursor, rise=jnp.full_like(rise, jnp.nan))
    return select(jnp.isnan(stencil.rise), stencil._replace(rise=rise), after)


def _after_row(iterate: Iterate, stencil: Stencil, second: Array) -> Stencil:
    """Keep the differences along a row, or resize it for another try."""
    k, row, first, x = stencil.cursor, stencil.row, stencil.rise, stencil.centre.x
    step = stencil.frame[_rows(stencil)[1]]
    two_sided, finite = _is_two_sided(iterate, x, step), jnp.isfinite(first + second)
    slope = jnp.where(two_sided, (first - second) / 2, 2 * first - second / 2)
    curvature = jnp.where(two_sided, first + second, second - 2 * first)
    peak, least = jnp.maximum(first, second), jnp.minimum(jnp.abs(first), jnp.abs(second))

    magnitude, length = jnp.abs(stencil.centre.value), extent(step, iterate.resolution)
    visible, level = iterate.eps**_VISIBLE * magnitude, least <= iterate.noise
    faint = (jnp.abs(curvature) <= visible) & (jnp.abs(slope) <= iterate.eps**_STEEP * magnitude)
    steep = stencil.wary & (peak > iterate.eps**_HARMLESS * magnitude)
    suspect = (row.tries == 0) & finite & ~level & (steep | (peak > _LOPSIDED * least))
    factor = jnp.where(suspect, 1 / 2, _stretch(iterate, step, safe_divide(curvature, magnitude)))
    factor = jnp.where(finite, factor, jnp.maximum(_RETREAT, safe_divide(_CLOSEST, length)))
    resized = fitted(iterate.box, x, factor * step)
    stretches = faint & ~row.retreated & (extent(resized, iterate.resolution) > 1.5 * length)
    again = jnp.where(finite, stretches | suspect, length > 1.5 * _CLOSEST)

    far = (row.tries > 0) & (extent(step, iterate.size) > _NEAR / 2)
    usable = finite & ~(far & (jnp.abs(curvature) > _OVERSHOOT * visible))
    kept = stencil._replace(
        cursor=k + 1,
        row=Row.first(first.dtype),
        slopes=put(stencil.slopes, k, jnp.where(usable, slope, 0)),
        curvatures=put(stencil.curvatures, k, jnp.where(finite, curvature, 0)),
        paired=put(stencil.paired, k, two_sided & usable & (length > 0)),
        bounded=put(stencil.bounded, k, ~two_sided & usable),
        level=put(stencil.level, k, level),
        walled=stencil.walled | ~finite | (peak > _JUMP * row.peak),
    )
    row = Row(row.tries + 1, row.retreated | (factor < 1), jnp.where(suspect, peak, jnp.inf))
    retry = stencil._replace(frame=put(stencil.frame, k, resized), row=row)
    return select(again & (row.tries <= _MAX_TRIES), retry, kept)


def _stretch(iterate: Iterate, step: Array, curvature: Array) -> Array:
    """Return the factor that would make a curvature, given as a fraction of the value, visible."""
    wanted = 2 * jnp.sqrt(iterate.eps**_VISIBLE / jnp.maximum(jnp.abs(curvature), iterate.eps))
    allowed = jnp.maximum(safe_divide(_NEAR, extent(step, iterate.size)), _CAUTIOUS)
    farthest = safe_divide(_FARTHEST, extent(step, jnp.maximum(iterate.size, 1)))
    return jnp.minimum(wanted, jnp.minimum(allowed, farthest))


def _after_pair(iterate: Iterate, stencil: Stencil, second: Array) -> Stencil:
    """Keep a mixed difference.

    The two corners give the same for a quadratic. Across a kink only one of them gives anything,
    and that one is right to make a direction along the kink.
    """
    (i, j), slopes, curvatures = _rows(stencil), stencil.slopes, stencil.curvatures
    base = slopes[i] + (curvatures[i] + curvatures[j]) / 2
    plus, minus = stencil.rise - base - slopes[j], base - slopes[j] - second
    finite = jnp.isfinite(plus + minus)
    noise = iterate.noise + ROUNDINGS * iterate.eps * (jnp.abs(stencil.rise) + jnp.abs(second))
    coupling = jnp.where(jnp.abs(plus) > jnp.abs(minus), plus, minus)
    coupling = jnp.where(finite & (jnp.abs(coupling) > noise), coupling, 0)
    disagreement, both = jnp.abs(plus - minus) - noise, jnp.abs(curvatures[jnp.stack([i, j])])
    misfit = safe_divide(disagreement, jnp.prod(jnp.sqrt(both)) + noise)
    return stencil._replace(
        cursor=stencil.cursor + 1,
        couplings=put(stencil.couplings, i, put(stencil.couplings[i], j, coupling)),
        misfit=jnp.maximum(stencil.misfit, jnp.where(finite, jnp.minimum(misfit, 1), 1)),
        rough=stencil.rough | (disagreement > _ROUGH * jnp.min(both)),
    )


def _rows(stencil: Stencil) -> tuple[Array, Array]:
    """Return the pair at hand. A single row is its second member."""
    n = len(stencil.frame)
    return jnp.clip(stencil.cursor // n - 1, 0, n - 1), stencil.cursor % n


def _is_two_sided(iterate: Iterate, x: Array, step: Array) -> Array:
    return room(iterate.box, x, -step) >= 2

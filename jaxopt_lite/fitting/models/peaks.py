"""Peaks and dips."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.fitting.models.curve import Axis, Curve
from jaxopt_lite.fitting.models.faddeeva import voigt_shape
from jaxopt_lite.fitting.models.guarded import floats, in_widths
from jaxopt_lite.fitting.models.model import coordinates, guessed_by
from jaxopt_lite.fitting.models.search import FEW_POINTS, Candidate, Search, between
from jaxopt_lite.linalg.norms import safe_divide

# In spans of the data: how far outside them a centre may be, and the widths that they can show.
_MARGIN, _NARROWEST, _WIDEST = 0.5, math.log(1e-7), math.log(2)
_WIDTHS, _STEPS = 8, 4
# Where noise or a spike is the highest point, only a lattice of (centre, width) finds the peak.
_LATTICE = np.array(
    [(k / n, math.log(w)) for n, w in ((4, 0.3), (6, 0.12), (12, 0.04)) for k in range(n + 1)]
).T
# Indices of a centre and two widths: drawn out or round on the extremes, round on the centroids.
_WIDTHS_2D = 4
_NODES_2D = np.array(
    [(c, i, j) for c, i, j in np.ndindex(4, _WIDTHS_2D, _WIDTHS_2D) if abs(i - j) <= 2 * (c < 2)]
).T
_HALF_WIDTH = math.sqrt(2 * math.log(2))  # of a Gaussian at half its height, in sigmas


def _bell(z: Array) -> Array:
    return jnp.exp(-0.5 * z**2)


def _cauchy(z: Array) -> Array:
    return 1 / (1 + z**2)


def _pseudo_voigt(z: Array, q: Array) -> Array:
    """Mimic a Voigt profile of half width 1 and `gamma = q`. Thompson, Cox and Hastings, 1987."""
    eta = q * (1.36603 + q * (-0.47719 + q * 0.11116))
    return eta * _cauchy(z) + (1 - eta) * _bell(_HALF_WIDTH * z)


def _extremes(curve: Curve) -> list[Array]:
    """Return the indices of the highest and the lowest point."""
    return [jnp.argmax(jnp.where(curve.kept, sign * curve.y, -1)) for sign in (1, -1)]


def _peak_or_dip(search: Search, nodes: Candidate, is_on_top: np.ndarray) -> Candidate:
    """Refine both: a wide peak at one edge looks much like a dip at the other.

    With few points, the nodes on the extreme points and the others get a start each.
    """
    kinds = (is_on_top, ~is_on_top) if search.curve.y.size <= FEW_POINTS else (True,)
    heights = nodes.linear[:, 1]
    starts = [nodes.best(kind & (sign * heights > 0)) for kind in kinds for sign in (1, -1)]
    return search.refine(starts, _STEPS)


def _find_peak(
    profile: Callable[..., Array], curve: Curve, x: Array, *ranges: tuple[float, float]
) -> list[Array]:
    """Return the height, centre, width, further parameters within `ranges`, and offset."""
    axis = Axis.of(x, curve.kept)
    search = Search(
        curve,
        lambda center, width, *rest: [profile((axis.u - center) * jnp.exp(-width), *rest)],
        (-_MARGIN, _NARROWEST, *(low for low, _ in ranges)),
        (1 + _MARGIN, _WIDEST, *(high for _, high in ranges)),
    )
    tops = [axis.u[index] for index in _extremes(curve)]
    centers = [jnp.full(_WIDTHS, top) for top in tops]
    widths = [between(jnp.log(axis.gap(top) / 2), math.log(0.5), _WIDTHS) for top in tops]
    nodes = search.grid(
        jnp.concatenate([*centers, _LATTICE[0].astype(x.dtype)]),
        jnp.concatenate([*widths, _LATTICE[1].astype(x.dtype)]),
        *map(np.mean, ranges),
    )
    best = _peak_or_dip(search, nodes, np.arange(len(nodes.cost)) < 2 * _WIDTHS)
    (offset, height), (center, width, *rest) = search.in_units(best), best.theta
    return [height, axis.at(center), axis.span * jnp.exp(width), *rest, offset]


def _guess_voigt(curve: Curve, x: Array) -> Sequence[Array]:
    # Neither width starts at 0: there the fit has no slope in `sigma`.
    height, center, width, q, offset = _find_peak(_pseudo_voigt, curve, x, (0.05, 0.95))
    # Olivero and Longbothum, 1977: width = 0.5346 gamma + sqrt(0.2166 gamma^2 + Gaussian width^2).
    sigma = width * jnp.sqrt((1 - 0.5346 * q) ** 2 - 0.2166 * q**2) / _HALF_WIDTH
    return height, center, sigma, q * width, offset


def _guess_gaussian_2d(curve: Curve, x: Array, y: Array) -> Sequence[Array]:
    across, up = Axis.of(x, curve.kept), Axis.of(y, curve.kept)

    def shapes(cx: Array, cy: Array, wx: Array, wy: Array) -> list[Array]:
        zx, zy = (across.u - cx) * jnp.exp(-wx), (up.u - cy) * jnp.exp(-wy)
        return [jnp.exp(-0.5 * (zx**2 + zy**2))]

    lower, upper = (-_MARGIN, _NARROWEST), (1 + _MARGIN, _WIDEST)
    search = Search(curve, shapes, np.repeat(lower, 2).tolist(), np.repeat(upper, 2).tolist())
    # The centroids of what lies above and below the mean stand in where noise is the extreme.
    masses = [jnp.maximum(sign * curve.y, 0) ** 2 for sign in (1, -1)]
    centers = [
        jnp.stack(
            [axis.u[index] for index in _extremes(curve)]
            + [safe_divide(jnp.sum(mass * axis.u), jnp.sum(mass)) for mass in masses]
        )
        for axis in (across, up)
    ]
    # From a third of the mean spacing of the points to half their range.
    spacing = -0.5 * jnp.log(jnp.maximum(jnp.sum(curve.kept, dtype=x.dtype), 1))
    widths = between(spacing - math.log(3), math.log(0.5), _WIDTHS_2D)
    place, *sizes = _NODES_2D
    nodes = search.grid(*(center[place] for center in centers), *(widths[k] for k in sizes))
    best = _peak_or_dip(search, nodes, place < 2)
    (offset, height), (cx, cy, wx, wy) = search.in_units(best), best.theta
    sigmas = across.span * jnp.exp(wx), up.span * jnp.exp(wy)
    return height, across.at(cx), up.at(cy), *sigmas, offset


@guessed_by(partial(_find_peak, _bell))
def gaussian(
    x: Any, height: ArrayLike, center: ArrayLike, sigma: ArrayLike, offset: ArrayLike
) -> Array:
    """Return `offset + height * exp(-(x - center)^2 / (2 sigma^2))`.

    The full width at half height is `2.3548 sigma`, and the area is `sqrt(2 pi) sigma height`.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> x = jnp.linspace(400, 700, 60)
        >>> y = jl.models.gaussian(x, height=-3, center=520, sigma=15, offset=10)
        >>> print(f"{jl.models.gaussian.guess(x, y)['center']:.0f}")
        520
    """
    x, height, center, sigma, offset = floats(x, height, center, sigma, offset)
    return offset + height * _bell(in_widths(x - center, sigma))


@guessed_by(partial(_find_peak, _cauchy))
def lorentzian(
    x: Any, height: ArrayLike, center: ArrayLike, sigma: ArrayLike, offset: ArrayLike
) -> Array:
    """Return `offset + height / (1 + ((x - center) / sigma)^2)`.

    As in lmfit, `sigma` is the half width at half height. The area is `pi sigma height`.
    """
    x, height, center, sigma, offset = floats(x, height, center, sigma, offset)
    return offset + height * _cauchy(in_widths(x - center, sigma))


@guessed_by(_guess_voigt)
def voigt(
    x: Any,
    height: ArrayLike,
    center: ArrayLike,
    sigma: ArrayLike,
    gamma: ArrayLike,
    offset: ArrayLike,
) -> Array:
    """Return `offset + height * V(x - center, sigma, gamma) / V(0, sigma, gamma)`.

    `V` is `scipy.special.voigt_profile`: a Gaussian of deviation `sigma`, convolved with a
    Lorentzian of half width `gamma`. Either may be 0. A negative `gamma` continues the profile
    smoothly, to tails that are lighter than a Gaussian's.
    """
    x, height, center, sigma, gamma, offset = floats(x, height, center, sigma, gamma, offset)
    return offset + height * voigt_shape(x - center, sigma, gamma)


@guessed_by(_guess_gaussian_2d, predictors=2)
def gaussian_2d(
    xy: Any,
    height: ArrayLike,
    centerx: ArrayLike,
    centery: ArrayLike,
    sigmax: ArrayLike,
    sigmay: ArrayLike,
    offset: ArrayLike,
) -> Array:
    """Return `offset + height * exp(-(u^2 + v^2) / 2)`, a peak whose axes are those of `(x, y)`.

    Here `u = (x - centerx) / sigmax` and `v = (y - centery) / sigmay`. `xy` is `(x, y)`, or an
    array with those as its two rows. They broadcast to an image, or list scattered points.
    """
    x, y, height, centerx, centery, sigmax, sigmay, offset = floats(
        *coordinates(xy), height, centerx, centery, sigmax, sigmay, offset
    )
    u, v = in_widths(x - centerx, sigmax), in_widths(y - centery, sigmay)
    return offset + height * jnp.exp(-0.5 * (u**2 + v**2))

"""When a point is a fixed point.

The error is `(I - g')^-1 r` for the residual `r = g(x) - x`, so each entry has to satisfy

    |r_i| <= tol sigma min((I + |g'|) s, max s)_i + e_i,    s = min(|x|, |x - x0|) + eps |x - x0|

`sigma` is the least slope `|dr| / |dx|` of any step so far, and at most 1: about `1 - rho` for a
contraction by `rho`. The maximum is over the variable's own array. `e_i` is a running bound on the
rounding error. It counts only where `r` has a slope: far out, `x + 1` is `x` to rounding too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.tolerances import ROUNDINGS, precision, reference_size
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.linalg.norms import any_of, norm, safe_divide
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.roots.fixed_point.problem import FixedPoint
from jaxopt_lite.roots.termination import largest_in_array
from jaxopt_lite.tracing.control import when
from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.rounding import absorbed_terms, rounding_error


class Claim(NamedTuple):
    """A point to be tested, with what the iteration knows of it.

    Attributes:
        accuracy: `tol sigma`.
        weights: Those of the norm that the iteration lowers.
        flattest: The step along which the residual has changed least.
        settled: Whether that norm has ceased to fall, so that rounding counts in full.
        rescaled: Whether it has done so with each entry weighted by its rounding error.
        extrapolated: Whether the point is another than plain iteration would reach.
    """

    x: Array
    residual: Array
    accuracy: Array
    weights: Array
    flattest: Array
    settled: Array
    rescaled: Array
    extrapolated: Array


class Finding(NamedTuple):
    """What the test finds.

    Attributes:
        ratio: The largest ratio of a residual to its limit.
        spurious: Whether the residuals are small enough, but only by rounding on a plateau.
        masked: Whether the entries that pass outweigh, in the norm, those that do not.
        weights: One over each entry's rounding error.
    """

    ratio: Array
    spurious: Array
    masked: Array
    weights: Array


def sizes(problem: FixedPoint, x: Array) -> Array:
    """Return `s`. Its last term lets a variable converge to zero."""
    return reference_size(x, problem.x0) + precision(x) * jnp.abs(x - problem.x0)


def examine(problem: FixedPoint, claim: Claim) -> Finding:
    """Apply the test, at the cost of a few evaluations."""
    x, r, eps = claim.x, jnp.abs(claim.residual), precision(claim.x)
    tolerated = claim.accuracy * sizes(problem, x)
    # Through many layers the bound grows far beyond the error: hence the cap on it, and its full
    # use only once the iteration has settled. It is doubled, since a library function may be off
    # by a whole last place.
    error = jnp.where(claim.settled, 0, tolerated) + eps * jnp.abs(x)
    bound = rounding_error(problem.function, problem.unravel(x), problem.unravel(error / 2))
    bound, cap = error + 2 * ravel(bound, x.dtype), largest_in_array(problem, tolerated)
    limits = jnp.where(claim.settled, bound + tolerated, jnp.minimum(bound, cap))
    if not problem.function.code.is_plain:  # the bound sees one direction of a loop or a call
        shared = cap + ROUNDINGS * eps * largest_in_array(problem, x)
        limits = jnp.maximum(limits, jnp.where(claim.settled & claim.rescaled, shared, 0))
    ratio = jnp.max(jnp.where(r == 0, 0, r / limits))

    unresolved = any_of(claim.accuracy * jnp.abs(x - problem.x0) < eps * jnp.abs(x))
    doubtful = (ratio <= 1) & (claim.settled | unresolved)
    spurious = when(doubtful, lambda: _is_on_plateau(problem, claim), jnp.asarray(False))
    failing, whole = (norm(claim.weights * a) for a in (jnp.where(r > limits, r, 0), r))
    scales = jnp.maximum(bound, eps * r)
    return Finding(
        ratio=jnp.where(spurious | ~(ratio < 1 / eps), 1 / eps, ratio),
        spurious=spurious,
        masked=(ratio > 1) & (failing <= whole / 2) & jnp.isfinite(whole),
        weights=safe_divide(1, scales, 0),
    )


def _is_on_plateau(problem: FixedPoint, claim: Claim) -> Array:
    """Say whether a residual that has no slope is other than zero, or is zero only by rounding."""
    code, x, way = problem.function.code, claim.x, claim.x - problem.x0
    # A slope below this turns one rounding into an error of eps^(1/3).
    least = precision(x) ** (2 / 3)
    if not (code.forward or code.reverse):
        first = norm(claim.weights * problem.values(problem.x0))
        return claim.extrapolated & (first < least * norm(claim.weights * way))
    probes = jnp.stack([claim.flattest, signed(x) * x])
    slopes = jnp.abs(jax.vmap(problem.product(problem.values, x))(varying(probes)))
    flat = (slopes[0] <= least * jnp.abs(probes[0])) & (slopes[1] < least * jnp.abs(x))
    drifts = claim.residual + ravel(absorbed_terms(problem.function, problem.unravel(x)), x.dtype)
    # Only a leap gets far along a direction without slope, or to where the residual underflows.
    leapt = norm(claim.weights * slopes[0]) < least * norm(claim.weights * probes[0])
    moved = (code.may_underflow & claim.extrapolated) & (way != 0)
    return any_of(flat & ((drifts != 0) | moved)) | (claim.extrapolated & leapt)

"""Convex sets as terms: 0 inside and infinite outside. The operator is the projection."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.interface.bounds import Box, filled
from jaxopt_lite.interface.inputs import namespace, refuse_where, require_callable
from jaxopt_lite.minimization.nonsmooth.prox.parameters import length, parameter, total
from jaxopt_lite.minimization.nonsmooth.prox.term import Term
from jaxopt_lite.tracing.control import select


def indicator(project: Callable[[Any], Any]) -> Term:
    """Make a term from the projection onto a convex set, such as one of `optax.projections`.

    A point counts as inside if the projection moves it by at most `sqrt(eps)` of its norm.
    """
    require_callable("project", project)

    def evaluate(x: Any) -> Array:
        distance, size = total(lambda a, b: (a - b) ** 2, x, project(x)), total(jnp.square, x)
        return jnp.where(
            distance <= jnp.finfo(size.dtype).eps * size, 0, jnp.full_like(size, np.inf)
        )

    return Term(evaluate, lambda v, step: project(v), is_set=True)


def box(lower: Any = None, upper: Any = None) -> Term:
    """Return the set `lower <= x <= upper`. The bounds are given as to `minimize`."""
    low = parameter("lower", filled(lower, -np.inf), "a number")
    high = parameter("upper", filled(upper, np.inf), "a number")
    if hasattr(low.tree, "shape") and hasattr(high.tree, "shape"):
        refuse_where(low.tree > high.tree, "`lower` exceeds `upper` at {where}: swap them.")

    def clip(v: Array, lower: Array, upper: Array) -> Array:
        # optax's `clip` would split the derivative at a tie, and hide bounds that cross.
        return jnp.where(lower <= upper, Box(lower, upper).project(v), jnp.nan)

    term = indicator(lambda v: jax.tree.map(clip, v, low.like(v, -np.inf), high.like(v, np.inf)))
    return replace(term, separable=True, valid=low.valid & high.valid)


def non_negative() -> Term:
    """Return the set `x >= 0`."""
    return box(lower=0.0)


def simplex(scale: Any = 1.0) -> Term:
    """Return the set of all `x >= 0` whose entries sum to `scale`."""
    size = length("scale", scale)

    def project(v: Any) -> Any:
        # A common offset does not change the projection, but would cost it digits.
        top = lax.stop_gradient(jnp.stack([leaf.max() for leaf in jax.tree.leaves(v)]).max())
        return _optax().projection_simplex(jax.tree.map(lambda a: a - top, v), size.scalar(v))

    return replace(indicator(project), valid=size.valid)


def l1_ball(radius: Any = 1.0) -> Term:
    """Return the set `sum(|x|) <= radius`."""
    size = length("radius", radius)

    def project(v: Any) -> Any:
        sizes = simplex(radius).prox(jax.tree.map(jnp.abs, v))
        edge = jax.tree.map(lambda a, b: jnp.sign(a) * b, v, sizes)
        return select(total(jnp.abs, v) <= size.scalar(v), v, edge)

    return replace(indicator(project), valid=size.valid)


def l2_ball(radius: Any = 1.0) -> Term:
    """Return the set of all `x` with a Euclidean norm of at most `radius`."""
    size = length("radius", radius)
    term = indicator(lambda v: _optax().projection_l2_ball(v, size.scalar(v)))
    return replace(term, valid=size.valid)


def hyperplane(normal: Any, offset: Any) -> Term:
    """Return the set `sum(normal * x) == offset`."""
    return _flat_set("projection_hyperplane", normal, offset)


def halfspace(normal: Any, offset: Any) -> Term:
    """Return the set `sum(normal * x) <= offset`."""
    return _flat_set("projection_halfspace", normal, offset)


def _flat_set(projection: str, normal: Any, offset: Any) -> Term:
    a, b = parameter("normal", normal), parameter("offset", offset, scalar=True)
    nonzero = sum(namespace(leaf).sum(leaf != 0) for leaf in jax.tree.leaves(a.tree)) > 0
    refuse_where(~nonzero, "`normal` is zero: give a direction.")
    term = indicator(lambda v: getattr(_optax(), projection)(v, a.like(v), b.scalar(v)))
    return replace(term, valid=a.valid & b.valid & nonzero)


def _optax() -> Any:
    from optax import projections  # slow to import, and most solves do without it

    return projections

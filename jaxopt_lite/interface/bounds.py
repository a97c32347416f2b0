"""Lower and upper bounds on a flat vector."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.interface.inputs import as_array, is_traced, namespace, refuse_where
from jaxopt_lite.interface.layout import Layout, pair_children, ravel

# How far inside a start from outside lands, as a fraction of the nearest length at hand.
_INSET = 0.01


class Box(NamedTuple):
    """The set `lower <= x <= upper`. Infinite entries are no bounds."""

    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        """Return the nearest point. Unlike `clip`, at a tie the derivative is the bound's."""
        return jnp.where(x <= self.lower, self.lower, jnp.where(x >= self.upper, self.upper, x))

    def move_inside(self, x: Array) -> Array:
        """Bring a start into the box. Not onto its edge, where models are often singular."""
        nearest = self.project(x)
        length = jnp.where(nearest == 0, jnp.abs(x), jnp.abs(nearest))
        inset = _INSET * jnp.minimum(length, self.upper - self.lower) * jnp.sign(nearest - x)
        inside = (self.lower <= x) & (x <= self.upper)
        return jnp.where(inside | ~jnp.isfinite(x), x, nearest + lax.stop_gradient(inset))

    def is_valid(self) -> Array:
        """Say whether the box holds a finite point."""
        return jnp.all((self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf))

    def room(self, x: Array, gradient: Array) -> Array:
        """Return how far each variable can go downhill before it meets its bound."""
        return jnp.where(gradient > 0, x - self.lower, self.upper - x)

    def binding(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Say which lower and which upper bounds hold `x` back from descending."""
        fixed = self.lower == self.upper
        at_lower = (x <= self.lower) & ((gradient > 0) | (fixed & ~(gradient < 0)))
        return at_lower, (x >= self.upper) & (gradient < 0)

    def conditions(self, gradient: Callable[[Array], Array], x: Array, at: Array) -> Array:
        """Return first-order conditions in `x`, for the active set of the solution `at`.

        They are the gradient in the free variables, and the distance from the bound in the
        others. Their Jacobian is symmetric.
        """
        at_lower, at_upper = self.binding(at, lax.stop_gradient(gradient(at)))
        active = at_lower | at_upper
        pinned = jnp.where(at_lower, self.lower, jnp.where(at_upper, self.upper, x))
        return jnp.where(active, x - pinned, gradient(pinned))


def or_endless(box: Box | None, size: int, dtype: Any) -> Box:
    """Return the bounds of `size` variables, infinite if there are none."""
    endless = jnp.full(size, jnp.inf, dtype)
    return Box(-endless, endless) if box is None else box


def free_count(box: Box | None, size: int) -> Array:
    """Return how many of `size` variables are not fixed."""
    if box is None:
        return jnp.asarray(size, jnp.int32)
    return jnp.sum(box.lower != box.upper, dtype=jnp.int32)


def at_bound(box: Box | None, x: Array) -> Array:
    """Mark the variables that are on a bound, and not fixed."""
    return jnp.zeros_like(x, bool) if box is None else (x == box.lower) != (x == box.upper)


def make_box(lower: Any, upper: Any, layout: Layout, dtype: Any, start: str = "x0") -> Box | None:
    """Check the user's bounds and flatten them; `None` if they are known to bound nothing."""
    if lower is None and upper is None:
        return None
    with np.errstate(over="ignore"):  # a bound of 1e300 is infinite in float32, as it should be
        box = Box(
            ravel(spread("lower", lower, layout, -np.inf, start), dtype),
            ravel(spread("upper", upper, layout, np.inf, start), dtype),
        )
    for name, bound, wrong in (("lower", box.lower, np.inf), ("upper", box.upper, -np.inf)):
        if not is_traced(bound):
            refuse_where(
                np.isnan(bound) | (bound == wrong),
                f"`{name}` is NaN or {wrong} at {{where}}: write {-wrong} or None for no bound.",
            )
    if is_traced(box):
        return box
    refuse_where(box.lower > box.upper, "`lower` exceeds `upper` at {where}: swap or widen them.")
    return box if np.isfinite(box).any() else None


def filled(bound: Any, default: float) -> Any:
    """Put `default` in place of each `None` in a bound."""
    return jax.tree.map(lambda b: default if b is None else b, bound, is_leaf=lambda b: b is None)


def spread(name: str, given: Any, layout: Layout, default: float, start: str) -> list[Any]:
    """Return an array for each leaf of `layout`, from an argument that may be a prefix of it."""
    template = layout.treedef.unflatten(jax.ShapeDtypeStruct(s, float) for s in layout.shapes)
    return _spread(name, given, template, default, start)


def _spread(name: str, bound: Any, template: Any, default: float, start: str) -> list[Any]:
    leaves = jax.tree.leaves(template)
    if not leaves:  # such as a module's activation function
        return []
    if bound is None or np.isscalar(bound) or getattr(bound, "ndim", None) == 0:
        value = as_array(name, default if bound is None else bound)
        return [namespace(value).broadcast_to(value, leaf.shape) for leaf in leaves]
    if isinstance(template, jax.ShapeDtypeStruct) and not isinstance(bound, Mapping):
        if type(bound) in (list, tuple):
            bound = filled(list(bound), default)
        value = as_array(name, bound)
        if value.shape != template.shape:
            raise ValueError(
                f"`{name}` has shape {value.shape} where `{start}` has {template.shape}: give a "
                f"scalar, or one value for each entry."
            )
        return [value]
    pairs = pair_children(name, bound, template, f"`{start}`")
    return [leaf for b, child in pairs for leaf in _spread(name, b, child, default, start)]

"""A function of one variable, as the methods see it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Problem, Solution
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import all_finite, select
from jaxopt_lite.tracing.program import Program, is_inexact

GOLDEN = (3 - 5**0.5) / 2
"""The shorter part of the golden section, 0.382."""

# Where the function is not finite at the default start, these are tried in turn: an offset from
# the point nearest 0, or if that is out of bounds, a fraction of the way between them.
_OFFSETS = (1.0, -1.0, 0.1, -0.1, 10.0, -10.0, 1e-3, -1e-3, 1e3, -1e3, 1e-6, -1e-6, 1e6, -1e6)
_FRACTIONS = (0.5, 0.9, 0.1, 0.75, 0.25, 0.6, 0.01, 0.99, 0.03, 0.97, 1e-3, 0.999, 1e-6, 0.9999)

SPARE_STARTS = len(_OFFSETS)
"""How many other starts there are."""

# At a kink, the slope changes by more than this many times what the curvature accounts for.
_SHARP = 30


class Sample(NamedTuple):
    """A point with the function's value and derivatives there; 0 for those not asked for."""

    x: Array
    value: Array
    slope: Array
    curvature: Array


class Surroundings(NamedTuple):
    """What a search knows of the function around its answer.

    Attributes:
        reach: A distance within which the minimum lies.
        depth: By how much the function was seen to rise further out.
    """

    reach: Array
    depth: Array


@register_dataclass
@dataclass(frozen=True)
class Univariate(Problem):
    """Minimise a function of one number on an interval. Methods work on scalars.

    Attributes:
        function: The user's function.
        x0: The start, as a vector of one.
        box: The bounds, likewise, finite or not.
        layout: The structure of the user's variable.
        has_start: Whether the user gave `x0`.
    """

    function: Program
    x0: Array
    box: Box
    layout: Layout = field(metadata={"static": True})
    has_start: bool = field(metadata={"static": True})

    @property
    def dtype(self) -> Any:
        """The float type of the solve."""
        return self.x0.dtype

    @property
    def interval(self) -> Box:
        """The bounds as scalars."""
        return Box(self.box.lower[0], self.box.upper[0])

    @property
    def start(self) -> Array:
        """The first trial point."""
        if self.has_start:
            return self.interval.move_inside(self.x0[0])
        has_lower, has_upper = map(jnp.isfinite, self.interval)
        lower, upper = (jnp.where(jnp.isfinite(end), end, 0) for end in self.interval)
        above = jnp.where(lower < -1, 0, lower + jnp.maximum(lower, 1))
        below = jnp.where(upper > 1, 0, upper + jnp.minimum(upper, -1))
        between = self.interval.project((1 - GOLDEN) * lower + GOLDEN * upper)
        return jnp.select([has_lower & has_upper, has_lower, has_upper], [between, above, below])

    def spare_start(self, turn: Array) -> Array:
        """Return another start, for a function that was not finite at those before."""
        lower, upper = self.interval
        offset, fraction = jnp.array([_OFFSETS, _FRACTIONS], self.dtype)[:, turn % SPARE_STARTS]
        origin = self.interval.project(jnp.zeros_like(lower))
        offset *= jnp.maximum(jnp.abs(origin), 1)
        low, high = (jnp.where(jnp.isfinite(end), end, 0) for end in self.interval)
        bounded = all_finite(self.interval)
        other = jnp.where(bounded, (1 - fraction) * low + fraction * high, origin - 3 * offset)
        inside = (lower < origin + offset) & (origin + offset < upper)
        return self.interval.project(jnp.where(inside, origin + offset, other))

    def is_bound(self, x: Array) -> Array:
        """Say whether `x` is one of the bounds."""
        return (x == self.interval.lower) | (x == self.interval.upper)

    def value(self, x: Array) -> Array:
        """Return the objective."""
        return ravel(self.function(self.unravel(x)), self.dtype)[0]

    def derivative(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Differentiate `value`, or a function built on it, in a mode that works."""
        return (jax.jacfwd if self.function.code.forward else jax.grad)(function)

    def sample(self, x: Array, order: int) -> Sample:
        """Evaluate the objective, and its derivatives up to `order`, in one pass."""

        def jet(x: Array, order: int) -> Array:
            if order == 0:
                return self.value(x)[None]
            mode = jax.jacfwd if self.function.code.forward else jax.jacrev
            slopes, lower = mode(lambda x: (jet(x, order - 1),) * 2, has_aux=True)(x)
            return jnp.append(lower, slopes[-1])

        return Sample(x, *jnp.pad(jet(x, order), (0, 2 - order)))

    def validate(self) -> Array:
        """Flag what the entry point could not see in traced values."""
        return first_status(
            (~all_finite(self.x0), Status.NONFINITE), (~self.box.is_valid(), Status.INVALID_INPUT)
        )

    def unravel(self, x: Array) -> Any:
        """Give `x` the structure of the start."""
        return self.layout.unravel(x[None])

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the variable and the objective."""
        return {"x": self.unravel(solution.point), "fun": self.value(solution.point)}

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return the slope, or the distance from a bound that holds the solution.

        A kink moves so that the branches on its two sides keep meeting, so there it is the
        difference of their values.
        """
        at, fixed = solution.point, lax.stop_gradient(self)
        at_lower, at_upper = fixed.interval.binding(at, fixed.derivative(fixed.value)(at))
        held = at_lower | at_upper
        kinked = fixed._has_kink(at, solution.extra)
        x, reach = jnp.where(held, at, point), jnp.where(kinked, solution.extra.reach, 0)

        # On a bound the slope may be infinite, and must not meet the zero that masks it.
        def gate(leaf: Array) -> Array:
            return select(held, lax.stop_gradient(leaf), leaf) if is_inexact(leaf) else leaf

        value = replace(self, function=jax.tree.map(gate, self.function)).value
        above, below = x + reach, x - reach
        free = jnp.where(kinked, value(above) - value(below), self.derivative(value)(above))
        return jnp.where(held, point - jnp.where(at_lower, *self.interval), free)

    def _has_kink(self, x: Array, around: Surroundings) -> Array:
        """Say whether the slope jumps across zero at `x`, by more than its rounding could."""
        if not self.function.code.may_kink:
            return jnp.asarray(False)
        sides = x + around.reach * jnp.array([-1, 1], x.dtype)
        inside = self.interval.project(sides)
        _, values, (falling, rising), curvatures = lax.map(lambda x: self.sample(x, 2), inside)
        curvature = jnp.maximum(curvatures.max(), 0)
        rounding = jnp.finfo(x.dtype).eps * (jnp.abs(values).max() + around.depth)
        smooth = _SHARP * 2 * around.reach * curvature + jnp.sqrt(rounding) * jnp.sqrt(curvature)
        turns = (falling < 0) & (rising > 0) & (rising - falling > smooth)
        return turns & jnp.all(inside == sides)

    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Divide by the curvature. Where there is none, as on a plateau, the answer is 0."""
        return rhs * safe_divide(1, self.derivative(conditions)(point))

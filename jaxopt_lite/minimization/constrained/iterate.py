"""Where an iteration stands, with the scales that take the units out of its decisions."""

from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.step import Move
from jaxopt_lite.core.tolerances import SUM_ROUNDINGS
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.constrained.point import Point, Products
from jaxopt_lite.minimization.constrained.problem import Constrained

# The fraction of the largest size that a variable has had which its unit remembers.
_MEMORY = 0.1


class Scales(NamedTuple):
    """Typical sizes near a point.

    Attributes:
        largest: The largest size that each variable has had.
        recent: That, up to ten times the size of the largest variable now or 1.
        unit: A positive length for each variable.
        objective: How much the Lagrangian changes over such lengths.
        rows: The inverse of how much each row changes over them.
        weights: `rows` as they were when the method started, to add up violations with.
        row_noise: The rounding error of each row.
        noise: That of the objective which stems from rounding `x` and the rows.
        value_noise: A generous bound on that of the objective's own arithmetic.
    """

    largest: Array
    recent: Array
    unit: Array
    objective: Array
    rows: Array
    weights: Array
    row_noise: Array
    noise: Array
    value_noise: Array

    @classmethod
    def blank(cls, point: Point) -> "Scales":
        """Return the scales before any evaluation."""
        x, y, zero = jnp.zeros_like(point.x), point.y, point.value
        return cls(x, x, x, zero, y, y, y, zero, zero)

    @property
    def metric(self) -> Array:
        """A typical curvature for each variable."""
        return self.objective / self.unit / self.unit

    @property
    def least_metric(self) -> Array:
        """That if each variable is as large as it ever was, which is the safe guess to judge by."""
        unit = jnp.maximum(self.unit, _MEMORY * self.largest)
        return self.objective / unit / unit


class Change(NamedTuple):
    """A trial `point` beside its `origin`. `actual` is the objective's change, or infinite."""

    origin: "Iterate"
    point: Point
    actual: Array


class Iterate:
    """A point with its scales. Once it is the iterate, it has the last five attributes too.

    Attributes:
        point: The point as a constant. Matrices, step lengths and all decisions come from it.
        live: The same with its derivatives, for the residuals of Newton's system. So
            `diff="unroll"` needs no third derivatives, and meets no division by a vanishing slack.
        move: What became of the last trial.
        errors: The errors in the KKT conditions.
        lenient: Those by the standard for an iteration that has settled.
        tol: The solve's tolerance.
        attempts: How often the method has been stuck.
    """

    move: Move
    errors: Any
    lenient: Any
    tol: Array
    attempts: Array

    def __init__(self, problem: Constrained, live: Point, scales: Scales) -> None:
        self.problem, self.live, self.scaling = problem, live, scales
        self.point = lax.stop_gradient(live)
        self.box = lax.stop_gradient(problem.box)

    @cached_property
    def products(self) -> Products:
        """Products with the derivatives at `point`."""
        return Products.of(lax.stop_gradient(self.problem), self.point)

    @cached_property
    def magnitudes(self) -> Array:
        """The size that each variable is rounded relative to."""
        return self.problem.magnitudes(self.point)

    @property
    def last(self) -> Change:
        """The last trial."""
        return self.move.trial.change

    @property
    def is_feasible(self) -> Array:
        """Whether the point meets the constraints, as far as rounding lets it."""
        return self.lenient.feasibility <= self.tol

    def live_slope(self, y: Array) -> Array:
        """Return the gradient of the Lagrangian for multipliers `y`, with its derivatives."""
        vjp = Products.of(self.problem, self.live).vjp
        return self.point.objective_factor * self.live.gradient + vjp(y)

    def rescale(self, reweigh: Array) -> None:
        """Take the scales from the point; the rows' weights only if `reweigh`."""
        point, products, eps = self.point, self.products, jnp.finfo(self.point.x.dtype).eps
        size, slope = self.magnitudes, jnp.abs(point.gradient)
        largest = jnp.maximum(self.scaling.largest, size)
        # A far start or an excursion is forgotten, lest it pass for the size of the solution.
        recent = jnp.maximum(
            jnp.minimum(self.scaling.recent, jnp.max(size, initial=1) / _MEMORY), size
        )
        # A variable near zero borrows a length from the others, or from the constraints.
        excess = jnp.abs(self.problem.excess(point.constraints))
        distance = safe_divide(excess, products.abs_jvp(jnp.ones_like(size)))
        common = jnp.minimum(jnp.maximum(recent.max(), distance.max()), 1)
        unit = jnp.maximum(jnp.maximum(size, _MEMORY * recent), jnp.where(common > 0, common, 1))

        known = jnp.where(recent > 0, jnp.maximum(size, _MEMORY * recent), unit)
        curvature = known * products.abs_hvp(known)
        objective = self.problem.typical(slope * unit + _MEMORY * curvature)
        objective = jnp.where(objective > jnp.finfo(size.dtype).tiny ** 0.7, objective, 1)
        rows = jnp.maximum(products.abs_jvp(unit), _MEMORY * jnp.abs(point.constraints))
        rows = jnp.where(rows > jnp.finfo(size.dtype).tiny ** 0.7, safe_divide(1, rows), 1)
        weights = jnp.where(reweigh, rows, self.scaling.weights)

        row_noise = SUM_ROUNDINGS * eps * (products.abs_jvp(known) + jnp.abs(point.constraints))
        noise = SUM_ROUNDINGS * eps * jnp.sum(slope * size) + jnp.sum(jnp.abs(point.y) * row_noise)
        terms = jnp.abs(point.value) + jnp.sum(slope * recent + curvature / _MEMORY)
        noises = row_noise, noise, 4 * SUM_ROUNDINGS * eps * terms
        self.scaling = Scales(largest, recent, unit, objective, rows, weights, *noises)

    def beyond_noise(self, residuals: Array) -> Array:
        """Return the part of each row's absolute residual that is not rounding."""
        return jnp.maximum(jnp.abs(residuals) - self.scaling.row_noise, 0)

    def excess(self, constraints: Array) -> Array:
        """Return each row's violation beyond rounding."""
        return self.beyond_noise(self.problem.excess(constraints))

    def infeasibility(self, constraints: Array) -> Array:
        """Return the weighted sum of the violations."""
        return jnp.sum(self.scaling.weights * self.excess(constraints))

    def change_to(self, trial: Point) -> Array:
        """Return the change of the objective on the way to `trial`.

        Where the values agree with the trapezoidal rule to within their rounding, the rule is the
        more accurate: it sees changes far below the objective's last digit.
        """
        point = self.point
        actual = trial.value - point.value
        rule = jnp.sum((point.gradient + trial.gradient) * (trial.x - point.x)) / 2
        return jnp.where(jnp.abs(actual - rule) <= self.scaling.value_noise, rule, actual)

    def is_negligible(self, step: Array) -> Array:
        """Say whether a step is lost in the rounding of `x`."""
        eps = jnp.finfo(step.dtype).eps
        sizes = jnp.abs(self.point.x) + eps * self.scaling.unit
        return jnp.all(jnp.abs(step) <= SUM_ROUNDINGS * eps * sizes)

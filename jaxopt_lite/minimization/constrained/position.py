"""Where an iteration stands, with the scales that take the units out of its decisions."""

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.constrained.model import Model, Products
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.tracing.control import select

ROUNDINGS = 4
"""A computed value is taken to be wrong by this many roundings of its terms."""

# The share of the largest size that a variable has had which its unit remembers.
_MEMORY = 0.1


class Scales(NamedTuple):
    """Typical sizes near a point.

    Attributes:
        peak: The largest size that each variable has had.
        reach: That, up to ten times the size of the largest variable now or 1.
        unit: A positive length for each variable.
        objective: How much the Lagrangian changes over such lengths.
        rows: The inverse of how much each row changes over them.
        weights: `rows` as they were when the method started, to add up violations with.
        extent: The position's `extent` then.
        row_noise: The rounding error of each row.
        noise: That of the objective which stems from rounding `x` and the rows.
        value_noise: A generous bound on that of the objective's own arithmetic.
    """

    peak: Array
    reach: Array
    unit: Array
    objective: Array
    rows: Array
    weights: Array
    extent: Array
    row_noise: Array
    noise: Array
    value_noise: Array

    @classmethod
    def blank(cls, model: Model) -> "Scales":
        """Return the scales before any evaluation."""
        x, y, zero = jnp.zeros_like(model.x), model.y, model.value
        return cls(x, x, x, zero, y, y, zero, y, zero, zero)

    @property
    def metric(self) -> Array:
        """A typical curvature for each variable."""
        return self.objective / self.unit / self.unit

    @property
    def least_metric(self) -> Array:
        """That if each variable is as large as it ever was, which is the safe guess to judge by."""
        unit = jnp.maximum(self.unit, _MEMORY * self.peak)
        return self.objective / unit / unit


class Position:
    """A model with its scales.

    Attributes:
        model: The model as a constant. Matrices, step lengths and all decisions come from it.
        live: The same with its derivatives, for the residuals of Newton's system. So
            `diff="unroll"` needs no third derivatives, and meets no division by a vanishing slack.
    """

    def __init__(self, problem: Constrained, live: Model, scales: Scales) -> None:
        self.problem, self.live, self.scales = problem, live, scales
        self.model = lax.stop_gradient(live)
        self.box = lax.stop_gradient(problem.box)

    @cached_property
    def products(self) -> Products:
        """Products with the derivatives of `model`."""
        return Products.of(lax.stop_gradient(self.problem), self.model)

    @property
    def extent(self) -> Array:
        """The size of the largest variable, or 1."""
        return jnp.max(jnp.abs(self.model.x), initial=1)

    def live_slope(self, y: Array) -> Array:
        """Return the gradient of the Lagrangian for multipliers `y`, with its derivatives."""
        pull = Products.of(self.problem, self.live).pull
        return self.model.emphasis * self.live.gradient + pull(y)

    def rescale(self, reweigh: Array) -> None:
        """Take the scales from the model; the rows' weights only if `reweigh`."""
        model, products, eps = self.model, self.products, jnp.finfo(self.model.x.dtype).eps
        size, slope = jnp.abs(model.x), jnp.abs(model.gradient)
        peak = jnp.maximum(self.scales.peak, size)
        # A far start or an excursion is forgotten, lest it pass for the size of the solution.
        reach = jnp.maximum(jnp.minimum(self.scales.reach, self.extent / _MEMORY), size)
        # A variable near zero borrows a length from the others, or from the constraints.
        excess = jnp.abs(self.problem.excess(model.constraints))
        distance = safe_divide(excess, products.push_size(jnp.ones_like(size)))
        common = jnp.minimum(jnp.maximum(reach.max(), distance.max()), 1)
        unit = jnp.maximum(jnp.maximum(size, _MEMORY * reach), jnp.where(common > 0, common, 1))

        known = jnp.where(reach > 0, jnp.maximum(size, _MEMORY * reach), unit)
        bending = known * products.curve_size(known)
        objective = jnp.max(slope * unit + _MEMORY * bending)
        objective = jnp.where(objective > jnp.finfo(size.dtype).tiny ** 0.7, objective, 1)
        rows = jnp.maximum(products.push_size(unit), _MEMORY * jnp.abs(model.constraints))
        rows = jnp.where(rows > jnp.finfo(size.dtype).tiny ** 0.7, safe_divide(1, rows), 1)
        first = select(reweigh, (rows, self.extent), (self.scales.weights, self.scales.extent))

        row_noise = ROUNDINGS * eps * (products.push_size(known) + jnp.abs(model.constraints))
        noise = ROUNDINGS * eps * jnp.sum(slope * size) + jnp.sum(jnp.abs(model.y) * row_noise)
        terms = jnp.abs(model.value) + jnp.sum(slope * reach + bending / _MEMORY)
        noises = row_noise, noise, 4 * ROUNDINGS * eps * terms
        self.scales = Scales(peak, reach, unit, objective, rows, *first, *noises)

    def beyond_noise(self, residuals: Array) -> Array:
        """Return the part of each row's absolute residual that is not rounding."""
        return jnp.maximum(jnp.abs(residuals) - self.scales.row_noise, 0)

    def excess(self, constraints: Array) -> Array:
        """Return each row's violation beyond rounding."""
        return self.beyond_noise(self.problem.excess(constraints))

    def infeasibility(self, constraints: Array) -> Array:
        """Return the weighted sum of the violations."""
        return jnp.sum(self.scales.weights * self.excess(constraints))

    def rise(self, trial: Model) -> Array:
        """Return the change of the objective on the way to `trial`.

        Where the values agree with the trapezoidal rule to within their rounding, the rule is the
        more accurate: it sees changes far below the objective's last digit.
        """
        model = self.model
        actual = trial.value - model.value
        rule = jnp.sum((model.gradient + trial.gradient) * (trial.x - model.x)) / 2
        return jnp.where(jnp.abs(actual - rule) <= self.scales.value_noise, rule, actual)

    def is_negligible(self, step: Array, roundings: Array | float = ROUNDINGS) -> Array:
        """Say whether a step is lost in so many roundings of `x`."""
        eps = jnp.finfo(step.dtype).eps
        sizes = jnp.abs(self.model.x) + eps * self.scales.unit
        return jnp.all(jnp.abs(step) <= roundings * eps * sizes)

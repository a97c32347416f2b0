"""Fletcher and Leyffer's filter, with the rules of Wächter and Biegler for using it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.minimization.constrained.descent import ARMIJO

# Once the filter is full the oldest entry gives way. So that cycles still end, the ceiling then
# falls to 10 times the largest entry, or 1.
_ENTRIES = 8
_MARGIN = 1e-5  # by which a trial must improve, as a fraction of the infeasibility
_CEILING = 100.0  # on the infeasibility, as a multiple of the first or of 1
_NEARLY_FEASIBLE = 1e-4

# The exponents of the switching condition, from Wächter and Biegler's paper.
_SLOPE_POWER, _INFEASIBILITY_POWER = 2.3, 1.1


class Comparison(NamedTuple):
    """A step as the filter sees it. Objectives are in units of their typical change.

    Attributes:
        before: The infeasibility at the iterate.
        after: That at the trial point.
        actual: The change of the objective.
        predicted: The change that the step's model expects.
        length: The fraction of the full step.
        noise: The rounding error of `actual`.
    """

    before: Array
    after: Array
    actual: Array
    predicted: Array
    length: Array
    noise: Array

    @property
    def is_f_type(self) -> Array:
        """Whether the step has to lower the objective: the switching condition (19)."""
        slope = jnp.maximum(-self.predicted / self.length, 0)
        promising = self.length * slope**_SLOPE_POWER > self.before**_INFEASIBILITY_POWER
        return (promising & (self.before <= _NEARLY_FEASIBLE)) | (self.before == 0)


class Filter(NamedTuple):
    """Pairs that a trial must beat in one part. Objectives are relative to the iterate's."""

    infeasibilities: Array
    objectives: Array
    ceiling: Array

    @classmethod
    def start(cls, infeasibility: Array) -> "Filter":
        """Return a filter that only limits the infeasibility."""
        empty = jnp.full(_ENTRIES, jnp.inf, infeasibility.dtype)
        return cls(empty, empty, _CEILING * jnp.maximum(infeasibility, 1))

    def emptied(self) -> "Filter":
        """Forget the pairs, as is needed when the objective changes."""
        return self.start(self.ceiling)._replace(ceiling=self.ceiling)

    def accepts(self, step: Comparison, unit: Array) -> Array:
        """Judge a trial. `unit` is the objective's typical change."""
        change = step.actual - step.noise
        undominated = (step.after < self.infeasibilities) | (change * unit <= self.objectives)
        descends = change <= ARMIJO * jnp.minimum(step.predicted, 0)
        improves = (step.after <= (1 - _MARGIN) * step.before) | (change <= -_MARGIN * step.before)
        enough = jnp.where(step.is_f_type, descends, improves)
        return enough & jnp.all(undominated) & (step.after <= self.ceiling)

    def after(self, step: Comparison, unit: Array) -> "Filter":
        """Move to an accepted trial, and bar the way back unless it was a step of descent."""

        def push(entries: Array, new: Array) -> Array:
            return jnp.where(step.is_f_type, entries, jnp.append(entries[1:], new))

        largest = jnp.where(step.is_f_type, jnp.inf, self.infeasibilities.max())
        return Filter(
            push(self.infeasibilities, (1 - _MARGIN) * step.before),
            push(self.objectives, -_MARGIN * step.before * unit) - step.actual * unit,
            jnp.minimum(self.ceiling, jnp.maximum(10 * largest, 1)),
        )

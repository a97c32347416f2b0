"""Finite differences of any order in NumPy, within bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxopt_lite.interface.inputs import require_choice

# The search for a step divides it by this. It is no power of two, which rounding would favour.
_SHRINK = 30.0
_MAX_SHRINKS = 12

# A parabola that misses by less than this fraction shows that the step is near the smooth range.
_SMOOTH = 1e-2


class Stencil(NamedTuple):
    """A first derivative is the weighted sum of the values at these multiples of the step."""

    offsets: tuple[int, ...]
    weights: tuple[float, ...]


CENTRAL = Stencil((-1, 1), (-0.5, 0.5))
FORWARD = Stencil((0, 1), (-1.0, 1.0))
ONE_SIDED = Stencil((0, 1, 2), (-1.5, 2.0, -0.5))
"""As accurate as `CENTRAL`, whose place it takes beside a bound."""


def check_scheme(scheme: str, step: float | None) -> None:
    """Refuse settings that describe no differences."""
    require_choice("scheme", scheme, ("central", "forward"))
    if step is not None and not 0 < step < np.inf:
        raise ValueError(f"`step` must be positive and finite, or None, not {step}.")


@dataclass
class Neighbourhood:
    """A function of a vector around one point. No value is computed twice.

    Attributes:
        function: From a vector to a vector.
        x: The point.
        lower: The function is not evaluated below this, unless `x` itself is.
        upper: Likewise above.
        scheme: "central" or "forward".
        step: The step of a first derivative, as a fraction of `max(|x|, 1)`; `None` to choose it.
        precision: The relative rounding error of the function's values.
    """

    function: Callable[[np.ndarray], np.ndarray]
    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scheme: str
    step: float | None
    precision: float
    _values: dict[frozenset[tuple[int, float]], np.ndarray] = field(default_factory=dict)

    def derivative(self, axes: Sequence[Sequence[int]]) -> np.ndarray:
        """Differentiate once for each of `axes`, which list variables. Values come first."""
        centre = self._shifted({})
        tensor = np.zeros((len(centre), *map(len, axes)))
        rules = {i: self._rule(i, len(axes)) for i in set().union(*axes)}
        for position in np.ndindex(tensor.shape[1:]):
            variables = [axis[k] for axis, k in zip(axes, position, strict=True)]
            if all(rules[i][1] != 0 for i in variables):  # equal bounds leave no room
                tensor[:, *position] = self._mixed([(i, *rules[i]) for i in variables])
        return tensor if axes else centre

    def _mixed(self, rules: list[tuple[int, Stencil, float]]) -> np.ndarray:
        """Apply the stencils one within another."""
        centre = self._shifted({})
        total = np.zeros_like(centre)
        for terms in product(*(zip(*stencil, strict=True) for _, stencil, _ in rules)):
            shifts: dict[int, float] = {}
            weight = 1.0
            for (i, _, step), (offset, factor) in zip(rules, terms, strict=True):
                shifts[i] = shifts.get(i, 0.0) + offset * step
                weight *= factor / step
            total += weight * (self._shifted(shifts) - centre)
        return total

    def _shifted(self, shifts: dict[int, float]) -> np.ndarray:
        key = frozenset((i, shift) for i, shift in shifts.items() if shift != 0)
        if key not in self._values:
            point = self.x.copy()
            for i, shift in key:  # the clip removes rounding alone
                low, high = min(self.lower[i], point[i]), max(self.upper[i], point[i])
                point[i] = min(max(point[i] + shift, low), high)
            self._values[key] = self.function(point)
        return self._values[key]

    def _rule(self, i: int, order: int) -> tuple[Stencil, float]:
        """Return the stencil and the step of a variable, for derivatives of an order."""
        accuracy = 2 if self.scheme == "central" else 1
        # Truncation grows as step**accuracy and rounding as step**-order; this balances them.
        first, wanted = (self.precision ** (1 / (accuracy + k)) for k in (1, order))
        step = (self.step or first) * max(abs(self.x[i]), 1.0)
        if self.step is None and self.scheme == "central":
            step = self._smooth_step(i, step)
        return self._fitted(i, step * (wanted / first), order)

    def _fitted(self, i: int, step: float, order: int) -> tuple[Stencil, float]:
        """Turn a stencil inward, and shorten it, until it stays within the bounds."""
        x = self.x[i]
        below, above = max(x - self.lower[i], 0.0), max(self.upper[i] - x, 0.0)
        if self.scheme == "central" and min(below, above) >= order * step:
            return CENTRAL, (x + step) - x  # a step that the floats can take exactly
        stencil = ONE_SIDED if self.scheme == "central" else FORWARD
        reach = order * stencil.offsets[-1]
        upward = above >= min(below, reach * step)
        step = min(step, above / reach) if upward else -min(step, below / reach)
        return stencil, (x + step) - x

    def _smooth_step(self, i: int, step: float) -> float:
        """Shorten a step until the function is a parabola across it, whatever the units."""
        best, least = step, np.inf
        for _ in range(_MAX_SHRINKS):
            miss = self._parabola_miss(i, step)
            if miss is None or least < min(miss, _SMOOTH):  # rounding has taken over
                break
            if miss < min(least, _SMOOTH):
                best, least = step, miss
            if miss < self.precision**0.45:
                break
            step /= _SHRINK
        return best

    def _parabola_miss(self, i: int, step: float) -> float | None:
        """Return by what fraction a step's parabola mispredicts nearer values; `None` if flat."""
        (wide, h), (narrow, k) = self._fitted(i, step, 1), self._fitted(i, step / _SHRINK, 1)
        if k == 0:
            return None
        centre = self._shifted({})
        a, b = (offset * h for offset in wide.offsets if offset)
        slope_a, slope_b = ((self._shifted({i: t}) - centre) / t for t in (a, b))
        near = np.array([offset * k for offset in narrow.offsets if offset])[:, None]
        actual = np.stack([self._shifted({i: t}) - centre for t in near[:, 0]])
        predicted = near * (slope_a + (slope_b - slope_a) * (near - a) / (b - a))
        seen = np.isfinite(centre)
        if not actual[:, seen].any():
            return None
        miss = np.abs(actual - predicted)[:, seen].max() / np.abs(actual[:, seen]).max()
        return float(miss) if np.isfinite(miss) else np.inf

"""The search that all guesses share, for a curve `offset + sum(a_k * shape_k(theta))`.

For given `theta` the amplitudes and the offset are a linear fit, so only `theta` is searched: on a
coarse grid, and then by a few Gauss-Newton steps from the best nodes. This is variable projection
(Golub and Pereyra, 1973) with Kaufman's Jacobian (1975). The loops hold one candidate at a time,
so memory does not grow with the grid times the points.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.fitting.models.curve import Curve
from jaxopt_lite.linalg.cholesky import cholesky, product
from jaxopt_lite.tracing.control import fori_loop, scan, select
from jaxopt_lite.tracing.manual_axes import varying

# Added to the normal equations, as a fraction of their diagonal. It outweighs their rounding in
# float32, so that shapes which are nearly dependent cannot win by huge amplitudes that cancel.
RIDGE = 2e-6
# A shape that is at most 1, and whose squares sum to less than this, has missed the points.
UNSEEN = 1e-8
# Up to so many points, a curve has several minima of like cost, and gets more starts.
FEW_POINTS = 48
# Marquardt's damping, and its factors after a success and a failure. With only a few steps to
# take, a failure has to shorten the next one at once.
_DAMPING, _RELAX, _TIGHTEN = 1e-3, 0.1, 100.0


class Candidate(NamedTuple):
    """A value of `theta` with its linear fit to the standardized data, or a stack of them.

    Attributes:
        theta: The nonlinear parameters.
        linear: The offset, and then the amplitudes.
        cost: The fraction of the variance that is left.
    """

    theta: Array
    linear: Array
    cost: Array

    def best(self, among: Any = True) -> "Candidate":
        """Return the candidate of least cost in a stack, preferring those `among` a mask."""
        index = jnp.argmin(jnp.where(among, self.cost, self.cost + 2))  # costs are within [0, 1]
        return Candidate(*(field[index] for field in self))


class Search(NamedTuple):
    """A separable fit to one curve.

    Attributes:
        curve: The data.
        shapes: From the entries of `theta`, a vector for each amplitude, of at most about 1.
        lower: The least value of each entry of `theta`.
        upper: The greatest.
    """

    curve: Curve
    shapes: Callable[..., Sequence[Array]]
    lower: Sequence[Any]
    upper: Sequence[Any]

    def evaluate(self, theta: Array) -> Candidate:
        """Fit the offset and the amplitudes, with `theta` moved within its limits."""
        theta = jnp.clip(theta, self._stack(self.lower), self._stack(self.upper))
        linear, cost = _regress(self.curve, self.shapes(*theta))
        return Candidate(theta, linear, jnp.where(jnp.isfinite(cost), cost, 1))

    def grid(self, *entries: Any) -> Candidate:
        """Evaluate at all nodes, given as arrays of each entry of `theta` that broadcast."""
        nodes = self._stack(entries).reshape(-1, len(entries))
        return scan(lambda _, theta: (None, self.evaluate(theta)), None, nodes)[1]

    def refine(self, starts: Sequence[Candidate], steps: int) -> Candidate:
        """Take so many steps from each start, and return the best end."""

        def step(_: Array, state: tuple[Candidate, Array]) -> tuple[Candidate, Array]:
            current, damping = state
            trial = self.evaluate(current.theta + self._gauss_newton(current, damping))
            accepted = trial.cost < current.cost
            damping = jnp.where(
                accepted, _RELAX * damping, _TIGHTEN * jnp.maximum(damping, _DAMPING)
            )
            return select(accepted, trial, current), damping

        def descend(_: None, start: Candidate) -> tuple[None, Candidate]:
            return None, fori_loop(0, steps, step, (start, jnp.full_like(start.cost, _DAMPING)))[0]

        return scan(descend, None, jax.tree.map(lambda *f: jnp.stack(f), *starts))[1].best()

    def in_units(self, candidate: Candidate) -> list[Array]:
        """Return the offset and the amplitudes in the units of the data."""
        offset, *amplitudes = candidate.linear * self.curve.scale
        return [self.curve.mean + offset, *amplitudes]

    def _gauss_newton(self, current: Candidate, damping: Array) -> Array:
        """Return the part in `theta` of a step in all parameters, damped only in that part."""
        shapes, tangent = jax.linearize(self.shapes, *current.theta)
        slopes = [
            sum(a * change for a, change in zip(current.linear[1:], tangent(*unit), strict=True))
            for unit in varying(np.eye(len(current.theta), dtype=current.theta.dtype))
        ]
        return _regress(self.curve, shapes, slopes, damping)[0][-len(slopes) :]

    def _stack(self, entries: Sequence[Any]) -> Array:
        arrays = (jnp.asarray(entry, self.curve.y.dtype) for entry in entries)
        return jnp.stack(jnp.broadcast_arrays(*arrays), axis=-1)


def between(first: Any, last: Any, count: int) -> Array:
    """Return the midpoints of so many equal parts of an interval."""
    fractions = (np.arange(count) + 0.5) / count
    return first + (last - first) * fractions.astype(jnp.result_type(first, last))


def _regress(
    curve: Curve, shapes: Sequence[Array], slopes: Sequence[Any] = (), damping: Any = 0
) -> tuple[Array, Array]:
    """Return the coefficients of a constant, `shapes` and `slopes`, and the sum of squares left."""
    columns = [jnp.where(curve.kept, c, 0) for c in (jnp.ones_like(curve.y), *shapes, *slopes)]
    size, columns = len(columns), [*columns, curve.y]
    sums = {
        (i, j): jnp.sum(columns[i] * columns[j]) for i in range(size) for j in range(i, size + 1)
    }
    for k in range(1, size):
        sums[k, k] *= 1 + RIDGE + (damping if k > len(shapes) else 0)
    for k in range(size):
        sums[k, k] += UNSEEN if k <= len(shapes) else UNSEEN**2
    rows = [[sums[min(i, j), max(i, j)] for j in range(size + 1)] for i in range(size)]
    factor, inverse = cholesky(jnp.array(rows))
    return product(inverse.T, factor[:, -1]), 1 - jnp.sum(factor[:, -1] ** 2)

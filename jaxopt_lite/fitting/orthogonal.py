"""Orthogonal distance regression: a fit whose `xdata` have errors too.

In units of the deviations, let `u` correct a point's `x`, and `e(u)` be the model's error there.
The point's cost is the least of `e^2 + |u|^2`, which is at its *foot* on the curve. With
`g = de/du`, that is the square of

    r = (e - g'u) / sqrt(1 + |g|^2),    where    u = -g (e - g'u) / (1 + |g|^2),

and `r` has the derivative `de / sqrt(1 + |g|^2)` in the parameters. So each point is eliminated by
itself, and what remains is a plain fit (Boggs, Byrd and Schnabel, SIAM J. Sci. Stat. Comput. 8,
1987).
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.sensitivity import perturbed, push_forward
from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.fitting.curve_problem import CurveFit
from jaxopt_lite.fitting.losses import Weighted
from jaxopt_lite.fitting.statistics import Misfit
from jaxopt_lite.fitting.x_errors import XErrors
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt
from jaxopt_lite.tracing.control import bounded_loop, full_precision, select
from jaxopt_lite.tracing.manual_axes import varying

_MAX_STEPS = 200  # enough to close in on a corner in float64

# Where the cost of a point is not convex, a step is at most this many of Gauss and Newton's.
_LONGEST = 4

# On a smooth curve the search ends far nearer to the foot on the tangent than so many deviations.
_CORNER = 0.01


class Search(NamedTuple):
    """Each point's `u` with its cost, and the next step with the reduction that it promises."""

    u: Array
    cost: Array
    step: Array
    gain: Array
    noise: Array


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class OrthogonalFit(CurveFit):
    """A fit whose `values` are the distances `r` of the points from the curve, times `sigma`."""

    x_errors: XErrors

    @classmethod
    def of(cls, plain: CurveFit, x_errors: XErrors) -> "OrthogonalFit":
        """Give a fit's `xdata` these errors."""
        if not plain.function.code.forward:
            raise TypeError(
                "`sigma_x` needs forward-mode derivatives of `model`: give its custom rule by "
                "`jax.custom_jvp`, and not `jax.custom_vjp`."
            )
        return cls(**vars(plain), x_errors=x_errors)

    @property
    def is_small(self) -> bool:
        """The search for the feet is a loop."""
        return False

    def errors(self, values: Array) -> Array:
        """The values are differences from the data already."""
        return values

    def values(self, arguments: Any) -> Array:
        """Return `sigma r`."""
        return self._distances(arguments, self._feet(arguments))[0]

    def jacobian(self, x: Array) -> tuple[Array, list[Array]]:
        """Hold the feet, in which `r` is stationary."""
        arguments = self.arguments.unravel(x)
        u = self._feet(arguments)
        distances, weights = self._distances(arguments, u)
        return distances, [block * weights[None, :] for block in self._at(u).jacobian(x)[1]]

    def value_errors(self, x: Array) -> Array:
        """Weigh the model's errors as its derivatives are."""
        arguments = self.arguments.unravel(x)
        u = self._feet(arguments)
        return self._at(u).value_errors(x) * self._distances(arguments, u)[1]

    def data_size(self, weighted: Weighted) -> Array:
        """Leave it to `value_errors`: a small `sigma` beside `sigma_x` magnifies no error."""
        return jnp.zeros_like(self.data.size)

    def as_measured(self) -> CurveFit:
        """Leave `xdata` uncorrected."""
        return self._at(self._origin)

    def summary(self, x: Array) -> tuple[dict[str, Any], Misfit]:
        """Add the corrections."""
        found, misfit = super().summary(x)
        return found | {"delta": self.x_errors.delta(self._feet(self.arguments.unravel(x)))}, misfit

    def is_valid(self) -> Array:
        """Also refuse a model in which one point's `x` changes another's value."""
        return super().is_valid() & jnp.all(self.x_errors.deviations >= 0) & ~self.couples()

    def x_slopes(self, x: Array) -> Array:
        """Return each point's `|g|` at the measured `xdata`."""
        return jnp.abs(self._linearized(self.arguments.unravel(x), self._origin)[1]).sum(axis=0)

    def couples(self) -> Array:
        """Say whether moving some of the points changes the model at the others."""
        error = partial(self._error, self.arguments.unravel(self.start))
        linear = jax.linearize(error, self._origin)[1]

        def leaks(moved: np.ndarray) -> Array:
            change = linear(self._origin + moved[None, :].astype(self.dtype))
            return jnp.any(~moved & (jnp.abs(change) > 0))

        half = np.random.default_rng(0).permutation(self.data.y.size) % 2 == 0
        return leaks(half) | leaks(~half)

    @property
    def _origin(self) -> Array:
        return varying(jnp.zeros_like(self.x_errors.deviations))

    def _at(self, u: Array) -> CurveFit:
        """Return the plain fit to corrected `xdata`."""
        plain: dict[str, Any] = {
            field.name: getattr(self, field.name) for field in fields(CurveFit)
        }
        return replace(CurveFit(**plain), correction=self.x_errors.correction(u))

    def _error(self, arguments: Any, u: Array) -> Array:
        return self.data.whiten(self._at(u).values(arguments) - self.data.y)

    def _linearized(self, arguments: Any, u: Array) -> tuple[Array, Array, Array]:
        """Return `e`, `g`, and the step to the foot on the tangent."""
        e, g = _by_predictor(partial(self._error, arguments), u)
        g = jnp.where(self.x_errors.deviations > 0, g, 0)  # an exact `x` may have an infinite slope
        pull = (e - _dot(g, u)) / (1 + _dot(g, g))
        return e, g, -g * pull[None, :] - u

    def _distances(self, arguments: Any, u: Array) -> tuple[Array, Array]:
        """Return `sigma r`, and `1 / sqrt(1 + |g|^2)`."""
        e, g, step = self._linearized(arguments, u)
        weights = lax.rsqrt(1 + _dot(g, g))
        r = (e - _dot(g, u)) * weights
        # A foot on a corner of the curve is on neither tangent.
        on_corner = _dot(step, step) > _CORNER**2
        distance = jnp.where(r < 0, -1, 1) * safe_sqrt(e**2 + _dot(u, u))
        r, weights = select(on_corner, (distance, safe_divide(e, distance)), (r, weights))
        # A slope that overflows would make any distance 0.
        return self.data.deviations * jnp.where(_dot(g, g) < jnp.inf, r, jnp.nan), weights

    def _feet(self, arguments: Any) -> Array:
        """Return `u` at the feet, with its implicit derivative."""
        problem, held = lax.stop_gradient((self, arguments))
        return _as_feet(self, arguments, problem._search(held))

    def _search(self, arguments: Any) -> Array:
        """Go from each point to its foot by Newton's method, halving a step that fails."""
        size = jnp.abs(self.data.whiten(self.data.y))

        def visit(u: Array, radius: Array | float) -> Search:
            e, g, step = self._linearized(arguments, u)

            def slope(u: Array) -> Array:
                return jax.jvp(partial(self._error, arguments), (u,), (step,))[1]

            gain = _dot(step, step) + _dot(g, step) ** 2
            curvature = gain + e * jax.jvp(slope, (u,), (step,))[1]
            newton = safe_divide(gain, jnp.fmax(curvature, gain / _LONGEST))
            length = jnp.minimum(newton, safe_divide(radius, safe_sqrt(_dot(step, step))))
            cost, error = e**2 + _dot(u, u), ROUNDINGS * precision(u) * size
            noise = ROUNDINGS * precision(u) * cost + error * (2 * jnp.abs(e) + error)
            return Search(u, cost, step * length[None, :], gain * length, noise)

        def advance(search: Search) -> Search:
            trial = visit(search.u + search.step, 2 * safe_sqrt(_dot(search.step, search.step)))
            better = (trial.cost <= search.cost + search.noise) & jnp.isfinite(trial.gain)
            halved = search._replace(step=search.step / 2, gain=search.gain / 2)
            return _by_point(search.gain > search.noise, _by_point(better, trial, halved), search)

        # A leap could pass the nearest foot, and make the cost jump with the parameters. So the
        # steps start at one deviation, and at most double.
        first = visit(self._origin, 1.0)
        last = bounded_loop(lambda s: jnp.any(s.gain > s.noise), advance, first, _MAX_STEPS, False)
        # The cost could not show the gain of this step, which doubles the digits of `u`.
        return select((last.gain <= last.noise)[None, :], last.u + last.step, last.u)


@jax.custom_jvp
def _as_feet(problem: OrthogonalFit, arguments: Any, u: Array) -> Array:
    """Return `u`, which moves so that the step to the foot stays 0."""
    return u


@full_precision
def _feet_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inputs, u = primals[:2], _as_feet(*primals)

    def step(inputs: tuple[OrthogonalFit, Any], u: Array) -> Array:
        return inputs[0]._linearized(inputs[1], u)[2]

    moving = perturbed(inputs, tangents[:2])
    change = push_forward(partial(step, u=u), inputs, moving)
    slopes = _by_predictor(partial(step, inputs), u)[1]
    if len(u) == 1:
        return u, -safe_divide(change, slopes[0])
    return u, -jnp.einsum("mij,jm->im", jnp.linalg.inv(slopes.T), change)


_as_feet.defjvp(_feet_rule, symbolic_zeros=True)


def _by_predictor(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    """Return the values, and each point's derivative in its own predictors."""
    values, linear = jax.linearize(function, u)
    return values, jnp.stack([linear(direction) for direction in _directions(u)])


def _directions(u: Array) -> list[Array]:
    """Return the moves of one predictor at all points."""
    rows = np.eye(len(u), dtype=u.dtype)
    return [varying(jnp.broadcast_to(row[:, None], u.shape)) for row in rows]


def _by_point(condition: Array, if_true: Search, if_false: Search) -> Search:
    return jax.tree.map(
        lambda a, b: jnp.where(condition if a.ndim == 1 else condition[None, :], a, b),
        if_true,
        if_false,
    )


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=0)

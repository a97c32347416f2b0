"""How far a point is from meeting the KKT conditions, whatever the units of `x`, `f` and `c`.

Each residual is compared with the terms that it is a sum of. So the measure is a backward error:
the share by which the data or the point would have to change for the conditions to hold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.constrained.model import Model
from jaxopt_lite.minimization.constrained.position import ROUNDINGS, Position
from jaxopt_lite.minimization.constrained.problem import Active
from jaxopt_lite.tracing.control import select

# Terms that stem from moving `x` or `y` count this much: ill-conditioning amplifies their share.
_INDIRECT = 0.01

# Dependent rows admit multipliers of any size that cancel, beside which any residual is small. So
# their terms count for no more than this many of the objective's typical changes.
_CREDIBLE = 3.0

# A variable whose terms all vanish is measured against this share of the others'.
_BACKGROUND = 1e-3

_SLIVER = 0.4  # the power of the precision that is a sliver of a size

# A violation is also held to `tol` in the user's own units, down to this many roundings.
_ABSOLUTE_ROUNDINGS = 64


class Errors(NamedTuple):
    """Relative errors in the KKT conditions, and the active set and multipliers behind them."""

    stationarity: Array
    feasibility: Array
    complementarity: Array
    active: Active
    y: Array

    @property
    def worst(self) -> Array:
        """The result's `optimality`."""
        return jnp.maximum(jnp.maximum(self.stationarity, self.feasibility), self.complementarity)


def measure(here: Position, tol: Array) -> tuple[Errors, Errors]:
    """Judge the model's point and multipliers, strictly and leniently.

    A variable that tends to 0 has no size of its own, so a sliver of the largest that it has had
    stands in. Leniency takes all of that, for an iteration that rounding has brought to a halt:
    `exp(x) - 1` rounds far worse near 0 than its derivatives show.
    """
    reach, unset = here.scales.reach, here.problem.request.x0 == 0
    span = jnp.maximum(reach, jnp.where(unset, jnp.minimum(reach.max(), 1), 0))
    shares = jnp.array([jnp.finfo(tol.dtype).eps ** _SLIVER, ROUNDINGS], tol.dtype)
    sizes = jnp.abs(here.model.x)[None, :] + shares[:, None] * span[None, :]
    both = jax.vmap(lambda size: _errors(here, lax.stop_gradient(tol), size))(sizes)
    return jax.tree.map(lambda leaf: leaf[0], both), jax.tree.map(lambda leaf: leaf[1], both)


def _errors(here: Position, tol: Array, size: Array) -> Errors:
    """Return the errors for variables of these sizes."""
    model, products, problem, box = here.model, here.products, here.problem, here.box
    eps = jnp.finfo(tol.dtype).eps
    slope = model.gradient + products.pull(model.y)
    credible = safe_divide(_CREDIBLE * here.scales.objective, size, jnp.inf)
    forces = jnp.minimum(_INDIRECT * products.pull_size(jnp.abs(model.y)), credible)
    bending = _INDIRECT * products.curve_size(size)
    terms = jnp.abs(model.gradient) + forces + bending
    longest = jnp.maximum(size.max(), eps**_SLIVER * here.scales.peak)
    terms += _BACKGROUND * safe_divide(jnp.max(terms * size), longest)
    force = safe_divide(jnp.abs(slope), terms)
    # What pushes a variable against a bound that it has reached is that bound's multiplier.
    room = box.room(model.x, slope)
    distance = jnp.where(jnp.isfinite(room), _share(room, _INDIRECT * size), jnp.inf)

    rows = products.push_size(size)
    gap = _share(jnp.abs(model.constraints), _INDIRECT * rows)
    absolute = jnp.maximum(1, _ABSOLUTE_ROUNDINGS * eps / jnp.maximum(tol, eps) * rows)
    allowed = jnp.minimum(_INDIRECT * rows, absolute)
    violation = _share(jnp.abs(problem.excess(model.constraints)), allowed)
    pull = jnp.abs(model.y) * products.push_size(safe_divide(1, terms))
    effect = jnp.maximum(pull, _duality_gaps(model, _INDIRECT * size, bending))
    loose = jnp.where(problem.equal, 0, jnp.where(model.y < 0, pull, jnp.minimum(gap, effect)))

    # A multiplier that cannot be told from zero makes its constraint count as slack.
    weak = jnp.clip(tol, eps**0.5, 1e-2) ** 0.75
    held = (force > jnp.maximum(distance, weak)) | (box.lower == box.upper)
    binding = (model.y > 0) & (pull > jnp.maximum(gap, weak))
    active = Active(problem.equal | binding, held & (slope >= 0), held & (slope < 0))
    rounding = ROUNDINGS * eps / _INDIRECT
    parts = (jnp.minimum(force, distance), violation, loose)
    stationarity, feasibility, complementarity = (
        jnp.maximum(jnp.max(error) - rounding, 0) for error in parts
    )
    errors = Errors(stationarity, feasibility, complementarity, active, here.live.y)
    # Without a gradient, as in a search for a feasible point, zero multipliers are exact.
    slack = Active(jnp.asarray(problem.equal), box.lower == box.upper, jnp.zeros_like(held))
    trivial = Errors(
        0 * stationarity, feasibility, 0 * stationarity, slack, jnp.zeros_like(model.y)
    )
    return select(jnp.all(model.gradient == 0) & (feasibility <= tol), trivial, errors)


def is_adrift(here: Position, first_value: Array, tol: Array) -> Array:
    """Say whether `x` has wandered so far that a test relative to it resolves nothing.

    Its tolerance then exceeds the whole start, and spans a change of the objective larger than any
    value seen. Far out on a periodic function, every point would pass.
    """
    model, start = here.model, jnp.max(jnp.abs(here.problem.request.x0), initial=1)
    allowed = _INDIRECT * tol * jnp.abs(model.x)
    change = jnp.sum(jnp.abs(model.gradient) * allowed)
    return (allowed.max() > start) & (change > jnp.abs(model.value) + jnp.abs(first_value))


def _duality_gaps(model: Model, step: Array, bending: Array) -> Array:
    """Return the share of `step` over which the objective changes by each row's `y c`.

    Deep inside a curved inequality its gradient vanishes, so that a large multiplier pulls nothing.
    Yet it stiffens the Hessian, beside which any gradient would be small.
    """
    gaps = jnp.abs(model.y * model.constraints)
    linear, quadratic = jnp.sum(jnp.abs(model.gradient) * step), jnp.sum(bending * step)
    return _share(gaps, linear + jnp.sqrt(gaps) * jnp.sqrt(quadratic))


def _share(part: Array, rest: Array) -> Array:
    return safe_divide(part, part + rest)


class Patience(NamedTuple):
    """The least error and objective of late, and the iterations since either fell."""

    error: Array
    value: Array
    idle: Array

    @classmethod
    def start(cls, dtype: jnp.dtype) -> "Patience":
        """Begin to count."""
        worst = jnp.full((), jnp.inf, dtype)
        return cls(worst, worst, jnp.zeros((), jnp.int32))

    def after(self, error: Array, value: Array, tol: Array) -> "Patience":
        """Count an iteration. Only those with `error <= tol` can be idle."""
        gained = (error < 0.9 * self.error) | (value < self.value - tol * jnp.abs(value))
        near = error <= tol
        return Patience(
            jnp.where(near, jnp.minimum(error, self.error), jnp.inf),
            jnp.where(near, jnp.minimum(value, self.value), jnp.inf),
            jnp.where(near & ~gained, self.idle + 1, 0),
        )

"""Powell's NEWUOA: quadratic models by interpolation, in a trust region."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.derivative_free.iterate import Iterate, Sample, put, room
from jaxopt_lite.minimization.derivative_free.iteration import DerivativeFree, Move
from jaxopt_lite.minimization.derivative_free.newuoa.interpolation import Interpolation, Quadratic
from jaxopt_lite.minimization.derivative_free.newuoa.plan import Plan, Review, next_plan
from jaxopt_lite.minimization.derivative_free.newuoa.region import Region
from jaxopt_lite.minimization.derivative_free.problem import Sampled
from jaxopt_lite.tracing.control import select

_POOR, _GOOD = 0.1, 0.7  # fractions of the predicted reduction

# A first point without a finite value is tried on the other side, and nearer.
_RETREAT = -0.3


class Points(NamedTuple):
    """The points, their values (NaN until they are known), and the index of the best."""

    x: Array
    values: Array
    best: Array

    @classmethod
    def around(cls, iterate: Iterate, frame: Array) -> "Points":
        """Place two points along each row: on both sides, or beside a bound on the same one."""
        (x, value), n = iterate.best, len(frame)
        second = jnp.where(room(iterate.box, x, -frame)[:, None] >= 1, -frame, 2 * frame)
        places = x[None, :] + jnp.concatenate([frame, second, 0 * frame[:1]])
        values = jnp.append(jnp.where(_is_used(iterate)[:-1], jnp.nan, value), value)
        return cls(places, values, jnp.asarray(2 * n, jnp.int32))

    @property
    def waiting(self) -> Array:
        """Which of the first points are yet to be evaluated."""
        return jnp.isnan(self.values)

    def relative(self, iterate: Iterate) -> tuple[Array, Array]:
        """Return the offsets and the rises from the best point."""
        used, offsets = _is_used(iterate), self.x - self.x[self.best][None, :]
        rises = self.values - self.values[self.best]
        return jnp.where(used[:, None], offsets, 0), jnp.where(used, rises, 0)

    def including(self, sample: Sample, poisedness: Array, region: Region) -> "Points":
        """Store a sample in the place that waits for it, or that of a far, dispensable point."""
        (x, values, best), filling = self, self.waiting.any()
        better = sample.value < values[best]
        offsets = (x - jnp.where(better, sample.x, x[best])[None, :]) @ region.inverse
        remoteness = jnp.sum(offsets * offsets, axis=1) / jnp.maximum(region.radius / 10, 1) ** 2
        merit = poisedness * (jnp.maximum(remoteness, 1) / jnp.max(remoteness, initial=1)) ** 3
        place = jnp.argmax(jnp.where(filling, self.waiting, merit)).astype(jnp.int32)
        stored = Points(
            put(x, place, sample.x), put(values, place, sample.value), select(better, place, best)
        )
        nearer = put(x, jnp.where(filling, place, -1), x[-1] + _RETREAT * (x[place] - x[-1]))
        taken = jnp.isfinite(sample.value) & (filling | (jnp.max(merit) > 0))
        return select(taken, stored, Points(nearer, values, best))


def _is_used(iterate: Iterate) -> Array:
    """Mark the points that count: a fixed variable's two do not."""
    free = iterate.box.lower < iterate.box.upper
    return jnp.concatenate([free, free, jnp.ones(1, bool)])


class Search(NamedTuple):
    """The model is about the best of the points, in the region's coordinates."""

    plan: Plan
    points: Points
    region: Region
    model: Quadratic
    errors: Array  # of the last three predictions

    @property
    def trial(self) -> Array:
        """The point to evaluate."""
        waiting = self.points.waiting
        return jnp.where(waiting.any(), self.points.x[jnp.argmax(waiting)], self.plan.trial)


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class NEWUOA(DerivativeFree):
    """Trust-region steps on a quadratic that interpolates `2 n + 1` points: `"newuoa"`.

    Each new point replaces an old one, and the model takes it in with the least change of its
    Hessian. If a step fails while some point is far away, the next step improves the set instead.
    An iteration is one evaluation, with arithmetic of order `n^3`. Pick it for smooth functions
    that are costly to evaluate, of up to 100 variables. Bounds are kept as in BOBYQA.

    Attributes:
        adaptive: Whether the region, and with it the norm of the change, slowly takes the shape of
            the model's contours. Otherwise it stays a ball, as Powell's does, which takes many
            more evaluations in a narrow valley.

    Examples:
        >>> import numpy as np, jaxopt_lite as jl
        >>> simulate = jl.derivatives.black_box(lambda x: np.sum(np.exp(x) - [2.0, 3.0] * x))
        >>> print(jl.minimize(simulate, [0.0, 0.0], method="newuoa").x.round(2))
        [0.69 1.1 ]

    References:
        M. J. D. Powell, The NEWUOA software for unconstrained optimization without derivatives, in
        Large-Scale Nonlinear Optimization, Springer, 2006.
    """

    name: ClassVar[str] = "newuoa"
    max_variables: ClassVar[int | None] = 200

    adaptive: bool = True

    def default_maxiter(self, problem: Sampled) -> int:
        """Allow 1,000 evaluations for each variable, and 2,000 more."""
        return 1000 * (problem.request.size + 2)

    def begin(self, iterate: Iterate, frame: Array) -> Search:
        """Lay the first points out along the frame, with a model that knows nothing."""
        points, zero = Points.around(iterate, frame), jnp.zeros((), frame.dtype)
        plan = Plan(iterate.best.x, zero, zero, jnp.asarray(False), jnp.zeros_like(points.values))
        model = Quadratic(jnp.zeros_like(iterate.best.x), jnp.zeros_like(frame))
        return Search(plan, points, Region.of(frame), model, jnp.full(3, jnp.inf, frame.dtype))

    def advance(self, iterate: Iterate, search: Search, sample: Sample) -> Move:
        """Resize the region, take the point into the model, and plan the next step."""
        plan, before, region, model, errors = search
        filling, finite = before.waiting.any(), jnp.isfinite(sample.value)
        reduction = before.values[before.best] - sample.value
        ratio = safe_divide(reduction, jnp.maximum(plan.reduction, 0), -1)
        judged = ~filling & ~(plan.spreads & finite)
        poor = judged & ~(ratio > _POOR)
        radius = jnp.maximum(region.radius / 2, jnp.where(ratio > _GOOD, 2, 1) * plan.length)
        region = select(judged, region.resized(jnp.where(poor, plan.length / 2, radius)), region)
        errors = jnp.where(
            filling, errors, jnp.append(errors[1:], jnp.abs(reduction - plan.reduction))
        )

        points = before.including(sample, plan.poisedness, region)
        model = model.about((points.x[points.best] - before.x[before.best]) @ region.inverse)
        if self.adaptive:
            region, model = region.reshaped(iterate, model)
        offsets, rises = points.relative(iterate)
        system = Interpolation.of(offsets @ region.inverse)
        model = system.nearest(model, offsets @ region.inverse, rises)

        review = Review(poor, finite, plan.length, jnp.max(errors))
        plan, region, model = next_plan(iterate, system, model, region, review)
        ready = ~points.waiting.any()
        planned = Search(plan, points, region, model, errors)
        left = jnp.where(ready, iterate.fraction(region.least_reach, jnp.max(rises)), jnp.inf)
        return Move(select(ready, planned, search._replace(points=points)), ready | ~finite, left)

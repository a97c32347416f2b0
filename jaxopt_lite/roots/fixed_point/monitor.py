"""All that is not the algorithm: the norm, the least slope, and when to apply the test.

The test costs several evaluations, and a step only one. So it waits until the norms say that it
should pass, or until the residual has ceased to fall.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.linalg.norms import norm, safe_divide
from jaxopt_lite.roots.fixed_point.problem import FixedPoint
from jaxopt_lite.roots.fixed_point.termination import Claim, examine, sizes
from jaxopt_lite.roots.termination import as_optimality
from jaxopt_lite.tracing.control import when

LARGE = 2048
"""From so many variables on, the monitor and the acceleration can cost as much as the function."""

# Smaller problems run in pools, where all lanes pay for the test of one. So they are tested only
# every so many steps, which also keeps the problems that follow them in step.
_PERIOD = 3
# The iteration has settled if the merit has not fallen to this fraction within so many steps, and
# so large a part of all so far. A linear rate that halved it in all passes that.
_GAIN, _IDLE, _PART = 0.9, 4, 8
# In the first steps, a residual that stays above `sqrt(eps) |x|` is a transient, and not rounding.
_EARLY = 32
# After a failed test, the next is due when the merit has fallen by its ratio, or by this.
_RETEST = 16
# Plain iteration is fast while the merit keeps within the second factor of this rate.
_FAST, _LAG = 0.8, 2


class Point(NamedTuple):
    """A point and its image `g(x)`."""

    x: Array
    image: Array

    @property
    def residual(self) -> Array:
        """`g(x) - x`."""
        return self.image - self.x


class Monitor(NamedTuple):
    """What the iterates so far have shown.

    Attributes:
        weights: Those of the merit, `|weights * residual|`. They are all alike, until the rounding
            errors of large variables hide the residuals of small ones.
        rescaled: Whether that has happened.
        record: The least merit.
        slope: `sigma`.
        flattest: The step whose slope was least with rounding added, and that `flatness`.
        near: Whether the norms put the last point within the tolerance.
        mark: The merit when it last fell by enough, `idle` steps ago.
        due: The merit below which the test may be repeated.
    """

    weights: Array
    rescaled: Array
    record: Array
    slope: Array
    flattest: Array
    flatness: Array
    near: Array
    mark: Array
    idle: Array
    due: Array

    @classmethod
    def start(cls, x: Array) -> "Monitor":
        """Begin with nothing known."""
        one, unknown = jnp.ones((), x.dtype), jnp.full((), jnp.inf, x.dtype)
        zero, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
        return cls(
            weights=jnp.ones_like(x),
            rescaled=no,
            record=unknown,
            slope=one,
            flattest=jnp.zeros_like(x),
            flatness=unknown,
            near=no,
            mark=unknown,
            idle=zero,
            due=unknown,
        )


class Pace(NamedTuple):
    """Whether plain iteration has been fast so far, and is still far from the tolerance.

    Attributes:
        first: The merit at the start.
        limit: The merit that the next step has to stay below; 0 once one has not.
    """

    first: Array
    limit: Array
    is_fast: Array

    @classmethod
    def start(cls, x: Array) -> "Pace":
        """Begin before the first evaluation."""
        unknown = jnp.full((), jnp.inf, x.dtype)
        return cls(unknown, unknown, jnp.asarray(False))

    def after(self, monitor: Monitor, point: Point, tol: Array) -> tuple["Pace", Array]:
        """Count a step, and also return its merit. The monitor has to see the start."""
        merit = lax.stop_gradient(norm(monitor.weights * point.residual))
        first = jnp.where(self.first < jnp.inf, self.first, monitor.record)
        limit = jnp.minimum(self.limit, _LAG * monitor.record)
        is_fast = (merit < limit) & (merit > _LAG * lax.stop_gradient(tol) * first)
        limit = jnp.where(is_fast | (first == jnp.inf), _FAST * limit, 0)
        return Pace(first, limit, is_fast), merit


class Review(NamedTuple):
    """What the monitor makes of an iterate.

    Attributes:
        is_best: Whether the merit is the least so far.
        spurious: Whether the point only looks like a solution.
        reweighted: Whether the merit has changed its meaning.
    """

    merit: Array
    optimality: Array
    is_best: Array
    spurious: Array
    reweighted: Array


def review(
    problem: FixedPoint,
    monitor: Monitor,
    *,
    last: Point,
    point: Point,
    nfev: Array,
    stationary: Array,
    extrapolated: Array,
    tol: Array,
) -> tuple[Monitor, Review]:
    """Judge the step from `last` to `point`.

    The point is `stationary` if plain iteration would stay there, and `extrapolated` if it is
    another than plain iteration would reach.
    """
    problem, last, point, tol = lax.stop_gradient((problem, last, point, tol))
    x, r = point.x, point.residual
    eps, tiny = precision(x), jnp.finfo(x.dtype).tiny
    # The first residual is the unit, which keeps squares within range.
    w = jnp.where(nfev == 0, 1 / jnp.clip(jnp.max(jnp.abs(r)), tiny, 1 / tiny), monitor.weights)
    merit, largest = norm(w * r), jnp.max(w * jnp.abs(r))
    spacing = eps * jnp.max(w * jnp.abs(x))
    change, length = norm(w * (r - last.residual)), norm(w * (x - last.x))
    slope = jnp.fmin(monitor.slope, safe_divide(change, length, 1))
    flatness = safe_divide(change + spacing, length, jnp.inf)
    flattest = jnp.where(flatness < monitor.flatness, x - last.x, monitor.flattest)
    estimate = jnp.minimum(safe_divide(largest, slope * jnp.max(w * sizes(problem, x)), 1), 1)

    gained = merit < _GAIN * monitor.mark
    idle, is_due = jnp.where(gained, 0, monitor.idle + 1), merit < monitor.due
    waited = (idle >= _IDLE + nfev // _PART) & ~(extrapolated & (merit > 2 * monitor.record))
    waited &= (nfev >= _EARLY) | (eps**0.5 * largest <= spacing)
    settled = stationary | waited | (is_due & (largest <= spacing))
    is_turn = (x.size >= LARGE) | ((nfev + 1) % _PERIOD == 0)
    # Once the fast modes have gone, it takes one more step to show the slope of what is left.
    wanted = settled | (is_due & is_turn & monitor.near & (estimate <= tol))
    claim = Claim(x, r, tol * slope, w, flattest, settled, monitor.rescaled, extrapolated)
    no = jnp.asarray(False)

    def examined() -> tuple[Array, Array, Array, Array, Array]:
        found = examine(problem, claim)
        reweighted = settled & found.masked
        weights = jnp.where(reweighted, found.weights, w)
        return found.ratio, found.spurious, reweighted, weights, norm(weights * r)

    failing = jnp.full_like(tol, 2)  # any ratio above 1: a point that is not tested cannot pass
    ratio, spurious, reweighted, w, merit = when(wanted, examined, (failing, no, no, w, merit))
    forget, is_best = spurious | reweighted, reweighted | (merit <= monitor.record)
    record, mark = jnp.where(is_best, merit, monitor.record), jnp.where(gained, merit, monitor.mark)
    due = jnp.where(wanted, merit / jnp.minimum(ratio, _RETEST), monitor.due)
    monitor = Monitor(
        weights=w,
        rescaled=monitor.rescaled | reweighted,
        record=jnp.where(spurious, jnp.inf, record),
        slope=slope,
        flattest=flattest,
        flatness=jnp.fmin(flatness, monitor.flatness),
        near=estimate <= tol,
        mark=jnp.where(forget, jnp.inf, mark),
        idle=jnp.where(settled, 0, idle),
        due=jnp.where(forget, jnp.inf, due),
    )
    optimality = as_optimality(ratio, tol)
    optimality = jnp.where(wanted, optimality, jnp.maximum(optimality, estimate))
    return monitor, Review(merit, optimality, is_best, spurious, reweighted | (nfev == 0))

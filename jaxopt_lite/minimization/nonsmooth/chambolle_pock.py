"""The primal-dual hybrid gradient method."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import register
from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.minimization.nonsmooth.saddle import Saddle
from jaxopt_lite.tracing.control import all_finite, fori_loop, select, when

_POWER_STEPS = 40
_MARGIN = 1.05  # on the norm of `K`, which the power method approaches from below
_ACCELERATION = 0.5  # the fraction of the strong convexity that is used; all of it is slower
_REBALANCE = 100.0  # the most that one epoch changes the primal step


class Pair(NamedTuple):
    """A primal and a dual point, with the image `Kx`."""

    x: Array
    y: Array
    image: Array


class Steps(NamedTuple):
    """The step sizes. The dual one is `1 / (primal * norm**2)`."""

    primal: Array
    norm: Array
    convexity: Array

    @property
    def dual(self) -> Array:
        """The longest dual step that is stable."""
        return 1 / (self.primal * self.norm) / self.norm


class State(NamedTuple):
    """A solve in flight. `epoch` is where the step sizes were last balanced."""

    progress: Progress
    pair: Pair
    pull: Array  # `K'y`
    steps: Steps
    epoch: tuple[Array, Array]
    gap: Array


@register("primal_dual")
@dataclass(frozen=True)
class ChambollePock(Method):
    """A proximal step in `x`, then one in `y` from the extrapolated `x`; see `primal_dual`."""

    name: ClassVar[str] = "chambolle-pock"

    max_iterations: ClassVar[int] = 20_000  # convergence is sublinear

    def default_tol(self, dtype: Any) -> float:
        """Ask for what a sublinear method reaches in some thousand steps."""
        return max(1e-6, 100 * float(jnp.finfo(dtype).eps))

    def init(self, problem: Saddle) -> State:
        """Leave the products with `K` to the first step."""
        x, y, one = problem.x0, problem.y0, jnp.ones((), problem.dtype)
        pair, steps = Pair(x, y, jnp.zeros_like(y)), Steps(one, one, 0 * one)
        return State(Progress.start(x), pair, jnp.zeros_like(x), steps, (x, y), one * jnp.inf)

    def step(self, problem: Saddle, state: State, tol: Array) -> State:
        """Take one step in each variable. The first call only sets up, from the start itself."""
        first, old = state.progress.nfev == 0, state.pair
        steps, linear = when(first, lambda: _first_steps(problem), (state.steps, jnp.asarray(True)))

        aim = old.x - steps.primal * state.pull
        x = jnp.where(first, old.x, problem.f.prox(aim, steps.primal))
        image = problem.operator(x)
        carry = 1 / jnp.sqrt(1 + 2 * _ACCELERATION * steps.convexity * steps.primal)
        after = steps._replace(primal=carry * steps.primal)
        dual_aim = old.y + after.dual * (image + carry * (image - old.image))
        y = jnp.where(first, old.y, problem.g.prox(dual_aim, after.dual))
        pair, pull = Pair(x, y, image), problem.adjoint(y)

        # Each proximal step leaves a subgradient: of `f` at `x`, and of `g*` at `y`.
        slopes = (aim - x) / steps.primal, (dual_aim - y) / after.dual
        value, gap, error = lax.stop_gradient(_judge(problem, pair, pull, slopes, after))
        gap, error = select(first, (jnp.inf, 1), (gap, error))
        nit = state.progress.nit + ~first
        finite = all_finite((x, y)) & ~jnp.isnan(value)
        status = first_status(
            (~finite, Status.NONFINITE),
            (~linear, Status.INVALID_INPUT),
            (~first & (error <= tol), Status.CONVERGED),
        )
        ends_epoch = (steps.convexity == 0) & (nit > 1) & (nit & (nit - 1) == 0)
        after, epoch = when(
            ends_epoch, lambda: (_balanced(after, pair, state.epoch), (x, y)), (after, state.epoch)
        )
        progress = Progress(x, value, error, status, nit, state.progress.nfev + 1)
        failed = state._replace(progress=state.progress._replace(status=status))
        return select(finite, State(progress, pair, pull, after, epoch, gap), failed)

    def solution(self, problem: Saddle, state: State) -> Solution:
        """Return both points, with the gap and with steps for the fixed-point equation."""
        steps = state.steps  # acceleration takes them too far apart to show the active set
        steps = steps._replace(primal=safe_divide(1, steps.convexity * 4, steps.primal))
        return Solution(jnp.concatenate(state.pair[:2]), (state.gap, steps.primal, steps.dual))


def _judge(
    problem: Saddle, pair: Pair, pull: Array, slopes: tuple[Array, Array], steps: Steps
) -> tuple[Array, Array, Array]:
    """Return the objective, the duality gap, and the measure to compare with `tol`."""
    (x, y, image), (slope, near), eps = pair, slopes, precision(pull)
    at_x, at_image = problem.f.value(x), problem.g.value(image)

    def residuals() -> Array:
        # Where both sides of an equation tend to 0, the sizes of `x` and `y` set its scale.
        floors = (
            jnp.maximum(steps.norm * stable_norm(y), stable_norm(x) / steps.primal * eps**0.5),
            jnp.maximum(steps.norm * stable_norm(x), stable_norm(y) / steps.dual * eps**0.5),
        )
        errors = stable_norm(slope + pull), stable_norm(near - image)
        fractions = (safe_divide(e, f, e > 0) for e, f in zip(errors, floors, strict=True))
        return jnp.minimum(jnp.maximum(*fractions), 1)

    if problem.fenchel_gap is None:
        return at_x + at_image, jnp.full_like(at_x, jnp.inf), residuals()
    # `y` is a subgradient of `g` at `near`, which gives `g*(y)` without a formula for it.
    gap = problem.fenchel_gap(x, -pull) + (at_image - problem.g.value(near) - y @ (image - near))
    gap = jnp.maximum(gap, 0)
    rounding = eps * (jnp.abs(pull) @ jnp.abs(x) + jnp.abs(y) @ jnp.abs(image))
    floor = eps * steps.convexity * (x @ x)  # for a minimum of 0
    fraction = safe_divide(
        jnp.maximum(gap - rounding, 0), abs(at_x) + abs(at_image) + floor, gap > 0
    )
    return at_x + at_image, gap, when(jnp.isinf(gap), residuals, fraction)


def _first_steps(problem: Saddle) -> tuple[Steps, Array]:
    """Find the norm of `K` by the power method, and say whether `K` is linear."""
    problem = lax.stop_gradient(problem)

    def improve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v = safe_divide(carry[0], stable_norm(carry[0]))
        image = problem.operator(v)
        norm = stable_norm(image)
        back = problem.adjoint(safe_divide(image, norm))
        return back, norm, carry[2] & ~(jnp.abs(back @ v - norm) > precision(v) ** 0.25 * norm)

    zero = jnp.zeros((), problem.dtype)
    start = signed(problem.x0), zero, jnp.asarray(True)
    _, norm, linear = fori_loop(0, _POWER_STEPS, improve, start)
    norm = jnp.where(norm > 0, _MARGIN * norm, 1)
    convexity = zero if problem.convexity is None else problem.convexity(problem.x0)
    return Steps(safe_divide(1, convexity, 1 / norm), norm, convexity), linear


def _balanced(steps: Steps, pair: Pair, epoch: tuple[Array, Array]) -> Steps:
    """Move the steps toward the ratio of the distances gone (Applegate and others, 2021)."""
    primal, dual = stable_norm(pair.x - epoch[0]), stable_norm(pair.y - epoch[1])
    wanted = safe_divide(primal, dual * steps.norm * steps.primal, 1)
    factor = jnp.clip(jnp.sqrt(jnp.where(primal > 0, wanted, 1)), 1 / _REBALANCE, _REBALANCE)
    return lax.stop_gradient(steps._replace(primal=factor * steps.primal))

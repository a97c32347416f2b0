"""The proximal point method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.minimization.nonsmooth.kinked import Kinked, KinkedMethod
from jaxopt_lite.minimization.nonsmooth.prox.parameters import length
from jaxopt_lite.minimization.nonsmooth.proximal_steps import Descent, descend, optimality, planned
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.tracing.control import select

BLUR = 1e-6
"""A bound on a solution's error across a kink, as a fraction of `x`, in float64."""

_MAX_VARIABLES = 500


class State(NamedTuple):
    """A solve in flight."""

    progress: Progress
    descent: Descent
    pull: Array


@dataclass(frozen=True)
class BundleMethod(KinkedMethod):
    """A method that models `fun` by a dense bundle of cutting planes."""

    def check(self, request: Request) -> None:
        """Name the methods for more variables, which here are not the smooth ones."""
        super().check(request)
        if request.size > _MAX_VARIABLES:
            raise ValueError(
                f"`method` {self.name!r} holds a dense matrix and takes up to {_MAX_VARIABLES} "
                f"variables, not {request.size:,}: use 'proximal-gradient' or 'subgradient'."
            )


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class ProximalPoint(BundleMethod):
    """Steps to the minimum of `fun(x) + |x - last|^2 / (2 step)`: `"proximal-point"`.

    Each such problem has one solution, even where `fun` has kinks or a flat valley. It is solved
    on a model of cutting planes, refined until `fun` falls by a fraction of what the model
    predicts, which makes this a proximal bundle method. Pick it for an accurate minimum of a
    function written with `abs`, `max` or norms, in up to some dozen variables of like units.

    `success` means that subgradients close to `x` have a convex combination that is at most `tol`
    of their size. For a convex `fun`, that bounds its distance from the minimum.

    Attributes:
        step_size: The first proximal parameter. Later ones adapt to how well the model predicts.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> fun = lambda x, p: jnp.maximum(x**2, (x - p) ** 2)
        >>> kink = lambda p: jl.minimize(fun, 5.0, (p,), method="proximal-point").x
        >>> print(f"{kink(3.0):.3f} {jax.grad(kink)(3.0):.3f}")
        1.500 0.500

    References:
        R. T. Rockafellar, Monotone operators and the proximal point algorithm, SIAM Journal on
        Control and Optimization 14, 1976.
        R. Correa and C. Lemaréchal, Convergence of some algorithms for convex minimization,
        Mathematical Programming 62, 1993.
    """

    name: ClassVar[str] = "proximal-point"
    max_iterations: ClassVar[int] = 10_000  # convergence is linear
    steps_per_iteration: ClassVar[int] = 100

    step_size: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.step_size is not None:
            length("step_size", self.step_size)

    def trace_settings(self, request: Request, loss: Callable[..., Array], args: Any) -> Any:
        """Hand over the first step as data, so that it may be traced."""
        if self.step_size is None:
            return None
        return length("step_size", self.step_size).tree.astype(request.dtype)

    def init(self, problem: Kinked) -> State:
        """Make the start the first trial."""
        x = problem.request.start
        return State(Progress.start(x), Descent.blank(problem), jnp.zeros_like(x))

    def step(self, problem: Kinked, state: State, tol: Array) -> State:
        """Try the model's proximal step. It is an iteration if it is accepted."""
        nfev, no_ridge = state.progress.nfev, jnp.zeros_like(tol)
        descent, moved, finite = descend(problem, state.descent, nfev, no_ridge, problem.settings)
        descent = planned(problem, descent, no_ridge)
        measured, pull = optimality(problem, descent, no_ridge)
        center, failed = descent.center, (nfev == 0) & ~finite
        status = first_status(
            (failed, Status.NONFINITE),
            ((nfev == 0) & ~(descent.step > 0), Status.INVALID_INPUT),
            (measured <= tol, Status.CONVERGED),
            (problem.is_unbounded(center, descent.first_value - center.value), Status.UNBOUNDED),
            (descent.is_stalled, Status.STALLED),
        )
        value, measured = select(failed, (jnp.inf, jnp.inf), (center.value, measured))
        progress = Progress(center.x, value, measured, status, state.progress.nit + moved, nfev + 1)
        return State(progress, descent, pull)

    def solution(self, problem: Kinked, state: State) -> Solution:
        """Return the centre."""
        return problem.solution(state.progress, state.descent.reach, state.pull, BLUR)

"""Optax transformations as methods."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.method import SmoothMethod
from jaxopt_lite.steps.linesearch.rule import MAX_TRIALS
from jaxopt_lite.tracing.control import all_finite, when
from jaxopt_lite.tracing.program import Program, trace


class Optimizer(NamedTuple):
    """A transformation on flat vectors: `init(x)` and `update(gradient, state, x, value)`."""

    init: Program
    update: Program


class Stride(NamedTuple):
    """The transformation's state, its last update, and how often that has been halved."""

    state: Any
    update: Array
    halvings: Array


@dataclass(frozen=True)
class Transformation(SmoothMethod):
    """An optax transformation in this library's loop, which is what `method=optax.adam(...)` runs.

    Every update is taken and projected into the box. One that ends where the objective is not
    finite is halved.
    """

    name: ClassVar[str] = "optax"
    takes_bounds: ClassVar[bool] = True
    max_restarts: ClassVar[int] = 0  # the user's schedule is never reset

    optimizer: Any = field(compare=False)

    def trace_settings(self, request: Request, loss: Callable[..., Array], args: Any) -> Optimizer:
        """Trace the transformation."""
        return trace_optimizer(self.optimizer, request)

    def patience(self, nit: Array) -> Array:
        """Outlast a warm-up, or the swings of momentum."""
        return 200 + nit // 10

    def first_control(self, problem: Smooth) -> Stride:
        """Initialise the transformation."""
        x = problem.request.start
        return Stride(problem.settings.init(x), jnp.zeros_like(x), jnp.zeros((), jnp.int32))

    def accept(self, problem: Smooth, control: Stride, trial: Trial) -> tuple[Array, Stride]:
        """Accept any finite point."""
        halved = control._replace(update=control.update / 2, halvings=control.halvings + 1)
        return jnp.isfinite(trial.change.actual), halved

    def compute_step(self, iterate: Iterate, model: None, control: Stride) -> Step:
        """Ask for an update at a new point."""
        problem, point = iterate.problem, iterate.point

        def update() -> Stride:
            step, state = problem.settings.update(
                iterate.gradient, control.state, point.x, point.value
            )
            return Stride(state, step, jnp.zeros_like(control.halvings))

        stride = when(iterate.move.moved | iterate.move.restart, update, control)
        finite = all_finite(stride.update)
        trial = problem.request.project(point.x + jnp.where(finite, stride.update, 0))
        return Step(trial, stride, ~finite | (stride.halvings >= MAX_TRIALS))


def is_transformation(method: Any) -> bool:
    """Recognise an optax transformation, without the cost of importing optax."""
    return isinstance(method, tuple) and getattr(method, "_fields", None) == ("init", "update")


def trace_optimizer(optimizer: Any, request: Request) -> Optimizer:
    """Trace a transformation. It sees the user's pytree, so that masks and labels work."""
    import optax  # slow to import, and most solves do without it

    optimizer, layout, x0 = optax.with_extra_args_support(optimizer), request.layout, request.x0

    def value_fn(params: Any) -> Array:
        return request.objective(request.project(ravel(params, request.dtype)))

    def init(x: Array) -> Any:
        return jax.tree.map(_strongly_typed, optimizer.init(layout.unravel(x)))

    def update(gradient: Array, state: Any, x: Array, value: Array) -> tuple[Array, Any]:
        grad, params = layout.unravel(gradient), layout.unravel(x)
        step, after = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=value_fn
        )
        after = jax.tree.map(lambda new, old: _strongly_typed(new, old.dtype), after, state)
        return ravel(step, request.dtype), after

    first = trace("method", init, x0)
    return Optimizer(first, trace("method", update, x0, first.output, x0, request.objective.output))


def _strongly_typed(leaf: Any, dtype: Any = None) -> Array:
    leaf = jnp.asarray(leaf)
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return jax.lax.convert_element_type(leaf, dtype or leaf.dtype)

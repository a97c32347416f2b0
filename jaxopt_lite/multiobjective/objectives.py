"""A call with several objectives, checked: what every way of combining them starts from."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.interface.bounds import Box, make_box
from jaxopt_lite.interface.inputs import (
    as_arguments,
    as_array,
    is_traced,
    namespace,
    refuse_where,
    require_callable,
)
from jaxopt_lite.interface.layout import Layout, flatten_start
from jaxopt_lite.interface.status import Status
from jaxopt_lite.minimization.minimize import minimize
from jaxopt_lite.minimization.results import MinimizeResult
from jaxopt_lite.multiobjective.results import MultiobjectiveResult
from jaxopt_lite.tracing.control import full_precision
from jaxopt_lite.tracing.program import Program, trace

_OPTIONS = list(inspect.signature(minimize).parameters)[3:]  # those after `fun`, `x0` and `args`


@dataclass(frozen=True)
class Objectives:
    """The user's problem.

    Attributes:
        fun: Their function.
        args: Its further arguments, and those of the constraints.
        options: The keywords for `minimize`.
        start: The start, flat.
        layout: Its structure.
        count: The number of objectives.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    options: dict[str, Any]
    start: Any
    layout: Layout
    count: int = 0

    @classmethod
    def of(cls, fun: Any, x0: Any, args: Any, options: dict[str, Any]) -> "Objectives":
        """Check a call."""
        require_callable("fun", fun)
        if unknown := [key for key in options if key not in _OPTIONS]:
            raise TypeError(
                f"Unknown keyword `{unknown[0]}`: `minimize` has {', '.join(_OPTIONS)}."
            )
        for name in ("eq", "leq"):
            if options.get(name) is not None:
                require_callable(name, options[name])
        problem = cls(fun, as_arguments(args), options, *flatten_start("x0", x0))
        return replace(problem, count=problem._traced().output.size)

    @property
    def x0(self) -> Any:
        """The start, as the user's pytree."""
        return self.layout.unravel(self.start)

    def __call__(self, x: Any) -> tuple[Array, Any]:
        """Return the vector of objectives, and the auxiliary output."""
        output, aux = self.fun(x, *self.args), None
        if self.options.get("has_aux"):
            if type(output) not in (tuple, list) or len(output) != 2:
                raise TypeError("With `has_aux=True`, `fun` must `return objectives, aux`.")
            output, aux = output
        parts = list(output) if isinstance(output, tuple | list) else [output]
        if not all(np.isscalar(p) or getattr(p, "ndim", 2) <= 1 for p in parts) or not parts:
            raise ValueError("`fun` must return its objectives as a vector, or a list of numbers.")
        values = jnp.concatenate([jnp.atleast_1d(part) for part in parts])
        if jnp.iscomplexobj(values) or values.size == 0:
            raise ValueError("`fun` must return one or more real objectives.")
        return values.astype(self.start.dtype), aux

    def constraint(self, name: str, x: Any) -> Any:
        """Return the value of the user's `eq` or `leq`, or `None` if there is none."""
        if (function := self.options.get(name)) is None:
            return None
        if (values := function(x, *self.args)) is None:
            raise TypeError(f"`{name}` returned None: check its `return`.")
        return values

    def at_start(self) -> Array:
        """Return the objectives where a solve begins, as constants."""
        lower, upper = self.options.get("lower"), self.options.get("upper")
        box = make_box(lower, upper, self.layout, self.start.dtype)
        return _evaluate(self._traced(), self.start, box)

    def each(self, name: str, value: Any, *, infinite: bool = False) -> Any:
        """Convert a scalar or a vector to one number for each objective."""
        array = as_array(name, value)
        if array.shape not in ((), (self.count,)):
            raise ValueError(
                f"`{name}` has shape {array.shape} where `fun` returns {self.count} objectives: "
                "give a scalar, or one number for each."
            )
        xp = namespace(array)
        bad = ~xp.isfinite(array) & ~((array > 0) & infinite)
        remedy = "give a number, or inf for none" if infinite else "give finite values"
        refuse_where(bad, f"`{name}` is NaN or infinite for the objective at {{where}}: {remedy}.")
        return xp.broadcast_to(array, (self.count,)).astype(self.start.dtype)

    def weights(self, value: Any) -> Any:
        """Convert weights. Traced ones that are out of range become NaN."""
        weights = self.each("weights", value)
        refuse_where(weights < 0, "`weights` is negative at {where}: to maximise, negate `fun`.")
        refuse_where((weights == 0).all(), "`weights` are all zero: make one positive.")
        if not is_traced(weights):
            return weights
        return jnp.where((weights >= 0).all() & (weights > 0).any(), weights, jnp.nan)

    def minimize(self, combine: Callable[[Array], Array], **changes: Any) -> MinimizeResult:
        """Minimise a function of the objectives. The result's `aux` is what `self` returns."""

        def scalar(x: Any) -> tuple[Array, Any]:
            values, aux = self(x)
            return combine(values), (values, aux)

        bound: dict[str, Any] = {
            name: lambda x, name=name: self.constraint(name, x)
            for name in ("eq", "leq")
            if self.options.get(name) is not None
        }
        options: dict[str, Any] = self.options | bound | changes | {"has_aux": True}
        return minimize(scalar, self.x0, **options)

    def _traced(self) -> Program:
        return trace("fun", lambda x: self(self.layout.unravel(x))[0], self.start)


def reported(result: MinimizeResult, tradeoffs: Any, weights: Any = None) -> MultiobjectiveResult:
    """Make a result from that of `Objectives.minimize`, flagging `weights` that were invalid."""
    given = {field.name: getattr(result, field.name) for field in fields(result)}
    if is_traced(weights):
        invalid = jnp.isnan(weights).any()
        given["status"] = jnp.where(invalid, Status.INVALID_INPUT.value, result.status)
    given["fun"], given["aux"] = result.aux
    return MultiobjectiveResult(**given, scalarized=result.fun, tradeoffs=jnp.asarray(tradeoffs))


@jax.jit
@full_precision
def _evaluate(program: Program, x: Array, box: Box | None) -> Array:
    program, x, box = lax.stop_gradient((program, x, box))
    return program(x if box is None else box.move_inside(x))

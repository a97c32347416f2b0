"""`control`: optimal control of an ODE as a constrained minimization, by direct shooting."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.interface.bounds import filled
from jaxopt_lite.interface.inputs import (
    as_array,
    namespace,
    refuse_where,
    require_callable,
    require_choice,
    require_finite,
    solve_dtype,
)
from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.minimization.minimize import minimize
from jaxopt_lite.minimization.results import MinimizeResult
from jaxopt_lite.tracing.control import scan
from jaxopt_lite.tracing.program import trace

Field = Callable[[Array, Array], Array]

# A free final time stays above this fraction of its guess: at 0 no control has any effect.
_SHORTEST = 1e-3


def _euler(field: Field, t: Array, x: Array, h: Array) -> Array:
    return x + h * field(t, x)


def _rk4(field: Field, t: Array, x: Array, h: Array) -> Array:
    k1 = field(t, x)
    k2 = field(t + h / 2, x + h / 2 * k1)
    k3 = field(t + h / 2, x + h / 2 * k2)
    k4 = field(t + h, x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


_INTEGRATORS = {"euler": _euler, "rk4": _rk4}


class Trajectory(NamedTuple):
    """The times and states at the ends of the intervals, the start included, and the controls."""

    times: Array
    states: Array
    controls: Array


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """The arguments for `minimize`. `solve` passes them on.

    The variables are a dict: `"controls"`; `"time"` if the final time is free; and for multiple
    shooting `"states"`, at the end of each interval. `eq` returns a dict too, with `"continuity"`
    for multiple shooting and `"terminal"` if that was given.

    Attributes:
        trajectory: Returns the `Trajectory` of such variables.
    """

    fun: Callable[[Any], Array]
    x0: dict[str, Any]
    lower: dict[str, Any]
    upper: dict[str, Any]
    eq: Callable[[Any], Any] | None
    leq: Callable[[Any], Any] | None
    trajectory: Callable[[Any], Trajectory]

    def solve(self, **options: Any) -> MinimizeResult:
        """Call `minimize`. `options` are its further arguments, or a better `x0`."""
        names = ("fun", "x0", "lower", "upper", "eq", "leq")
        return minimize(**{name: getattr(self, name) for name in names} | options)


def control(
    dynamics: Callable[[Array, Array, Array], Any],
    state0: Any,
    controls: Any,
    final_time: Any,
    *,
    running_cost: Callable[[Array, Array, Array], Any] | None = None,
    terminal_cost: Callable[[Array, Array], Any] | None = None,
    terminal: Callable[[Array, Array], Any] | None = None,
    path: Callable[[Array, Array, Array], Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    free_time: bool = False,
    shooting: str = "multiple",
    integrator: str = "rk4",
    substeps: int = 1,
) -> ControlProblem:
    """Discretise the choice of a control `u(t)` for `x' = dynamics(t, x, u)`, from time 0.

    The control is constant on each of `len(controls)` equal intervals.

    Args:
        dynamics: Returns the derivative of the state.
        state0: The state at time 0: a number or an array.
        controls: A first guess, with a row for each interval.
        final_time: The end of the last interval, or a guess of it with `free_time`.
        running_cost: `running_cost(t, x, u)` is integrated over time.
        terminal_cost: `terminal_cost(t, x)` is added at the end. With neither cost, the final time
            is minimised.
        terminal: `terminal(t, x)` must be zero at the end.
        path: `path(t, x, u)` must be zero or less at the end of each interval.
        lower: A bound on the controls, which is broadcast to their shape.
        upper: Likewise.
        free_time: Whether the final time is a variable.
        shooting: "multiple" makes the states variables too, which suits unstable or long
            horizons. "single" integrates from the start, for a smaller problem.
        integrator: "rk4" or "euler".
        substeps: The integrator's steps in each interval.

    Examples:
        The least time to move a unit mass by 1 with a force of at most 1:

        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> problem = jl.control(
        ...     lambda t, x, u: jnp.stack([x[1], u]), [0.0, 0.0], jnp.zeros(4), 3.0,
        ...     terminal=lambda t, x: x - jnp.array([1.0, 0.0]), lower=-1, upper=1, free_time=True,
        ... )
        >>> print(f"{problem.solve().x['time']:.3f}")
        2.000

    References:
        H. G. Bock and K. J. Plitt, A multiple shooting algorithm for direct solution of optimal
        control problems, 1984.
    """
    require_callable("dynamics", dynamics)
    require_choice("shooting", shooting, ("single", "multiple"))
    require_choice("integrator", integrator, _INTEGRATORS)
    require_count("substeps", substeps)
    least_time = running_cost is None and terminal_cost is None
    if least_time and not free_time:
        raise ValueError(
            "There is nothing to minimise: give `running_cost` or `terminal_cost`, or "
            "`free_time=True` for the least time."
        )
    state0, controls, final_time = _checked_arrays(state0, controls, final_time)
    along, at_end = (final_time, state0, controls[0]), (final_time, state0)
    _check_functions(along, dynamics=dynamics, running_cost=running_cost, path=path)
    _check_functions(at_end, terminal_cost=terminal_cost, terminal=terminal)
    ode = _Ode(dynamics, running_cost, _INTEGRATORS[integrator], substeps)
    count, multiple = len(controls), shooting == "multiple"

    def shoot(variables: dict[str, Any]) -> tuple[Trajectory, Array, Array]:
        """Return the trajectory, the states that the intervals end in, and the running cost."""
        u, h = variables["controls"], variables.get("time", final_time) / count
        times = h * jnp.arange(count + 1, dtype=u.dtype)
        if multiple:
            states = jnp.concatenate([state0[None], variables["states"]])
            ends, costs = jax.vmap(ode.advance, (0, 0, 0, None))(times[:-1], states[:-1], u, h)
        else:

            def interval(x: Array, now: tuple[Array, Array]) -> tuple[Array, Any]:
                end, cost = ode.advance(now[0], x, now[1], h)
                return end, (end, cost)

            ends, costs = scan(interval, jnp.asarray(state0), (times[:-1], u))[1]
            states = jnp.concatenate([state0[None], ends])
        return Trajectory(times, states, u), ends, jnp.sum(costs)

    def fun(variables: dict[str, Any]) -> Array:
        if least_time:
            return variables["time"]
        (times, states, _), _, cost = shoot(variables)
        return cost if terminal_cost is None else cost + terminal_cost(times[-1], states[-1])

    def eq(variables: dict[str, Any]) -> dict[str, Any]:
        (times, states, _), ends, _ = shoot(variables)
        rows = {"continuity": ends - states[1:]} if multiple else {}
        return rows if terminal is None else rows | {"terminal": terminal(times[-1], states[-1])}

    def leq(variables: dict[str, Any]) -> Any:
        times, states, u = shoot(variables)[0]
        return path and jax.vmap(path)(times[1:], states[1:], u)

    x0 = {"controls": controls}
    lowers, uppers = (
        {"controls": _spread(name, bound, controls)}
        for name, bound in (("lower", lower), ("upper", upper))
    )
    if multiple:
        x0["states"] = namespace(state0).broadcast_to(state0, (count, *state0.shape))
    if free_time:
        x0["time"] = final_time
        lowers["time"] = _SHORTEST * final_time
    equalities = eq if multiple or terminal is not None else None
    return ControlProblem(
        fun, x0, lowers, uppers, equalities, path and leq, lambda variables: shoot(variables)[0]
    )


class _Ode(NamedTuple):
    """The dynamics, with the running cost as one more state."""

    dynamics: Callable[..., Any]
    running_cost: Callable[..., Any] | None
    integrator: Callable[..., Array]
    substeps: int

    def advance(self, start: Array, state: Array, u: Array, span: Array) -> tuple[Array, Array]:
        """Return the state after one interval, and the cost on the way."""

        def field(t: Array, joined: Array) -> Array:
            x = joined[1:].reshape(state.shape)
            rate = jnp.asarray(self.dynamics(t, x, u))
            if rate.shape != x.shape:
                raise ValueError(f"`dynamics` returns shape {rate.shape} for `state0`'s {x.shape}.")
            cost = jnp.asarray(0 if self.running_cost is None else self.running_cost(t, x, u))
            return jnp.concatenate([cost.ravel(), rate.ravel()]).astype(x.dtype)

        def substep(joined: Array, k: Any) -> tuple[Array, None]:
            h = span / self.substeps
            return self.integrator(field, start + k * h, joined, h), None

        joined = jnp.pad(state.ravel(), (1, 0))
        if self.substeps == 1:
            joined = substep(joined, 0)[0]
        else:
            joined = scan(substep, joined, jnp.arange(self.substeps, dtype=state.dtype))[0]
        return joined[1:].reshape(state.shape), joined[0]


def _check_functions(args: tuple[Any, ...], **functions: Any) -> None:
    """Try the user's functions here, where an error can name them, and not inside `minimize`."""
    for name, function in functions.items():
        if function is None:
            continue
        require_callable(name, function)
        try:
            output = trace(name, function, *args).output
        except TypeError as error:
            error.add_note(f"It is called as `{name}({', '.join('txu'[: len(args)])})`.")
            raise
        if name.endswith("cost") and (size := Layout.of(output).size) != 1:
            raise ValueError(f"`{name}` must return one number, not {size}: sum them.")


def _checked_arrays(state0: Any, controls: Any, final_time: Any) -> list[Any]:
    dtype = solve_dtype("controls", controls, state0)
    given = {"state0": state0, "controls": controls, "final_time": final_time}
    arrays = {name: as_array(name, value).astype(dtype) for name, value in given.items()}
    for name, array in arrays.items():
        require_finite(name, array)
    if arrays["controls"].ndim == 0 or arrays["controls"].size == 0:
        raise ValueError("`controls` needs a row for each interval, such as `jnp.zeros(50)`.")
    if arrays["final_time"].shape != ():
        raise ValueError("`final_time` must be one number; with `free_time=True` it is a guess.")
    refuse_where(arrays["final_time"] <= 0, "`final_time` must be positive.")
    return list(arrays.values())


def _spread(name: str, bound: Any, controls: Any) -> Any:
    if bound is None:
        return None
    bound = as_array(name, filled(bound, -np.inf if name == "lower" else np.inf))
    try:
        return namespace(bound).broadcast_to(bound, controls.shape)
    except ValueError as error:
        raise ValueError(
            f"`{name}` has shape {np.shape(bound)}, which does not broadcast to that of "
            f"`controls`, {controls.shape}."
        ) from error

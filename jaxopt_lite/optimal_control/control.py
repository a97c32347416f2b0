"""`control`: optimal control as a constrained minimization, by direct shooting."""

from collections.abc import Callable
from typing import Any

import jax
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
from jaxopt_lite.optimal_control.dynamics import INTEGRATORS, Continuous, Discrete
from jaxopt_lite.optimal_control.problem import ControlProblem
from jaxopt_lite.optimal_control.shooting import Shooting
from jaxopt_lite.tracing.program import trace

# A free final time stays above this fraction of its guess: at 0 no control has any effect.
_SHORTEST = 1e-3


def control(
    dynamics: Callable[[Array, Array, Array], Any],
    state0: Any,
    controls: Any,
    final_time: Any = None,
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
    discrete: bool = False,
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
        shooting: "multiple" makes the states variables too. It suits unstable dynamics, and takes
            time in proportion to the horizon. "single" integrates from the start, and is dense.
        integrator: "rk4" or "euler".
        substeps: The integrator's steps in each interval.
        discrete: Whether `dynamics(t, x, u)` returns the next state. The time `t` is then the
            number of the step, an integer; `running_cost` is summed; there is no `final_time`.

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
    require_choice("integrator", integrator, INTEGRATORS)
    require_count("substeps", substeps)
    _check_time(discrete, final_time, free_time, (integrator, substeps) != ("rk4", 1))
    if running_cost is None and terminal_cost is None and not free_time:
        least_time = "" if discrete else ", or `free_time=True` for the least time"
        raise ValueError(
            f"There is nothing to minimise: give `running_cost` or `terminal_cost`{least_time}."
        )
    state0, controls, final_time = _checked_arrays(state0, controls, 1 if discrete else final_time)
    time = np.int32(0) if discrete else final_time
    along, at_end = (time, state0, controls[0]), (time, state0)
    _check_functions(along, dynamics=dynamics, running_cost=running_cost, path=path)
    _check_functions(at_end, terminal_cost=terminal_cost, terminal=terminal)

    x0 = {"controls": controls}
    lowers, uppers = (
        {"controls": _spread(name, bound, controls)}
        for name, bound in (("lower", lower), ("upper", upper))
    )
    if shooting == "multiple":
        x0["states"] = namespace(state0).broadcast_to(state0, (len(controls), *state0.shape))
    if free_time:
        x0["time"] = final_time
        lowers["time"] = _SHORTEST * final_time
    scheme = Continuous(INTEGRATORS[integrator], substeps, len(controls))
    shot = Shooting(
        dynamics=dynamics,
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        terminal=terminal,
        path=path,
        scheme=Discrete() if discrete else scheme,
        state0=state0,
        final_time=final_time,
        layout=Layout.of(x0),
    )
    fun, eq, leq = shot.functions
    return ControlProblem(fun, x0, lowers, uppers, eq, leq, shot.trajectory)


def _check_time(discrete: bool, final_time: Any, free_time: bool, integrates: bool) -> None:
    if not discrete and final_time is None:
        raise TypeError(
            "`control` needs `final_time`, or `discrete=True` if `dynamics` returns the next state."
        )
    if discrete and (final_time is not None or free_time or integrates):
        raise ValueError(
            "With `discrete=True` the horizon is `len(controls)` steps of `dynamics`: leave out "
            "`final_time`, `free_time`, `integrator` and `substeps`."
        )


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
        if name in ("path", "terminal") and any(a.dtype == bool for a in jax.tree.leaves(output)):
            raise TypeError(f"`{name}` must return numbers: for `a <= b` or `a == b`, `a - b`.")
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

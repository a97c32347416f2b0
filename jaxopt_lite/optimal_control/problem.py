"""What `control` returns, and its warm start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import resolve
from jaxopt_lite.interface.inputs import as_array
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.interface.status import has_solution
from jaxopt_lite.minimization.constrained.sqp import SQP
from jaxopt_lite.minimization.minimize import minimize
from jaxopt_lite.minimization.results import MinimizeResult
from jaxopt_lite.optimal_control.shooting import Trajectory, Variables
from jaxopt_lite.tracing.control import all_finite, select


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
    x0: Variables
    lower: Variables
    upper: Variables
    eq: Callable[[Any], Any] | None
    leq: Callable[[Any], Any] | None
    trajectory: Callable[[Any], Trajectory]

    def solve(
        self, *, warm_start: MinimizeResult | None = None, shift: int = 1, **options: Any
    ) -> MinimizeResult:
        """Call `minimize`.

        Args:
            warm_start: The result of a like problem, as of the last step of model-predictive
                control. The solve starts from its variables and multipliers, and `method` is then
                `"sqp"` by default. A result without a solution gives way to the first guess.
            shift: The intervals that have passed since. The last interval is repeated.
            **options: Further arguments of `minimize`, or a better `x0` for some or all
                of the variables.
        """
        names = ("fun", "x0", "lower", "upper", "eq", "leq")
        options = {name: getattr(self, name) for name in names} | options
        if options["fun"] == self.fun:  # other functions may have other variables
            options["x0"] = _completed(options["x0"], self.x0)
        if warm_start is not None:
            options |= _warm_options(warm_start, shift, options)
        return minimize(**options)


def _completed(given: Any, guess: Variables) -> Variables:
    """Return the user's `x0`, with the first guess for the variables that it leaves out."""
    if not isinstance(given, Mapping):
        raise TypeError(f"`x0` must be a dict with some of the keys {list(guess)}.")
    if "states" in given and "states" in guess:
        shape, wanted = jnp.shape(as_array("x0", given["states"])), guess["states"].shape
        if shape != wanted and len(given.get("controls", guess["controls"])) == wanted[0]:
            raise ValueError(
                f"`x0['states']` has shape {shape}, not {wanted}: give the state at the end of "
                "each interval, without the first."
            )
    return {**guess, **given}


def _warm_options(last: Any, shift: int, options: dict[str, Any]) -> dict[str, Any]:
    """Return the `x0` and the `method` that go on from the `last` result."""
    require_count("shift", shift, least=0)
    if not isinstance(last, MinimizeResult):
        raise TypeError(
            "`warm_start` must be the whole result of an earlier `solve`. For variables, use `x0`."
        )
    shapes = [jax.tree.map(jnp.shape, x) for x in (last.x, options["x0"])]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"`warm_start.x` has shapes {shapes[0]}, but this problem's variables have "
            f"{shapes[1]}: give one result of a problem with the same horizon."
        )
    x0, multipliers = _shifted(last.x, last.multipliers, last.status, options["x0"], shift)
    method = options.get("method")
    if options["eq"] is None and options["leq"] is None:
        return {"x0": x0}
    if method is None or isinstance(method, str):
        method = resolve("minimize", method, "sqp")
    if isinstance(method, SQP) and method.multipliers is None:
        method = replace(method, multipliers=multipliers)
    return {"x0": x0, "method": method}


@jax.jit(static_argnames="shift")
def _shifted(x: Variables, multipliers: Any, status: Array, guess: Variables, shift: int) -> Any:
    def later(rows: Array) -> Array:
        skipped = min(shift, len(rows) - 1)
        return jnp.concatenate([rows[skipped:], jnp.repeat(rows[-1:], skipped, axis=0)])

    def by_interval(parts: Any) -> Any:
        once = ("time", "terminal")
        return parts and {name: v if name in once else later(v) for name, v in parts.items()}

    usable = has_solution(status) & all_finite(x)
    if multipliers is not None:
        eq, leq = by_interval(multipliers.eq), jax.tree.map(later, multipliers.leq)
        multipliers = jax.tree.map(
            lambda y: jnp.where(usable, y, 0), multipliers._replace(eq=eq, leq=leq)
        )
    x = jax.tree.map(lambda old, new: old.astype(new.dtype), by_interval(x), guess)
    return select(usable, x, guess), multipliers

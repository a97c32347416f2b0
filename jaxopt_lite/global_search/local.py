"""Local solves inside a global search, by any method of `minimize`."""

from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from jaxopt_lite.core.loop import Loop, Task
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.core.sensitivity import run_differentiably
from jaxopt_lite.global_search.problem import Landscape
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.minimization.smooth.transformation import Transformation, is_transformation
from jaxopt_lite.tracing.manual_axes import varying

# A simplex copes best with kinks, but is slow past this many variables.
_SIMPLEX_VARIABLES = 10


class Descent(NamedTuple):
    """Where a local solve ended, and how."""

    x: Array
    value: Array
    optimality: Array
    status: Array
    nfev: Array


def local_method(name: str, method: Any) -> MinimizeMethod:
    """Return the method of `minimize` that the setting `name` asks for."""
    try:
        chosen = (
            Transformation(method) if is_transformation(method) else resolve("minimize", method, "")
        )
    except (TypeError, ValueError) as error:
        raise type(error)(f"`{name}` must be a method of `minimize`. {error}") from None
    # The methods for constraints end beside a bound, where the derivative would miss it.
    if not chosen.takes_bounds or chosen.takes_constraints:
        raise ValueError(
            f"`{name}` must be a method for bounds alone, which {chosen.name!r} is not: use "
            "'l-bfgs-b', 'trust-exact' or 'nelder-mead'."
        )
    if getattr(chosen, "prox", None) is not None:
        raise ValueError(f"`{name}` has a `prox`, which the search would not see: add it to `fun`.")
    return chosen


def by_values(problem: Landscape) -> MinimizeMethod:
    """Return the local method for a function that is not to be differentiated."""
    name = "nelder-mead" if problem.dimension <= _SIMPLEX_VARIABLES else "powell"
    return resolve("minimize", name, "")


def descend(
    method: MinimizeMethod, problem: Landscape, start: Array, tol: Array, wanted: Array
) -> Descent:
    """Run a local solve. Under `vmap` these share a pool, which one not `wanted` leaves at once."""
    local = method.formulate(replace(problem.request, x0=start))
    if problem.settings is not None:
        local = replace(local, settings=problem.settings)  # type: ignore[type-var]
    validity = first_status((~wanted, Status.NONFINITE), (True, local.validate()))
    loop = Loop(method, method.default_maxiter(local), history=False)
    # Only `diff="unroll"` ever differentiates through here.
    outcome = run_differentiably(loop, "unroll", varying(Task(local, tol, validity)))
    x = problem.box.project(ravel(local.report(outcome.solution)["x"], problem.dtype))
    value = problem.evaluate(x[None])[0]
    return Descent(x, value, outcome.optimality, outcome.status, outcome.nfev + 1)

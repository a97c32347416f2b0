"""Goal attainment and minimax: the objectives are held under a level, which is minimised."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.minimize import minimize
from jaxopt_lite.multiobjective.objectives import Objectives, reported
from jaxopt_lite.multiobjective.results import MultiobjectiveResult


def goal_attainment(
    fun: Callable[..., Any], x0: Any, goals: Any, weights: Any, args: Any = (), **options: Any
) -> MultiobjectiveResult:
    """Minimise `level` such that `fun(x, *args) <= goals + level * weights`.

    It finds where the line from the goals along the weights meets the front, concave or not. The
    level is the result's `scalarized`, and is negative if the goals can be beaten.

    Args:
        fun: Returns the objectives, as a vector or a list.
        x0: The start, as any pytree.
        goals: One for each objective.
        weights: How much each goal may give way. Zero makes it a hard limit.
        args: Further arguments of `fun`, `eq` and `leq`.
        **options: The keywords of `minimize`. `method` has to take inequalities.

    Examples:
        >>> import jaxopt_lite as jl
        >>> fun = lambda x: [x**2, (x - 3) ** 2]
        >>> result = jl.multiobjective.goal_attainment(fun, 0.0, goals=[0, 2], weights=[1, 2])
        >>> print(f"{result.x:.2f} {result.scalarized:.2f}")
        1.00 1.00

    References:
        F. W. Gembicki and Y. Y. Haimes, Approach to performance and sensitivity multiobjective
        optimization: the goal attainment method, IEEE Transactions on Automatic Control 20, 1975.
    """
    problem = Objectives.of(fun, x0, args, options)
    return attain(problem, problem.each("goals", goals), problem.weights(weights))


def minimax(
    fun: Callable[..., Any], x0: Any, args: Any = (), **options: Any
) -> MultiobjectiveResult:
    """Minimise the largest of the objectives, which is the result's `scalarized`.

    It is goal attainment with equal goals and weights, so the kinks of the maximum do no harm.

    Args:
        fun: Returns the objectives, as a vector or a list.
        x0: The start, as any pytree.
        args: Further arguments of `fun`, `eq` and `leq`.
        **options: The keywords of `minimize`. `method` has to take inequalities.

    Examples:
        >>> import jaxopt_lite as jl
        >>> result = jl.multiobjective.minimax(lambda x: [x**2, (x - 3) ** 2], 0.0)
        >>> print(f"{result.x:.2f} {result.scalarized:.2f}")
        1.50 2.25

    References:
        V. F. Demyanov and V. N. Malozemov, Introduction to Minimax, Wiley, 1974.
    """
    return goal_attainment(fun, x0, 0.0, 1.0, args, **options)


def attain(
    problem: Objectives, goals: Any, weights: Any, tilt: Array | None = None
) -> MultiobjectiveResult:
    """Solve the goal attainment problem, with `tilt' objectives` added to the level."""
    options = problem.options

    def level(z: dict[str, Any]) -> tuple[Array, Any]:
        values, aux = problem(z["x"])
        return z["level"] + (0 if tilt is None else jnp.sum(tilt * (values - goals))), (values, aux)

    def leq(z: dict[str, Any]) -> dict[str, Any]:
        excess = problem(z["x"])[0] - goals - z["level"] * weights
        return {"goals": excess, "own": problem.constraint("leq", z["x"])}

    def eq(z: dict[str, Any]) -> Any:
        return problem.constraint("eq", z["x"])

    first = jnp.max(safe_divide(problem.at_start() - goals, jnp.asarray(weights), -jnp.inf))
    lifted: dict[str, Any] = {
        name: {"x": options[name]} for name in ("lower", "upper") if options.get(name) is not None
    }
    lifted |= {"eq": None if options.get("eq") is None else eq, "leq": leq, "has_aux": True}
    result = minimize(
        level, {"level": lax.stop_gradient(first), "x": problem.x0}, **options | lifted
    )

    assert result.multipliers is not None
    equal, rows, lower, upper = result.multipliers
    result = replace(
        result,
        x=result.x["x"],
        multipliers=type(result.multipliers)(equal, rows["own"], lower["x"], upper["x"]),
        history=result.history and result.history._replace(x=result.history.x["x"]),
    )
    return reported(result, rows["goals"] + (0 if tilt is None else tilt), weights)

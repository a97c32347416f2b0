"""Ways to make the objectives one that need no further variable."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.interface.inputs import namespace
from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.interface.status import Status
from jaxopt_lite.minimization.results import MinimizeResult
from jaxopt_lite.multiobjective.objectives import Objectives, reported
from jaxopt_lite.multiobjective.results import MultiobjectiveResult


def weighted_sum(
    fun: Callable[..., Any], x0: Any, weights: Any, args: Any = (), **options: Any
) -> MultiobjectiveResult:
    """Minimise `sum(weights * fun(x, *args))`.

    With positive weights the minimum is Pareto optimal. It is the cheapest way, but it reaches
    only the convex parts of a front.

    Args:
        fun: Returns the objectives, as a vector or a list.
        x0: The start, as any pytree.
        weights: One for each objective, zero or more.
        args: Further arguments of `fun`, `eq` and `leq`.
        **options: The keywords of `minimize`: bounds, constraints, `method` and the rest.

    Examples:
        >>> import jaxopt_lite as jl
        >>> result = jl.multiobjective.weighted_sum(lambda x: [x**2, (x - 2) ** 2], 0.0, [3, 1])
        >>> print(f"{result.x:.2f}", result.fun.round(2))
        0.50 [0.25 2.25]

    References:
        K. Miettinen, Nonlinear Multiobjective Optimization, Kluwer, 1999.
    """
    problem = Objectives.of(fun, x0, args, options)
    weights = problem.weights(weights)
    return reported(problem.minimize(lambda values: jnp.sum(weights * values)), weights, weights)


def weighted_powers(
    fun: Callable[..., Any],
    x0: Any,
    weights: Any,
    args: Any = (),
    *,
    power: float = 2,
    ideal: Any = None,
    **options: Any,
) -> MultiobjectiveResult:
    """Minimise `sum(weights * abs(fun(x, *args) - ideal) ** power)`.

    The higher the power, the deeper into a concave part of the front it reaches.

    Args:
        fun: Returns the objectives, as a vector or a list.
        x0: The start, as any pytree.
        weights: One for each objective, zero or more.
        args: Further arguments of `fun`, `eq` and `leq`.
        power: More than 1.
        ideal: Values that no objective can go below. By default each one's own minimum, found by
            a batch of solves; if one of them fails, the result has its status.
        **options: The keywords of `minimize`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> fun = lambda x: [x**2, (x - 3) ** 2]
        >>> print(f"{jl.multiobjective.weighted_powers(fun, 0.0, [8, 1], ideal=0.0).x:.2f}")
        1.00

    References:
        P. L. Yu, A class of solutions for group decision problems, Management Science 19, 1973.
    """
    require_between("power", power, 1, np.inf)
    problem = Objectives.of(fun, x0, args, options)
    weights = problem.weights(weights)
    alone = None if ideal is not None else sums(problem, np.eye(problem.count))
    ideal = problem.each("ideal", ideal) if alone is None else alone.fun

    def combine(values: Array) -> Array:
        return jnp.sum(weights * jnp.abs(values - ideal) ** power)

    result = problem.minimize(combine)
    if alone is not None:
        worst = alone.status.max()
        status = jnp.where(worst == Status.CONVERGED.value, result.status, worst)
        result = replace(result, status=status, success=status == Status.CONVERGED.value)
    return reported(result, jax.grad(combine)(result.aux[0]), weights)


def epsilon_constraint(
    fun: Callable[..., Any],
    x0: Any,
    limits: Any,
    args: Any = (),
    *,
    objective: int = 0,
    **options: Any,
) -> MultiobjectiveResult:
    """Minimise one objective, while the others stay within `limits`.

    Any point of any front solves such a problem. Limits that cannot be met give `INFEASIBLE`.

    Args:
        fun: Returns the objectives, as a vector or a list.
        x0: The start, as any pytree.
        limits: One for each of the other objectives in order, or one for every objective, of
            which the minimised one's has no effect. Infinity is no limit.
        args: Further arguments of `fun`, `eq` and `leq`.
        objective: The position of the one to minimise.
        **options: The keywords of `minimize`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> fun = lambda x: [x**2, (x - 3) ** 2]
        >>> result = jl.multiobjective.epsilon_constraint(fun, 0.0, limits=[1.0])
        >>> print(f"{result.x:.2f}", result.tradeoffs.round(2))
        2.00 [1. 2.]

    References:
        Y. Y. Haimes, L. S. Lasdon and D. A. Wismer, On a bicriterion formulation of the problems of
        integrated system identification and system optimization, IEEE Transactions on Systems,
        Man, and Cybernetics 1, 1971.
    """
    problem = Objectives.of(fun, x0, args, options)
    if not isinstance(objective, numbers.Integral) or not 0 <= objective < problem.count:
        raise ValueError(f"`objective` must be from 0 to {problem.count - 1}, not {objective!r}.")
    chosen, xp = np.arange(problem.count) == objective, namespace(limits)
    if xp.shape(xp.asarray(limits)) == (problem.count - 1,):
        limits = xp.insert(xp.asarray(limits), objective, 0)
    limits = problem.each("limits", limits, infinite=True)

    def leq(x: Any) -> dict[str, Any]:
        excess = problem(x)[0] - limits
        return {"limits": excess[np.flatnonzero(~chosen)], "own": problem.constraint("leq", x)}

    result = problem.minimize(lambda values: values[objective], leq=leq)
    assert result.multipliers is not None
    rows = result.multipliers.leq
    result = replace(result, multipliers=result.multipliers._replace(leq=rows["own"]))
    return reported(result, jnp.insert(rows["limits"], objective, 1))


def sums(problem: Objectives, weights: Any) -> MinimizeResult:
    """Minimise a weighted sum for each row of `weights`, in one batch."""

    def solve(row: Array) -> MinimizeResult:
        return problem.minimize(lambda values: jnp.sum(row * values), history=False)

    return jax.vmap(solve)(jnp.asarray(weights, problem.start.dtype))

"""How the optimum of a linear program responds to its data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.convex.data import real_array
from jaxopt_lite.convex.lp.forms import Program, checked
from jaxopt_lite.convex.problem import prepare
from jaxopt_lite.convex.qp import QP
from jaxopt_lite.convex.results import ConvexResult
from jaxopt_lite.convex.simplex import column_limits
from jaxopt_lite.convex.tableau import significant
from jaxopt_lite.tracing.control import full_precision


class Prices(NamedTuple):
    """The change of the optimum per unit of each limit."""

    b_ub: Array
    b_eq: Array
    lower: Array
    upper: Array


class Ranges(NamedTuple):
    """For each datum, a row `(least, greatest)`: the values for which the basis stays optimal."""

    c: Array
    b_ub: Array
    b_eq: Array


def shadow_prices(result: ConvexResult) -> Prices:
    """Return the slopes of the optimum in the limits. They are NaN if the solve failed.

    Examples:
        >>> import jaxopt_lite as jl
        >>> result = jl.linprog([-3], [[2]], [4])
        >>> print(f"{jl.lp.shadow_prices(result).b_ub[0]:.2f}")
        -1.50
    """
    eq, leq, lower, upper = result.multipliers
    solved = jnp.asarray(result.success)[..., None]
    return Prices(*(jnp.where(solved, slope, jnp.nan) for slope in (-leq, -eq, lower, -upper)))


def reduced_cost(result: ConvexResult, cost: Any, A_ub: Any = None, A_eq: Any = None) -> Array:
    """Return the slope of the optimum in a new variable. Adding it pays if that is negative.

    Args:
        result: The solution without it.
        cost: Its entry of `c`.
        A_ub: Its column of `A_ub`, by default zeros.
        A_eq: Its column of `A_eq`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> diet = jl.linprog([10, 7], [[-20, -20], [-15, -3], [-5, -10]], [-600, -150, -200])
        >>> print(f"{jl.lp.reduced_cost(diet, 12, [-30, -10, -10]):.3f}")
        0.125
    """
    prices, dtype = shadow_prices(result), result.x.dtype
    slope = jnp.where(result.success, real_array("cost", cost, dtype), jnp.nan)
    for name, given, price in (("A_ub", A_ub, prices.b_ub), ("A_eq", A_eq, prices.b_eq)):
        if given is not None:
            column = real_array(name, given, dtype)
            if column.shape != price.shape[-1:]:
                raise ValueError(
                    f"`{name}` has shape {column.shape}: give the new column, with an entry for "
                    f"each of the {price.shape[-1]} rows."
                )
            slope -= jnp.sum(price * jnp.broadcast_to(column, price.shape), axis=-1)
    return slope


def ranging(program: Program, result: ConvexResult | None = None) -> Ranges:
    """Return how far each cost or right-hand side can move alone before the basis must change.

    Within its range a cost leaves `x` as it is, and a right-hand side the shadow prices. The
    ranges are NaN if the program has no solution.

    Args:
        program: The program.
        result: Its solution by `method="simplex"`. By default it is solved here.

    Examples:
        >>> import jaxopt_lite as jl
        >>> program = jl.lp.Program([-100, -250], [[1, 1], [40, 120], [6, 12]], [40, 2400, 312])
        >>> print(*(f"{limit:.0f}" for limit in jl.lp.ranging(program).b_ub[1]))
        1600 2560
    """
    qp = checked(program)
    result = program.solve(method="simplex") if result is None else result
    rows = sum(len(A) for A in (qp.A_ub, qp.A_eq) if A is not None)
    if result.basis is None or result.basis.shape != (rows,) or result.x.shape != qp.q.shape:
        raise ValueError('`result` has no basis of `program`: solve it with `method="simplex"`.')
    return _ranges(qp, result.x, result.basis, result.success)


@jax.jit
@full_precision
def _ranges(qp: QP, x: Array, basis: Array, solved: Array) -> Ranges:
    problem = prepare(qp)
    form, (columns, rows, cost) = problem.form, problem.scaling
    (m, n), x, (low, high) = form.A.shape, x / columns, column_limits(form)
    matrix = jnp.concatenate([form.A, jnp.eye(m, dtype=x.dtype)], axis=1)
    rates = jnp.linalg.solve(matrix[:, basis], matrix)
    basic = jnp.zeros(n + m, bool).at[basis].set(True)
    values = jnp.concatenate([x, jnp.where(basic[n:], form.b[:m] - form.A @ x, 0)])

    # A right-hand side moves the basic values, which must stay within their bounds.
    room = (low - values)[basis], (high - values)[basis]
    limits = form.b[:m, None] + jax.vmap(lambda rate: _interval(rate, *room))(rates[:, n:].T)
    limits /= rows[:m, None]
    if qp.A_ub is not None and qp.b_ub is not None:
        # An infinite limit may come down as far as the row's value.
        absent = jnp.stack([qp.A_ub @ (x * columns), qp.b_ub], axis=1)
        limits = limits.at[form.equalities :].set(
            jnp.where(jnp.isinf(absent[:, 1:]), absent, limits[form.equalities :])
        )

    # A cost moves the reduced costs, which must keep each nonbasic column where it is.
    slopes = jnp.eye(n, n + m, dtype=x.dtype)
    slopes -= slopes[:, basis] @ rates
    reduced = form.q @ slopes
    least = jnp.where(~basic & (values < high), -reduced, -jnp.inf)
    most = jnp.where(~basic & (values > low), -reduced, jnp.inf)
    costs = form.q[:, None] + jax.vmap(lambda rate: _interval(rate, least, most))(slopes)
    ranges = costs / (cost * columns[:, None]), limits[form.equalities :], limits[: form.equalities]
    return Ranges(*(jnp.where(solved, part, jnp.nan) for part in ranges))


def _interval(rates: Array, least: Array, most: Array) -> Array:
    """Return the range of `t` with `least <= t * rates <= most`, which holds 0."""
    moving = significant(rates)
    ends = jnp.stack([least, most]) / jnp.where(moving, rates, 1)[None, :]
    below = jnp.max(jnp.where(moving, ends.min(axis=0), -jnp.inf), initial=-jnp.inf)
    above = jnp.min(jnp.where(moving, ends.max(axis=0), jnp.inf), initial=jnp.inf)
    return jnp.stack([jnp.minimum(below, 0), jnp.maximum(above, 0)])

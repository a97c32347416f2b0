"""Zero-sum games of two players."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxopt_lite.convex.data import real_array
from jaxopt_lite.convex.programs import linprog
from jaxopt_lite.interface.inputs import namespace, require_finite, solve_dtype


class Game(NamedTuple):
    """The value of a game to the row player, and an optimal mixed strategy of each player."""

    value: Array
    row: Array
    column: Array
    success: Array


def matrix_game(payoff: Any, **options: Any) -> Game:
    """Solve the game in which the column player pays `payoff[i, j]` to the row player.

    The row player's strategy maximises what it is sure to win. The multipliers of that linear
    program are the column player's strategy. `options` go to `linprog`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> game = jl.lp.matrix_game([[3, -1], [-2, 1]])
        >>> print(f"{7 * game.value:.2f} {7 * game.row[0]:.2f} {7 * game.column[0]:.2f}")
        1.00 3.00 2.00
    """
    payoff = real_array("payoff", payoff, solve_dtype("payoff", payoff))
    if payoff.ndim != 2 or payoff.size == 0:
        raise ValueError(f"`payoff` must be a matrix with entries, not of shape {payoff.shape}.")
    require_finite("payoff", payoff)
    (m, n), dtype = payoff.shape, payoff.dtype
    value = np.eye(m + 1, dtype=dtype)[m]  # the last variable, after the probabilities
    result = linprog(
        -value,
        A_ub=namespace(payoff).hstack([-payoff.T, np.ones((n, 1), dtype)]),
        b_ub=np.zeros(n, dtype),
        A_eq=1 - value[None],
        b_eq=np.ones(1, dtype),
        lower=np.where(value, -np.inf, 0),
        **options,
    )
    return Game(-result.fun, result.x[:m], result.multipliers.leq, result.success)

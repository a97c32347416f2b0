"""The exchange step, which the simplex method and complementary pivoting share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Tableau(NamedTuple):
    """A basis: raising column `nonbasic[j]` by 1 lowers column `basic[i]` by `rates[i, j]`."""

    rates: Array
    basic: Array
    nonbasic: Array

    def exchange(self, row: Array, column: Array) -> "Tableau":
        """Swap `basic[row]` with `nonbasic[column]`."""
        rates, (m, n) = self.rates, self.rates.shape
        pivot = jnp.where(rates[row, column] == 0, 1, rates[row, column])
        in_row, in_column = jnp.arange(m) == row, jnp.arange(n) == column
        new_row = jnp.where(in_column, 1, rates[row]) / pivot
        others = jnp.where(in_column[None, :], 0, rates) - jnp.outer(rates[:, column], new_row)
        return Tableau(
            jnp.where(in_row[:, None], new_row[None, :], others),
            jnp.where(in_row, self.nonbasic[column], self.basic),
            jnp.where(in_column, self.basic[row], self.nonbasic),
        )


def significant(rates: Array) -> Array:
    """Say which entries of a column are more than the rounding errors of earlier exchanges."""
    size = jnp.abs(rates)
    return size > jnp.finfo(rates.dtype).eps ** 0.7 * jnp.max(size, initial=0)

"""The Jacobian and the Hessian of a problem in stages, held as one small block for each.

Stage `k` has a control `u_k` and ends in a state `x_k+1`. All share the parameters `p`, such as a
free final time. The functions are of three kinds, each of one *local* vector:

    interval   of (x_k,   p, u_k)   a cost, and the rows  F(x_k, p, u_k) - x_k+1
    path       of (x_k+1, p, u_k)   rows
    terminal   of (x_N,   p)        a cost, and rows
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.linalg.cholesky import product


class Blocks(NamedTuple):
    """Something for each kind of function. The first two have an axis of stages."""

    interval: Any
    path: Any  # `None` without such rows
    terminal: Any

    def each(self, function: Callable[..., Any], *others: "Blocks") -> "Blocks":
        """Apply a function to every block, and to those of the `others` with it."""
        interval, path, terminal = zip(self, *others, strict=True)
        along = jax.vmap(function)
        rows = None if self.path is None else along(*path)
        return Blocks(along(*interval), rows, function(*terminal))


@dataclass(frozen=True, kw_only=True)
class Sizes:
    """Where the stages lie in the flat vectors.

    The variables are all controls, all states, and the parameters. The rows are those of the
    intervals, the terminal ones, and then each group of `path` rows for all stages.
    `bounds_states` says whether a state may have a bound.
    """

    stages: int
    states: int
    controls: int
    parameters: int
    terminal: int
    path: tuple[int, ...]
    bounds_states: bool = True

    @property
    def carried(self) -> int:
        """The length of `(x, p)`, which links a stage to the next."""
        return self.states + self.parameters

    def split(self, v: Array) -> tuple[Array, Array, Array]:
        """Return the controls and the states, a row for each stage, and the parameters."""
        n = self.stages
        u, x, p = jnp.split(v, [n * self.controls, n * (self.controls + self.states)])
        return u.reshape(n, self.controls), x.reshape(n, self.states), p

    def join(self, u: Array, x: Array, p: Array) -> Array:
        """Undo `split`."""
        return jnp.concatenate([u.ravel(), x.ravel(), p])

    def split_rows(self, y: Array) -> Blocks:
        """Return the rows of each function."""
        n = self.stages
        lengths = [n * self.states, self.terminal, *(n * width for width in self.path)]
        interval, terminal, *groups = jnp.split(y, list(accumulate(lengths))[:-1])
        path = jnp.concatenate([rows.reshape(n, -1) for rows in groups], 1) if groups else None
        return Blocks(interval.reshape(n, self.states), path, terminal)

    def join_rows(self, rows: Blocks) -> Array:
        """Undo `split_rows`."""
        groups = jnp.split(rows.path, list(accumulate(self.path))[:-1], 1) if self.path else []
        return jnp.concatenate([part.ravel() for part in (rows.interval, rows.terminal, *groups)])

    def gather(self, v: Array) -> Blocks:
        """Return the local vectors. `x_0` is no variable, and reads 0."""
        u, x, p = self.split(v)
        rest = jnp.concatenate([jnp.broadcast_to(p[None, :], (self.stages, p.size)), u], 1)
        before = jnp.concatenate([jnp.pad(x[:-1], ((1, 0), (0, 0))), rest], 1)
        after = jnp.concatenate([x, rest], 1) if self.path else None
        return Blocks(before, after, jnp.concatenate([x[-1], p]))

    def scatter(self, local: Blocks, x: Array | float = 0) -> Array:
        """Return the transpose of `gather`, with `x` added to the states."""
        n, m = self.states, self.carried
        x += jnp.concatenate([local.interval[1:, :n], local.terminal[None, :n]])
        rest = local.interval[:, n:]
        if local.path is not None:
            x, rest = x + local.path[:, :n], rest + local.path[:, n:]
        return self.join(rest[:, m - n :], x, rest[:, : m - n].sum(0) + local.terminal[n:])


@register_dataclass
@dataclass(frozen=True)
class Jacobian:
    """The derivative of the rows: `blocks` in the local vectors, and `link` in `x_k+1`."""

    blocks: Blocks
    sizes: Sizes = field(metadata={"static": True})
    link: int = field(default=-1, metadata={"static": True})

    def times(self, v: Array) -> Array:
        """Return `J v`."""
        rows = self.blocks.each(product, self.sizes.gather(v))
        linked = rows.interval + self.link * self.sizes.split(v)[1]
        return self.sizes.join_rows(rows._replace(interval=linked))

    def transposed_times(self, y: Array) -> Array:
        """Return `J'y`."""
        rows = self.sizes.split_rows(y)
        local = self.blocks.each(lambda block, y: product(block.T, y), rows)
        return self.sizes.scatter(local, self.link * rows.interval)

    def __abs__(self) -> "Jacobian":
        return replace(self, blocks=jax.tree.map(jnp.abs, self.blocks), link=1)

    def squared(self) -> "Jacobian":
        """Square each entry."""
        return replace(self, blocks=jax.tree.map(jnp.square, self.blocks), link=1)


@register_dataclass
@dataclass(frozen=True)
class Hessian:
    """A sum of symmetric `blocks`, each in a local vector."""

    blocks: Blocks
    sizes: Sizes = field(metadata={"static": True})

    def times(self, v: Array) -> Array:
        """Return `H v`."""
        return self.sizes.scatter(self.blocks.each(product, self.sizes.gather(v)))

    def diagonal(self) -> Array:
        """Return the diagonal."""

        def of(block: Array) -> Array:
            return jnp.sum(block * jnp.eye(len(block), dtype=block.dtype), axis=1)

        return self.sizes.scatter(self.blocks.each(of))

    def __abs__(self) -> "Hessian":
        return replace(self, blocks=jax.tree.map(jnp.abs, self.blocks))


def blank(sizes: Sizes, dtype: Any) -> tuple[Jacobian, Hessian]:
    """Return matrices whose blocks are zero."""
    n, m, local = sizes.stages, sizes.carried, sizes.carried + sizes.controls

    def zeros(interval: int, path: int, terminal: int) -> Blocks:
        rows = jnp.zeros((n, path, local), dtype) if sizes.path else None
        return Blocks(jnp.zeros((n, interval, local), dtype), rows, jnp.zeros((terminal, m), dtype))

    jacobian = Jacobian(zeros(sizes.states, sum(sizes.path), sizes.terminal), sizes)
    return jacobian, Hessian(zeros(local, local, m), sizes)

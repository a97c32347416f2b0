"""Sparse Jacobians and Hessians, from one pass of automatic differentiation for each colour."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.derivatives import pattern as patterns
from jaxopt_lite.derivatives.automatic import Function, gradient, traced_at
from jaxopt_lite.derivatives.coloring import color_columns
from jaxopt_lite.interface.inputs import as_arguments, is_traced, require_callable
from jaxopt_lite.interface.layout import Layout, flatten_start, ravel


@register_dataclass
@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A matrix as a list of entries, sorted by row. It is a pytree.

    Attributes:
        data: The entries.
        rows: The row of each.
        columns: The column of each.
        shape: The numbers of rows and of columns.
        passes: How many products with the matrix it took to compute.
    """

    data: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = field(metadata={"static": True})
    passes: int = field(metadata={"static": True})

    def todense(self) -> Array:
        """Return the matrix with its zeros."""
        return jnp.zeros(self.shape, self.data.dtype).at[self.rows, self.columns].set(self.data)

    def __matmul__(self, vector: Any) -> Array:
        vector = jnp.asarray(vector)
        if vector.shape != self.shape[1:]:
            raise ValueError(f"Expected a vector of length {self.shape[1]}, not {vector.shape}.")
        return jax.ops.segment_sum(self.data * vector[self.columns], self.rows, self.shape[0])


def sparse_jacobian(
    fun: Function, x: Any, args: Any = (), *, pattern: Any = None
) -> Callable[..., SparseMatrix]:
    """Return `(x, *args) -> ` the Jacobian of `fun` as a `SparseMatrix`, over flattened pytrees.

    Columns that share no row are computed together in forward mode, or rows that share no
    column in reverse mode, whichever takes fewer passes. Call this once, outside `jit`; what it
    returns composes with every transformation.

    Args:
        fun: The function.
        x: An example of its variables.
        args: An example of its further arguments.
        pattern: A dense or SciPy sparse matrix that marks the entries. By default they are
            detected, at the price of a pass for each variable. Detection covers both sides of a
            `where`, but follows indices, sorts, `cond`s and loops only as they go at the example.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> x = jnp.arange(1000.0)
        >>> matrix = jl.derivatives.sparse_jacobian(lambda x: jnp.diff(x) ** 2, x)(x)
        >>> print(matrix.shape, matrix.data.size, matrix.passes)
        (999, 1000) 1998 2
    """
    require_callable("fun", fun)
    return _compressed(fun, x, as_arguments(args), pattern, symmetric=False)


def sparse_hessian(
    fun: Function, x: Any, args: Any = (), *, pattern: Any = None
) -> Callable[..., SparseMatrix]:
    """Return `(x, *args) -> ` the Hessian of a scalar `fun`; see `sparse_jacobian`.

    Symmetry saves passes: a dense row and column cost one. `pattern` may be a triangle. Give
    it if `fun` holds a `while_loop`, through which detection finds a full Hessian.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> x = jnp.ones(1000)
        >>> print(jl.derivatives.sparse_hessian(lambda x: x[0] * jnp.sum(x**2), x)(x).passes)
        2
    """
    return _compressed(gradient(fun), x, as_arguments(args), pattern, symmetric=True)


def _compressed(
    fun: Function, x: Any, args: tuple[Any, ...], pattern: Any, symmetric: bool
) -> Callable[..., SparseMatrix]:
    program, point = traced_at(fun, x, args)
    layout, code = Layout.of(point), program.code
    shape = (Layout.of(program.output).size, layout.size)
    if pattern is not None:
        rows, columns = patterns.given(pattern, shape)
    elif is_traced(point, program):
        raise TypeError("`x` or `args` is traced: prepare outside `jit`, or give `pattern`.")
    else:
        found = patterns.detect(*_products(fun, x, args, code.forward))
        rows, columns = found if code.forward else found[::-1]
    if symmetric:
        rows, columns = np.r_[rows, columns], np.r_[columns, rows]
    rows, columns = np.divmod(np.unique(rows.astype(np.int64) * shape[1] + columns), shape[1])

    options = {}
    if code.forward or symmetric:
        options[code.forward] = color_columns(rows, columns, shape, symmetric)
    if not symmetric and (code.reverse or not code.forward):
        options[False] = color_columns(columns, rows, shape[::-1])
    forward, colors = min(options.items(), key=lambda option: option[1].max())
    by_column = colors[columns] <= colors[rows] if symmetric else forward
    seeded, read = np.where(by_column, columns, rows), np.where(by_column, rows, columns)
    passes = int(colors.max()) + 1

    def evaluate(x: Any, *args: Any) -> SparseMatrix:
        if flatten_start("x", x)[1] != layout:
            raise ValueError("`x` must have the structure and shapes of the example.")
        product, like = _products(fun, x, args, forward)
        seeds = jax.nn.one_hot(colors, passes, dtype=like.dtype, axis=0)
        data = jax.vmap(product)(seeds)[colors[seeded], read]
        return SparseMatrix(data, jnp.asarray(rows), jnp.asarray(columns), shape, passes)

    return evaluate


def _products(
    fun: Function, x: Any, args: tuple[Any, ...], forward: bool
) -> tuple[Callable[[Array], Array], Array]:
    """Return the product with the Jacobian or its transpose, and a vector that it takes."""
    program, point = traced_at(fun, x, args)
    flat, layout = flatten_start("x", point)

    def values(z: Array) -> Array:
        return jnp.asarray(ravel(program(layout.unravel(z)), flat.dtype))

    if forward:
        return jax.linearize(values, jnp.asarray(flat))[1], flat
    value, pull_back = jax.vjp(values, jnp.asarray(flat))
    return lambda v: pull_back(v)[0], value

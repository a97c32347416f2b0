"""The box to search and the key to search it with, checked."""

from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.interface.bounds import Box, make_box
from jaxopt_lite.interface.inputs import as_arrays, is_traced, refuse_where, solve_dtype
from jaxopt_lite.interface.layout import Layout

_FINITE = "give each variable a finite range, or use `minimize` for a local solve."


def make_domain(lower: Any, upper: Any, *data: Any) -> tuple[Box, Layout]:
    """Check finite bounds, and read the structure of the variables off them.

    The dtype is that of the bounds or, for Python numbers and integers, that of `data`.
    """
    for name, bound in (("lower", lower), ("upper", upper)):
        if any(leaf is None for leaf in jax.tree.leaves(bound, is_leaf=lambda b: b is None)):
            raise ValueError(f"`{name}` is or holds None: {_FINITE}")
        solve_dtype(name, bound)
    ends = as_arrays("lower", lower), as_arrays("upper", upper)
    layout = _layout(*ends)
    if layout.size == 0:
        raise ValueError(f"`lower` and `upper` are empty: {_FINITE}")
    dtype = solve_dtype("lower", (lower, upper), *data)
    for name, end in zip(("lower", "upper"), ends, strict=True):
        for leaf in jax.tree.leaves(end):
            if not is_traced(leaf):
                refuse_where(
                    ~(np.abs(leaf) <= np.finfo(dtype).max),
                    f"`{name}` is not finite in {dtype} at {{where}}: {_FINITE}",
                )
    box = make_box(*ends, layout, dtype, "lower")
    assert box is not None
    return box, layout


def free_axes(box: Box) -> tuple[int, ...]:
    """Return the variables that are not known to be fixed; one at least."""
    if is_traced(box):
        return tuple(range(len(box.lower)))
    return tuple(np.flatnonzero(box.lower < box.upper).tolist()) or (0,)


def from_unit(box: Box, unit: Array) -> Array:
    """Map rows in the unit cube into the box. Faces land exactly, and no width can overflow."""
    rows = Box(box.lower[None], box.upper[None])
    return rows.project((1 - unit) * rows.lower + unit * rows.upper)


def as_key(key: Any) -> Array:
    """Return one typed key, from a typed or a legacy one."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim > 0:
        with suppress(TypeError):  # of the wrong length, which is refused below
            key = jax.random.wrap_key_data(jnp.asarray(key))
    if not (isinstance(key, Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"`key` must be a JAX key, such as `jax.random.key(0)`, not {key!r}.")
    if key.shape != ():
        raise ValueError(
            f"`key` holds keys of shape {key.shape}: pass one, and use `jax.vmap` for several."
        )
    return key


def _layout(lower: Any, upper: Any) -> Layout:
    """Return the structure of the bounds, either of which may have scalars for arrays."""
    below, above = Layout.of(lower), Layout.of(upper)
    if below.treedef == above.treedef:
        shapes = list(zip(below.shapes, above.shapes, strict=True))
        if all(a == b or () in (a, b) for a, b in shapes):
            return Layout(below.treedef, tuple(a or b for a, b in shapes))
    elif getattr(lower, "shape", None) == ():
        return above
    elif getattr(upper, "shape", None) == ():
        return below
    raise ValueError(
        f"`lower` has shapes {jax.tree.map(np.shape, lower)} and `upper` has "
        f"{jax.tree.map(np.shape, upper)}: make them alike, or one of them a scalar."
    )

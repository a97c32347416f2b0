"""Between a user's pytree and a method's flat vector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxopt_lite.interface.inputs import (
    as_array,
    is_number_list,
    namespace,
    solve_dtype,
    warn_if_unresolved,
)
from jaxopt_lite.interface.modules import sealed


@dataclass(frozen=True)
class Layout:
    """The structure and shapes of a pytree of arrays. It is hashable, to be a static field."""

    treedef: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        """Describe a pytree of arrays, or of their shapes."""
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(tuple(leaf.shape) for leaf in leaves))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    def unravel(self, flat: Any) -> Any:
        """Split the last axis of `flat` into the pytree."""
        edges = accumulate(map(math.prod, self.shapes), initial=0)
        return self.treedef.unflatten(
            flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            for (start, stop), shape in zip(pairwise(edges), self.shapes, strict=True)
        )


def ravel(tree: Any, dtype: Any) -> Any:
    """Join the leaves of a pytree into one vector: in NumPy, unless one of them is traced."""
    xp = namespace(tree)
    parts = [xp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts or [np.zeros(0, dtype)])


def pair_children(name: str, given: Any, node: Any, owner: str) -> list[tuple[Any, Any]]:
    """Pair the children of the argument `name` with those of `node`, a part of `owner`.

    A dict may leave keys out, which get `None`. A list may stand for a tuple.
    """
    if isinstance(given, Mapping) and isinstance(node, Mapping):
        if unknown := [key for key in given if key not in node]:
            raise ValueError(f"`{name}` names {unknown}, but {owner} has only {list(node)}.")
        paths = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
        return [(given.get(path[0].key), child) for path, child in paths]
    (parts, found), (children, structure) = children_of(given), children_of(node)
    sequences = type(given) in (list, tuple) and isinstance(node, list | tuple)
    if found != structure and not (sequences and len(parts) == len(children)):
        kind = "list" if is_number_list(given) else type(given).__name__
        raise ValueError(
            f"`{name}` is a {kind} that does not match {owner}: give a scalar, or the "
            f"structure of {owner}, {jax.tree.structure(node)}."
        )
    return list(zip(parts, children, strict=True))


def children_of(node: Any) -> tuple[list[Any], PyTreeDef]:
    """Flatten one level of a pytree."""
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def flatten_start(name: str, start: Any, *data: Any) -> tuple[Any, Layout]:
    """Check a starting point, and return it as a vector with its layout.

    The vector has the dtype of the solve: the start's own, or for Python numbers and integers
    that of `data`.
    """

    def convert(node: Any) -> Any:
        if callable(node):
            return jax.tree.map(partial(as_array, name), sealed(name, node))
        return as_array(name, node)

    tree = jax.tree.map(convert, start, is_leaf=lambda node: callable(node) or is_number_list(node))
    layout = Layout.of(tree)
    if layout.size == 0:
        raise ValueError(f"`{name}` is empty: give a starting value for each variable.")
    dtype = solve_dtype(name, start, *data)
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray) and np.abs(leaf).max(initial=0) > np.finfo(dtype).max:
            warn_if_unresolved(name, leaf, dtype)
    return ravel(tree, dtype), layout

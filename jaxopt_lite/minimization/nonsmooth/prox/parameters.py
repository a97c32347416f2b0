"""The weights, centres and radii of terms: checked once, and then spread over a pytree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.interface.inputs import as_arrays, namespace, refuse_where
from jaxopt_lite.interface.layout import children_of, pair_children

_RULES: dict[str, Callable[[Any], Any]] = {
    "a number": lambda value: value == value,
    "finite": lambda value: abs(value) < np.inf,
    "finite, and zero or more": lambda value: (value >= 0) & (value < np.inf),
    "finite and positive": lambda value: (value > 0) & (value < np.inf),
}


class Parameter(NamedTuple):
    """A named pytree of arrays. `valid` is traced if they are; otherwise it is true."""

    name: str
    tree: Any
    valid: Any

    def like(self, x: Any, missing: float = 0.0) -> Any:
        """Give the parameter the structure, shapes and dtypes of `x`.

        As with bounds, it may be a prefix of `x`, and a dict may name only some keys.
        """

        def spread(part: Any, node: Any) -> Any:
            if not jax.tree.leaves(node):  # such as a module's activation function
                return node
            if type(node) in (list, tuple) and getattr(part, "shape", None) == (len(node),):
                part = type(node)(part)  # a number for each part, which was read as a vector
            if hasattr(part, "shape"):
                return jax.tree.map(lambda leaf: self._broadcast(part, leaf), node)
            pairs = pair_children(self.name, part, node, "the variable")
            return children_of(node)[1].unflatten(
                spread(np.asarray(missing) if own is None else own, child) for own, child in pairs
            )

        return spread(self.tree, x)

    def scalar(self, x: Any) -> Array:
        """Return the one number, in the dtype of `x`."""
        return jnp.asarray(self.tree, jax.tree.leaves(x)[0].dtype)

    def _broadcast(self, part: Any, leaf: Array) -> Array:
        pairs = zip(part.shape[::-1], leaf.shape[::-1], strict=False)
        if part.ndim > leaf.ndim or any(own not in (1, other) for own, other in pairs):
            raise ValueError(
                f"`{self.name}` has shape {part.shape} where the variables have {leaf.shape}: give "
                "a scalar, or one number for each entry."
            )
        return jnp.broadcast_to(jnp.asarray(part, leaf.dtype), leaf.shape)


def parameter(name: str, value: Any, rule: str = "finite", *, scalar: bool = False) -> Parameter:
    """Convert a parameter, and refuse concrete entries that break `rule`."""
    tree = as_arrays(name, jax.tree.map(_without_settings, value, is_leaf=callable))
    leaves, valid = jax.tree.leaves(tree), True
    if not leaves or any(np.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError(f"`{name}` must hold real numbers, not {value!r}.")
    if scalar and getattr(tree, "shape", None) != ():
        raise ValueError(f"`{name}` must be one number, not shape {jax.tree.map(np.shape, tree)}.")
    for leaf in leaves:
        good = _RULES[rule](leaf)
        refuse_where(~good, f"`{name}` must be {rule}, and is not at {{where}}.")
        valid = namespace(good).all(good) & valid
    return Parameter(name, tree, valid)


def weights(name: str, value: Any, *, scalar: bool = False) -> Parameter:
    """Convert a parameter that may not be negative."""
    return parameter(name, value, "finite, and zero or more", scalar=scalar)


def length(name: str, value: Any) -> Parameter:
    """Convert one positive number."""
    return parameter(name, value, "finite and positive", scalar=True)


def total(function: Callable[..., Array], *trees: Any) -> Array:
    """Sum `function` over all the entries of matching pytrees."""
    first, *rest = (jnp.sum(leaf) for leaf in jax.tree.leaves(jax.tree.map(function, *trees)))
    return sum(rest, first)


def _without_settings(node: Any) -> Any:
    """Drop a module's functions and strings. Its integers may be weights, so they stay."""
    if not callable(node):
        return node
    return jax.tree.map(lambda a: None if callable(a) or isinstance(a, str) else a, node)

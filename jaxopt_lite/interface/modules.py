"""Callable pytrees, such as the modules of Equinox and Flax, as variables.

Some of their leaves are settings: an activation function, a flag, a size. Sealing puts each in a
pytree node without leaves that acts as the setting does. The rest of the library, and `jit`, then
see only the variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import register_static


@register_static
@dataclass(frozen=True)
class _Function:
    function: Callable[..., Any]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)


@register_static
class _Integer(int):
    pass


@register_static
class _Flag(int):  # `bool` cannot be subclassed
    pass


@register_static
class _Text(str):
    pass


_SEALS: dict[type, type] = {int: _Integer, bool: _Flag, str: _Text}
_OPENERS: dict[type, Callable[[Any], Any]] = {
    _Function: lambda node: node.function,
    **{seal: kind for kind, seal in _SEALS.items()},
}


def sealed(name: str, module: Any) -> Any:
    """Seal the leaves of a module that are no variables. `name` is the user's argument."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(module) if hasattr(leaf, "dtype")]
    if any(jnp.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes):
        raise TypeError(
            f"`{name}` holds a random key, which is no variable. Pass only the parameters, from "
            "`nnx.split(module, nnx.Param, ...)` or `eqx.partition`, and merge in your function."
        )

    def seal(leaf: Any) -> Any:
        if callable(leaf):
            return _Function(leaf)
        # Among plain numbers alone, as in `Line(slope=1, offset=0)`, an integer is a start.
        is_setting = type(leaf) in _SEALS and (dtypes or type(leaf) is not int)
        return _SEALS[type(leaf)](leaf) if is_setting else leaf

    return jax.tree.map(seal, module)


def has_sealed(tree: Any) -> bool:
    """Say whether a pytree holds a sealed setting."""
    return any(map(_is_sealed, jax.tree.leaves(tree, is_leaf=_is_sealed)))


def unsealed(tree: Any) -> Any:
    """Put the settings themselves back."""
    return jax.tree.map(
        lambda leaf: _OPENERS[type(leaf)](leaf) if _is_sealed(leaf) else leaf,
        tree,
        is_leaf=_is_sealed,
    )


def _is_sealed(node: Any) -> bool:
    return type(node) in _OPENERS

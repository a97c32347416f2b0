"""`results.at[index].set(others)`: some problems of a batch, replaced in a copy."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.interface.inputs import is_traced, namespace

Results = TypeVar("Results")


def checked_index(index: Any, batch: tuple[int, ...]) -> tuple[Any, ...]:
    """Return an index as a tuple that reaches only the batch axes of a leaf."""
    parts = index if isinstance(index, tuple) else (index,)
    if any(part is Ellipsis for part in parts):
        raise TypeError("The index of a result cannot hold `...`: write `:` for each axis.")
    parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
    if not is_traced(parts):
        np.broadcast_to(0, batch)[parts]  # JAX would clip an index out of range
    return parts


@dataclass(frozen=True)
class Indexer(Generic[Results]):
    """What `results.at` is."""

    results: Any

    def __getitem__(self, index: Any) -> "Selection[Results]":
        return Selection(self.results, checked_index(index, np.shape(self.results.status)))


@dataclass(frozen=True)
class Selection(Generic[Results]):
    """Some problems of a batch."""

    results: Any
    index: tuple[Any, ...]

    def set(self, others: Any) -> Results:
        """Return a copy of the batch with `others` in these places, in the batch's dtypes."""
        results = self.results
        if not isinstance(others, type(results)):
            raise TypeError(
                f"`others` must be a {type(results).__name__}, as the batch is, not a "
                f"{type(others).__name__}: return the whole result from the second solve."
            )
        batch, given = np.shape(results.status), np.shape(others.status)
        is_mask = len(self.index) == 1 and getattr(self.index[0], "dtype", None) == np.bool_
        is_aligned = is_mask and given in (batch, ())
        if not is_aligned:
            self._require_shape(batch, given)

        def merge(name: str, old: Any, new: Any) -> Any:
            if old is None or new is None:
                return None
            if name == "history":  # a second solve often has another `maxiter`
                length = max(old.shape[len(batch)], new.shape[len(given)])
                old, new = _padded(old, len(batch), length), _padded(new, len(given), length)
            if old.shape[len(batch) :] != new.shape[len(given) :]:
                raise ValueError(
                    f"`others.{name}` has the shape {new.shape[len(given) :]} for each problem, "
                    f"and the batch has {old.shape[len(batch) :]}: solve for the same variables, "
                    "on data of the same size."
                )
            return self._replaced(old, new, is_aligned)

        merged: dict[str, Any] = {}
        for name in (field.name for field in fields(results) if not field.metadata.get("static")):
            old, new = getattr(results, name), getattr(others, name)
            if old is None or new is None:
                merged[name] = None
                continue
            structures = [jax.tree.structure(tree, is_leaf=_is_none) for tree in (old, new)]
            if structures[0] != structures[1]:  # type: ignore[operator]
                raise ValueError(
                    f"`others.{name}` is a {structures[1]}, and the batch has a {structures[0]}: "
                    "solve for the same variables. To hold one of a fit, use `fixed`."
                )
            merged[name] = jax.tree.map(partial(merge, name), old, new, is_leaf=_is_none)
        return replace(results, **merged)

    def _require_shape(self, batch: tuple[int, ...], given: tuple[int, ...]) -> None:
        if not is_traced(self.index):
            chosen = np.shape(np.broadcast_to(0, batch)[self.index])
        elif any(getattr(part, "dtype", None) == np.bool_ for part in self.index):
            chosen = batch  # how many a traced mask picks is unknown
        else:
            chosen = jnp.zeros(batch, bool)[self.index].shape
        if given not in (chosen, ()):
            raise ValueError(
                f"`others` must be a batch of shape {chosen}, a result for each problem that the "
                f"index picks, not {given}: solve `data[mask]`, or `data` with `where=mask`, and "
                "index by the same mask."
            )

    def _replaced(self, old: Any, new: Any, is_aligned: bool) -> Any:
        xp = jnp if isinstance(old, jax.Array) else namespace(new, self.index)
        new = xp.asarray(new).astype(old.dtype)
        if is_aligned:
            mask = xp.asarray(self.index[0])
            mask = mask.reshape(mask.shape + (1,) * (old.ndim - mask.ndim))
            return xp.where(mask, xp.broadcast_to(new, old.shape), old)
        if xp is jnp:
            return jnp.asarray(old).at[self.index].set(new)
        copy = np.array(old)
        copy[self.index] = new
        return copy


def _is_none(node: Any) -> bool:
    return node is None


def _padded(rows: Any, axis: int, length: int) -> Any:
    """Lengthen a history by the NaN that it holds past the last iteration."""
    widths = [(0, length - size if k == axis else 0) for k, size in enumerate(rows.shape)]
    return (jnp if isinstance(rows, jax.Array) else np).pad(rows, widths, constant_values=np.nan)

"""A result as text, as HTML and as a pandas table. All of it is made on the host."""

from collections.abc import Iterable, Iterator, Mapping
from html import escape
from typing import Any

import jax
import numpy as np

from jaxopt_lite.interface.status import Status

_MOST_SHOWN = 25  # a larger array shows by its shape


def is_concrete(value: Any) -> bool:
    """Say whether a value is an array whose numbers can be read."""
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return isinstance(value, np.ndarray | np.generic)


def as_text(title: str, fields: Mapping[str, Any], message: str | None) -> str:
    """Return a line for each field, with `message` in place of the status."""
    text = {name: _summary(value) for name, value in fields.items()}
    text |= {"status": message} if message else {}
    width = max(map(len, text), default=0)
    indent = "\n" + " " * (width + 4)
    lines = (f"  {name:>{width}}: " + body.replace("\n", indent) for name, body in text.items())
    return "\n".join([title, *lines])


def as_html(title: str, fields: Mapping[str, Any], message: str) -> str:
    """Return one solve's variables by name, or a batch's count of each status, then the rest."""
    status = np.asarray(fields["status"])
    rest = {name: value for name, value in fields.items() if name not in ("status", "success")}
    rows: list[tuple[str, str]] = []
    if status.ndim:
        title = f"{title} of {' × '.join(f'{size:,}' for size in status.shape)} problems"
        rows += [(kind.name, f"{count:,}") for kind, count in status_counts(status)]
    else:
        rows.append(("status", message))
        if sum(np.size(leaf) for leaf in jax.tree.leaves(fields["x"])) <= _MOST_SHOWN:
            rows += _variable_rows(rest.pop("x"))
    rows += [(name, _summary(value)) for name, value in rest.items()]
    cell = '<td style="text-align: left; white-space: pre-wrap">'
    body = "".join(f"<tr><th>{escape(k)}</th>{cell}{escape(v)}</td></tr>" for k, v in rows)
    return f"<table><caption>{escape(title)}</caption>{body}</table>"


def as_frame(fields: Mapping[str, Any], spread: tuple[str, ...]) -> Any:
    """Return a row for each problem: each entry of the `spread` fields, and the scalar fields."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("`to_frame` needs pandas: run `pip install pandas`.") from error

    batch = np.shape(fields["status"])
    columns: dict[str, Any] = {}
    for name in spread:
        columns.update(_entries(name, fields.get(name), batch))
    for name, value in fields.items():
        if name not in spread and is_concrete(value) and value.shape == batch:
            columns[name] = np.ravel(value)
    columns["status"] = pd.Categorical.from_codes(columns["status"], [kind.name for kind in Status])
    index = pd.MultiIndex.from_product(list(map(range, batch))) if len(batch) > 1 else None
    return pd.DataFrame(columns, index=index)


def status_counts(status: np.ndarray) -> list[tuple[Status, int]]:
    """Return the statuses that occur, with how often."""
    counts = ((kind, int(np.count_nonzero(status == kind))) for kind in Status)
    return [(kind, count) for kind, count in counts if count]


def entry_labels(name: str, tree: Any) -> list[str]:
    """Return a label for each entry of a pytree, in the order of its flat vector."""
    return [label for label, _ in _entries(name, tree, ())]


def key_labels(named: Mapping[str, Any]) -> list[str]:
    """Return `entry_labels` that begin with the keys, such as `centre[1]`."""
    return [label.removeprefix(".") for label in entry_labels("", named)]


def leaf_labels(name: str, tree: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each array of a pytree, after a label such as `x.centre`."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if is_concrete(leaf):  # a module's other leaves are its settings
            yield name + "".join(map(_step, path)), np.asarray(leaf)


def _entries(name: str, tree: Any, batch: tuple[int, ...]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a label such as `x.centre[1]` for each entry of a pytree, with its value by problem."""
    for label, values in leaf_labels(name, tree):
        for index in np.ndindex(values.shape[len(batch) :]):
            yield label + (str(list(index)) if index else ""), values[..., *index].ravel()


def _step(key: Any) -> str:
    is_name = isinstance(key, jax.tree_util.DictKey) and isinstance(key.key, str)
    return f".{key.key}" if is_name else str(key)


def _variable_rows(x: Any) -> Iterable[tuple[str, str]]:
    return ((label, f"{value.item():.6g}") for label, value in _entries("x", x, ()))


class _Verbatim(str):
    """Text that shows without quotes inside the `repr` of a container."""

    def __repr__(self) -> str:
        return str(self)


def _summary(tree: Any) -> str:
    """Show small arrays by value and large ones by shape."""

    def show(leaf: Any) -> _Verbatim:
        if not is_concrete(leaf):
            return _Verbatim(repr(leaf))
        if leaf.size > _MOST_SHOWN:
            return _Verbatim(f"{leaf.dtype}{list(leaf.shape)}")
        return _Verbatim(np.array2string(np.asarray(leaf), precision=6))

    return repr(jax.tree.map(show, tree))

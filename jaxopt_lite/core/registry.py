"""The methods of each entry point, by name. The contract suite tests all that is here."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

from jaxopt_lite.core.method import Method
from jaxopt_lite.interface import advice

M = TypeVar("M", bound=type[Method])

METHODS: dict[str, dict[str, type[Method]]] = defaultdict(dict)
"""Method classes by entry point and name."""


def register(*entries: str) -> Callable[[M], M]:
    """Offer the decorated method at these entry points."""

    def add(method: M) -> M:
        for entry in entries:
            METHODS[entry][method.name] = method
        return method

    return add


def resolve(entry: str, method: Any, default: str) -> Any:
    """Return the settings object for a user's `method`: a name, such an object, or `None`."""
    known = METHODS[entry]
    if isinstance(method, tuple(known.values())):
        return method
    name = default if method is None else method
    if isinstance(name, str) and name.lower() in known:
        return known[name.lower()]()
    choices = f"`{entry}` has {', '.join(map(repr, known))}."
    if isinstance(method, str):
        hint = advice.for_method(entry, method.lower(), METHODS)
        raise ValueError(f"Unknown `method` {method!r}: {choices} {hint}".strip())
    if method in known.values():
        raise TypeError(f"`method` is a class: pass an instance, `{method.__name__}()`.")
    raise TypeError(f"`method` must be a name or its settings object, not {method!r}: {choices}")

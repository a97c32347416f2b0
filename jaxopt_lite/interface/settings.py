"""Checks on settings: the Python numbers that are fixed when a solve compiles."""

import math
import numbers
from typing import Any


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse a setting that is not an integer of at least `least`."""
    if not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")


def require_between(name: str, value: Any, low: float, high: float) -> None:
    """Refuse a setting outside an open interval."""
    if not (isinstance(value, int | float) or getattr(value, "__hash__", None)):
        raise TypeError(f"`{name}` is a setting, so it must be a Python number, not an array.")
    if isinstance(value, str) or value is None or not low < value < high:
        raise ValueError(f"`{name}` must lie strictly between {low} and {high}, not {value!r}.")


def require_positive(**settings: float | None) -> None:
    """Refuse a setting that is given but is not a positive, finite number."""
    for name, value in settings.items():
        if value is not None and not (isinstance(value, numbers.Real) and 0 < value < math.inf):
            raise ValueError(f"`{name}` must be a positive, finite number, not {value!r}.")


def require_growth(growth: float) -> None:
    """Refuse a factor that would lower a penalty."""
    require_positive(growth=growth)
    if growth < 1:
        raise ValueError(f"`growth` must be 1 or more, not {growth}.")


def require_fraction(name: str, fraction: float) -> None:
    """Refuse a fraction outside (0, 1]."""
    require_positive(**{name: fraction})
    if fraction > 1:
        raise ValueError(f"`{name}` must lie above 0 and not above 1, not {fraction}.")

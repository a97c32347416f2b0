"""Checks on the methods' settings."""

import math
import numbers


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


def require_share(name: str, share: float) -> None:
    """Refuse a share outside (0, 1]."""
    require_positive(**{name: share})
    if share > 1:
        raise ValueError(f"`{name}` must lie above 0 and not above 1, not {share}.")

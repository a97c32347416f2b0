"""Stored results name the modules of their classes. Those that have moved still answer."""

import sys
from importlib import import_module

# The module in version 1 of the pickles, and where its classes are now.
_MOVED = {
    "core.modules": "interface.modules",
    "core.result": "interface.result",
    "core.status": "interface.status",
    "nonsmooth": "minimization.nonsmooth",
    "nonsmooth.saddle": "minimization.nonsmooth.saddle",
    "unconstrained": "minimization.smooth",
    "unconstrained.results": "minimization.results",
}


def register_old_modules() -> None:
    """Let `pickle` import each moved module under its old name."""
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = import_module(f"{__package__}.{new}")

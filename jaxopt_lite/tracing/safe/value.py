"""An array, with what the safe derivatives need to know of how it came about."""

from typing import Any, NamedTuple

from jaxopt_lite.tracing.safe.activity import Mask
from jaxopt_lite.tracing.safe.radicals import Radical


class Value(NamedTuple):
    """An intermediate value of a user's function.

    Attributes:
        array: Its entries.
        active: Which of them can move with the variables, or with data that are differentiated.
        singular: Which may come from an active singular point, and have a truly infinite slope.
        soaring: Which may come from a huge value of a function that grows fast.
        decays: Whether it comes from an exponential, whose tail underflows in the ordinary course.
        is_data: Whether it is computed without the variables.
        radical: Its form as a multiple of a square root, if it has one.
    """

    array: Any
    active: Mask = False
    singular: Mask = False
    soaring: Mask = False
    decays: bool = False
    is_data: bool = True
    radical: Radical | None = None

"""Seeded copies of a problem: in other units, about another origin, or from another start."""

import zlib
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np

KINDS = ("original", "rescaled", "shifted", "restarted")


class Precision(NamedTuple):
    """How far copies go in a dtype, and how closely they must be solved."""

    scale_decades: int
    shift_decades: int
    tolerance: float


# The largest shift leaves about two digits more than the tolerance asks for, or four in float64.
PRECISIONS = {"float32": Precision(3, 2, 1e-3), "float64": Precision(6, 6, 1e-6)}


class Change(NamedTuple):
    """The change of coordinates `z = scale * (x + shift)`, from a problem to its copy."""

    scale: Any
    shift: Any

    def apply(self, x: Any) -> Any:
        return self.scale * (x + self.shift)

    def undo(self, z: Any) -> Any:
        return z / self.scale - self.shift


class Copy:
    """The random numbers of one copy. They depend on neither the commit nor the other copies."""

    def __init__(self, problem: str, kind: str, seed: int, dtype: str) -> None:
        self.kind, self.dtype = kind, np.dtype(dtype)
        self.precision = PRECISIONS[dtype]
        self._rng = np.random.default_rng([zlib.crc32(problem.encode()), seed])

    def scales(self, shape: int | tuple[int, ...] = ()) -> np.ndarray:
        decades = self.precision.scale_decades if self.kind == "rescaled" else 0
        return self._representable(10.0 ** self._rng.uniform(-decades, decades, shape))

    def shifts(self, size: Any) -> np.ndarray:
        shape = np.shape(size)
        factor = 10.0 ** self._rng.uniform(0, self.precision.shift_decades, shape)
        signs = self._rng.choice([-1, 1], shape) * (self.kind == "shifted")
        return self._representable(signs * factor * size)

    def change(self, typical: Any) -> Change:
        """Return a change of coordinates for a quantity with these typical values."""
        return Change(self.scales(np.shape(typical)), self.shifts(magnitude(typical)))

    def start(self, x0: np.ndarray, lower: Any = -np.inf, upper: Any = np.inf) -> np.ndarray:
        """Move each variable by up to half its size, which keeps the sign that a model may need."""
        if self.kind != "restarted":
            return x0
        return np.clip(x0 + magnitude(x0) * self._rng.uniform(-0.5, 0.5, x0.shape), lower, upper)

    def rounding(self, x: np.ndarray, change: Change) -> np.ndarray:
        """Bound the error in `x` from the four roundings of `apply` and `undo`."""
        return 2 * np.finfo(self.dtype).eps * (np.abs(x) + np.abs(change.shift))

    def solving(self) -> AbstractContextManager[Any]:
        """Give JAX the setting that users of the dtype have. Judges run outside, in float64."""
        return jax.enable_x64(self.dtype == np.float64)

    def cast(self, arrays: Any) -> Any:
        return jax.tree.map(lambda array: np.asarray(array, self.dtype), arrays)

    def _representable(self, array: Any) -> np.ndarray:
        """Round to the dtype, so that the solver and the judge use the same numbers."""
        return self.cast(array).astype(float)


def magnitude(x: Any) -> np.ndarray:
    return np.where(x == 0, 1.0, np.abs(x))

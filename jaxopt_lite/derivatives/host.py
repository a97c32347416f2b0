"""A function that JAX cannot trace, as the host evaluates and differences it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxopt_lite.derivatives.stencils import Neighbourhood
from jaxopt_lite.interface.inputs import as_arrays, is_number_list
from jaxopt_lite.interface.layout import Layout, ravel


class Held:
    """Any Python object as a part of a compile cache's key: by value, or else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key: Any = (type(value), value)
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and self._key == other._key


@dataclass(frozen=True)
class Call:
    """A function with the structure of its arguments, whose arrays are the operands.

    Attributes:
        function: The user's function.
        variables: The layout of its first argument, which as a vector is the first operand.
        treedef: The structure of the other arguments, `(args, keywords)`.
        held: For each of their leaves its value, or `None` if it is the next operand.
    """

    function: Held
    variables: Layout
    treedef: PyTreeDef
    held: tuple[Held | None, ...]

    def __call__(self, operands: Sequence[np.ndarray]) -> Any:
        """Return the function's value as a pytree of arrays."""
        # Copies, since NumPy code may write into its arguments.
        x = jax.tree.map(lambda leaf: leaf.copy()[()], self.variables.unravel(operands[0]))
        arrays = (np.array(operand)[()] for operand in operands[1:])
        args, keywords = self.treedef.unflatten(
            next(arrays) if leaf is None else leaf.value for leaf in self.held
        )
        with np.errstate(all="ignore"):
            value = self.function.value(x, *args, **keywords)
        value = as_arrays("fun(x)", jax.tree.map(np.asarray, value, is_leaf=is_number_list))
        if any(map(np.iscomplexobj, jax.tree.leaves(value))):
            raise TypeError("`fun` returned complex numbers: return real and imaginary parts.")
        return value


@dataclass(frozen=True)
class Derivative:
    """A callback for a function's values or a derivative. Equal ones share a compilation.

    Attributes:
        call: The function.
        output: The layout of its value.
        dtype: The type of what is returned to JAX.
        scheme: As for `Neighbourhood`.
        step: Likewise.
        precision: Likewise.
        axes: For each differentiation, the operands that it concerns.
    """

    call: Call
    output: Layout
    dtype: np.dtype
    scheme: str
    step: float | None
    precision: float
    axes: tuple[tuple[int, ...], ...] = ()

    def shape(self, operands: Sequence[Any]) -> tuple[int, ...]:
        """Return the shape of the result: the values, then an axis for each differentiation."""
        return self.output.size, *(sum(operands[k].size for k in axis) for axis in self.axes)

    def __call__(self, bounds: Sequence[Any], operands: Sequence[Any]) -> np.ndarray:
        """Evaluate in float64, whatever JAX works in, so that differences keep their digits."""
        arrays = [widened(operand) for operand in operands]
        moving = sorted({0}.union(*self.axes))
        edges = list(accumulate((arrays[k].size for k in moving), initial=0))
        spans = dict(zip(moving, pairwise(edges), strict=True))

        def values(z: np.ndarray) -> np.ndarray:
            moved = {k: z[slice(*span)].reshape(arrays[k].shape) for k, span in spans.items()}
            return self._values([moved.get(k, array) for k, array in enumerate(arrays)])

        point = ravel([arrays[k] for k in moving], np.float64)
        lower, upper = (
            np.pad(widened(bound), (0, point.size - bound.size), constant_values=default)
            for bound, default in zip(bounds, (-math.inf, math.inf), strict=True)
        )
        around = Neighbourhood(values, point, lower, upper, self.scheme, self.step, self.precision)
        with np.errstate(all="ignore"):
            axes = [[i for k in axis for i in range(*spans[k])] for axis in self.axes]
            return around.derivative(axes).astype(self.dtype)

    def _values(self, operands: Sequence[np.ndarray]) -> np.ndarray:
        undefined = np.full(self.output.size, np.nan)
        if not np.isfinite(operands[0]).all():  # a failed lane, on which a simulator might raise
            return undefined
        try:
            value = self.call(operands)
        except ArithmeticError:  # where NumPy gives infinity, `math` and Python's floats raise
            return undefined
        if Layout.of(value) != self.output:
            raise ValueError(
                f"`fun` returned shapes {Layout.of(value).shapes} where {self.output.shapes} "
                "were expected: they must match `output` and be the same at every point."
            )
        return ravel(value, np.float64)


def widened(operand: Any) -> np.ndarray:
    """Return a NumPy array, in float64 if it holds real floats."""
    array = np.asarray(operand)
    return array.astype(np.float64) if jax.dtypes.issubdtype(array.dtype, np.floating) else array


def precision_of(value: Any) -> float:
    """Return the relative rounding error of the coarsest float type in a pytree."""
    types = [leaf.dtype for leaf in jax.tree.leaves(value) if leaf.dtype.kind == "f"]
    return max(float(np.finfo(dtype).eps) for dtype in [np.float64, *types])

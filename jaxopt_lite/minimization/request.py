"""A call of `minimize`, checked and traced: what every method formulates its problem from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.interface.bounds import Box, or_endless
from jaxopt_lite.interface.inputs import is_number_list, require_callable
from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.minimization.stages import Stages
from jaxopt_lite.tracing.control import all_finite
from jaxopt_lite.tracing.program import Program, trace


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Request:
    """Minimise `objective(x)` within `box`, with `eq(x) == 0` and `leq(x) <= 0`.

    It is a pytree, so a `Problem` can hold it as a field. Every program takes the flat `x`.

    Attributes:
        objective: Returns a scalar of the solve's dtype.
        aux: Returns the user's auxiliary output; `None` without `has_aux`.
        eq: Returns the user's pytree, each leaf in the solve's dtype. It may have no entries.
        leq: Likewise.
        stages: The same three functions stage by stage, if they are known to have that form.
        x0: The start, inside the box or not.
        box: The bounds; `None` if they are known to bound nothing.
        layout: The structure of the user's variables.
        has_bounds: Whether `lower` or `upper` was given, so that the result has multipliers.
    """

    objective: Program
    aux: Program | None = None
    eq: Program | None = None
    leq: Program | None = None
    stages: Stages | None = None
    x0: Array
    box: Box | None
    layout: Layout = field(metadata={"static": True})
    has_bounds: bool = field(default=False, metadata={"static": True})

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.layout.size

    @property
    def dtype(self) -> Any:
        """The float type of the solve."""
        return self.x0.dtype

    @property
    def largest_array(self) -> int:
        """The size of the largest array that the objective computes."""
        return self.objective.code.largest_array

    @property
    def is_constrained(self) -> bool:
        """Whether `eq` or `leq` was given."""
        return self.eq is not None or self.leq is not None

    @property
    def full_box(self) -> Box:
        """The bounds, infinite if there are none."""
        return or_endless(self.box, self.size, self.dtype)

    @property
    def start(self) -> Array:
        """The start, brought into the box."""
        return self.x0 if self.box is None else self.box.move_inside(self.x0)

    def travelled(self, x: Array) -> Array:
        """Return `x - x0`, from the point of the box that is nearest to the user's start."""
        return x - self.project(self.x0)

    def project(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        return x if self.box is None else self.box.project(x)

    def validate(self) -> Array:
        """Flag a start or bounds that the entry point could not see in traced values."""
        valid = jnp.asarray(True) if self.box is None else self.box.is_valid()
        return first_status(
            (~all_finite(self.x0), Status.NONFINITE), (~valid, Status.INVALID_INPUT)
        )

    def report(self, x: Array) -> dict[str, Any]:
        """Return the fields `x`, `fun` and `aux` of a result."""
        aux = None if self.aux is None else self.aux(x)
        return {"x": self.layout.unravel(x), "fun": self.objective(x), "aux": aux}


def split_output(output: Any, has_aux: bool, dtype: Any) -> tuple[Array, Any]:
    """Check what `fun` returned, and give the objective as a scalar with the auxiliary output."""
    pair = type(output) in (tuple, list) and len(output) == 2
    if has_aux and not pair:
        raise TypeError("With `has_aux=True`, `fun` must return a pair: `return value, aux`.")
    value, aux = output if has_aux else (output, None)
    if value is None:
        raise TypeError("`fun` returned None: check its `return`.")
    leaves = jax.tree.leaves(value)
    if len(leaves) != 1 or np.size(leaves[0]) != 1:
        also = ", or pass `has_aux=True` if it returns `(value, aux)`" if pair else ""
        raise ValueError(
            f"`fun` must return one number, not shape {jax.tree.map(np.shape, value)}. To "
            f"minimise a sum of squared residuals use `least_squares`; otherwise sum them{also}."
        )
    if jnp.iscomplexobj(leaves[0]):
        raise TypeError("`fun` returned a complex number: return its real part or its modulus.")
    return jnp.reshape(leaves[0], ()).astype(dtype), aux


def trace_constraint(
    name: str, function: Callable[..., Any] | None, args: tuple[Any, ...], layout: Layout, x: Any
) -> Program | None:
    """Trace `eq` or `leq` as a function of the flat vector."""
    if function is None:
        return None
    require_callable(name, function)

    def values(x: Array) -> Any:
        output = function(layout.unravel(x), *args)
        if output is None:
            raise TypeError(f"`{name}` returned None: check its `return`.")
        arrays = jax.tree.map(jnp.asarray, output, is_leaf=is_number_list)
        if not all(jnp.isrealobj(a) and a.dtype != bool for a in jax.tree.leaves(arrays)):
            raise TypeError(
                f"`{name}` must return real numbers: for `a <= b` or `a == b`, return `a - b`."
            )
        return jax.tree.map(lambda leaf: leaf.astype(x.dtype), arrays)

    return trace(name, values, x)

"""The rule of each primitive, and the walk through a jaxpr that applies them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxopt_lite.backends.kernel.graph import Node, UnsupportedError, constant
from jaxopt_lite.backends.kernel.tensor import Tensor
from jaxopt_lite.tracing.primitives import equations, has_full_precision, name_of

Rule = Callable[..., Any]
"""Takes an equation and its operands, and returns a `Tensor` or a list of them."""

RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a rule for some primitives."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def run(function: Any, operands: Sequence[Tensor]) -> list[Tensor]:
    """Apply a jaxpr, closed or without constants."""
    jaxpr, consts = getattr(function, "jaxpr", function), getattr(function, "consts", ())
    if any(isinstance(const, jax.core.Tracer) for const in consts):
        raise UnsupportedError("it closes over a traced value")
    values = dict(zip(jaxpr.invars[len(jaxpr.invars) - len(operands) :], operands, strict=True))
    for variable, const in zip(jaxpr.constvars, consts, strict=True):
        values[variable] = Tensor.of(np.asarray(const, dtype_of(variable)))

    def read(atom: Any) -> Tensor:
        if not isinstance(atom, Literal):
            return values[atom]
        if np.ndim(atom.val):
            return Tensor.of(np.asarray(atom.val, dtype_of(atom)))
        return Tensor.scalar(constant(atom.val, dtype_of(atom)))

    for eqn in jaxpr.eqns:
        name = name_of(eqn)
        if name not in RULES:
            raise UnsupportedError(f"it has no rule for the operation `{eqn.primitive.name}`")
        for variable in eqn.outvars:
            dtype_of(variable)
        if eqn.params.get("precision") is not None and not has_full_precision(eqn):
            raise UnsupportedError(f"it does not round as {eqn.params['precision']} asks")
        if eqn.params.get("reduction_order") is not None:
            raise UnsupportedError("it does not sum in a prescribed order")
        results = RULES[name](eqn, *map(read, eqn.invars))
        values.update(
            zip(eqn.outvars, [results] if isinstance(results, Tensor) else results, strict=True)
        )
    return list(map(read, jaxpr.outvars))


def run_on_scalars(function: Any, *operands: Node) -> list[Node]:
    """Apply a jaxpr whose arguments and results are scalars."""
    # The operands may run along axes, whose variables an array or a loop in here would use again.
    for eqn in equations(getattr(function, "jaxpr", function)):
        has_arrays = any(getattr(atom.aval, "shape", ()) for atom in (*eqn.invars, *eqn.outvars))
        if has_arrays or name_of(eqn) in ("cond", "scan", "while"):
            raise UnsupportedError("it combines entries only by arithmetic on scalars")
    return [result.entries[0] for result in run(function, list(map(Tensor.scalar, operands)))]


_DTYPES = frozenset(map(np.dtype, "bool i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()))  # noqa: SIM905


def dtype_of(atom: Any) -> Any:
    """Return the dtype of a jaxpr's variable, if kernels have it."""
    dtype = getattr(atom.aval, "dtype", None)
    if dtype not in _DTYPES:
        raise UnsupportedError(f"it has no values of type {atom.aval if dtype is None else dtype}")
    return dtype


def shape_of(eqn: JaxprEqn, k: int = 0) -> tuple[int, ...]:
    """Return the shape of one of an equation's results."""
    aval: Any = eqn.outvars[k].aval
    return aval.shape


def result(eqn: JaxprEqn, entry: Callable[[tuple[Any, ...]], Node], k: int = 0) -> Tensor:
    """Make one of an equation's results from a function of the index."""
    return Tensor.tabulate(shape_of(eqn, k), dtype_of(eqn.outvars[k]), entry)


def zeros(eqn: JaxprEqn, k: int = 0) -> Tensor:
    """Make one of an equation's results of zeros."""
    return result(eqn, lambda _: constant(0, dtype_of(eqn.outvars[k])), k)

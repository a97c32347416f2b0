"""What a solve returns."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.status import MESSAGES, Status


class History(NamedTuple):
    """The iterates of a solve: row `k` is iteration `k`, and rows past `nit` are NaN.

    Attributes:
        x: The iterates, each leaf with `maxiter + 1` rows.
        fun: The number that the method drives down: the objective, the cost of a fit, or the
            residual norm of an equation.
        optimality: The measure that the stopping test compares with `tol`.
    """

    x: Any
    fun: Array
    optimality: Array


class Multipliers(NamedTuple):
    """Multipliers of `L = f + eq'h + leq'g + lower'(l - x) + upper'(x - u)`.

    Each is shaped like the thing that it multiplies. All but `eq` are non-negative.
    """

    eq: Any
    leq: Any
    lower: Any
    upper: Any


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The outcome of a solve, or of a batch of them: an immutable pytree of arrays.

    Attributes:
        x: The solution, shaped like the start. After a failure, the best finite point seen.
        fun: The function's value at `x`.
        success: Whether `status` is `Status.CONVERGED`.
        status: Why the solve ended, as a value of `Status`.
        nit: The number of iterations.
        nfev: The number of points at which the method evaluated the function.
        optimality: The measure that the stopping test compares with `tol`.
        history: The iterates where `history=True` was given, or else `None`.
    """

    x: Any
    fun: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    optimality: Array
    history: History | None = None

    @property
    def message(self) -> str:
        """The status in words; for a batch, a count of each status."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "`message` is made on the host: read it outside `jit` and `vmap`, or use `status`."
            )
        status = np.asarray(self.status)
        if status.ndim == 0:
            return f"{Status(int(status)).name}: {MESSAGES[Status(int(status))]}"
        counts = ((kind.name, np.count_nonzero(status == kind)) for kind in Status)
        return ", ".join(f"{count:,} {name}" for name, count in counts if count) or "no problems"

    def __repr__(self) -> str:
        rows = {field.name: getattr(self, field.name) for field in fields(self)}
        text = {name: _summary(value) for name, value in rows.items() if value is not None}
        # JAX also fills a result with tracers, shapes and axis specifications.
        if _is_concrete(self.status) and np.isin(self.status, list(Status)).all():
            text["status"] = self.message
        width = max(map(len, text), default=0)
        indent = "\n" + " " * (width + 4)
        lines = (f"  {name:>{width}}: " + body.replace("\n", indent) for name, body in text.items())
        return "\n".join([type(self).__name__, *lines])

    def __iter__(self) -> NoReturn:
        raise TypeError(
            "A result does not unpack. Read its fields: for `popt, pcov = curve_fit(...)` write "
            "`fit = curve_fit(...)` and use `fit.x` and `fit.cov`."
        )


def _is_concrete(value: Any) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic) and not isinstance(
        value, jax.core.Tracer
    )


class _Verbatim(str):
    """Text that shows without quotes inside the `repr` of a container."""

    def __repr__(self) -> str:
        return str(self)


def _summary(tree: Any) -> str:
    """Show small arrays by value and large ones by shape."""

    def show(leaf: Any) -> _Verbatim:
        if not _is_concrete(leaf):
            return _Verbatim(repr(leaf))
        if leaf.size > 25:
            return _Verbatim(f"{leaf.dtype}{list(leaf.shape)}")
        return _Verbatim(np.array2string(np.asarray(leaf), precision=6))

    return repr(jax.tree.map(show, tree))

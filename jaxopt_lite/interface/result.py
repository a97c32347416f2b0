"""What a solve returns."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.interface import advice, display
from jaxopt_lite.interface.inputs import is_traced
from jaxopt_lite.interface.merging import Indexer, checked_index
from jaxopt_lite.interface.status import MESSAGES, Status

_NO_TUPLE = (
    "Read its fields: for `popt, pcov = curve_fit(...)` write `fit = curve_fit(...)` and use "
    "`fit.x` and `fit.cov`."
)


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

    Index a batch as you would an array: `results[3]`, `results[~results.success]`. `len`,
    `reshape` and `at` likewise act on the batch axes, which are those of `status`.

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

    _tabulated: ClassVar[tuple[str, ...]] = ("x",)  # `to_frame` has a column for each entry
    _cause: ClassVar[str] = ""  # set by `nonfinite.explained`; no field, since it is no array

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
        status = self._on_host("message")
        if status.ndim == 0:
            return f"{Status(int(status)).name}: {self._cause or MESSAGES[Status(int(status))]}"
        counts = (f"{count:,} {kind.name}" for kind, count in display.status_counts(status))
        return ", ".join(counts) or "no problems"

    @property
    def at(self) -> Indexer[Self]:
        """`results.at[index].set(others)` is a copy of a batch with those problems replaced.

        `others` has a result for each problem of `results[index]`, or is a single result. If
        `index` is a mask, it may also be shaped like `results`, as from `where=index`. A field
        that is `None` in either is `None` in the copy.
        """
        if np.ndim(self.status) == 0:
            raise TypeError("Only a batch of results has `at`: this is a single result.")
        return Indexer(self)

    def reshape(self, *shape: Any) -> Self:
        """Return the same problems with other batch axes, given as to an array's `reshape`."""
        batch = np.shape(self.status)
        try:
            new = self.status.reshape(*shape).shape
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise ValueError(
                f"`shape` must hold the {np.size(self.status):,} problems of a batch of shape "
                f"{batch}, which {shape[0] if len(shape) == 1 else shape} does not: give the batch "
                "axes only, of which one may be -1."
            ) from error
        return jax.tree.map(lambda leaf: leaf.reshape(new + leaf.shape[len(batch) :]), self)

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each problem.

        It has a column for each entry of `x`, of `stderr` and of several objectives, named like
        `x[0]` or `stderr.rate`, and one for each field that is a single number.
        """
        self._on_host("to_frame")
        return display.as_frame(self._fields(), self._tabulated)

    def __repr__(self) -> str:
        message = self.message if self._has_statuses() else None
        return display.as_text(type(self).__name__, self._fields(), message)

    def _repr_html_(self) -> str | None:
        if not self._has_statuses():
            return None
        return display.as_html(type(self).__name__, self._fields(), self.message)

    def __getitem__(self, index: Any) -> Self:
        if isinstance(index, str):
            raise TypeError(f"A result is no dict: write `result.{index}`.")
        if np.ndim(self.status) == 0:
            raise TypeError(f"Only a batch of results can be indexed. {_NO_TUPLE}")
        index = checked_index(index, np.shape(self.status))
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __len__(self) -> int:
        if np.ndim(self.status) == 0:
            raise TypeError("A single result has no `len`: only a batch of them has.")
        return np.shape(self.status)[0]

    def __bool__(self) -> bool:
        return True  # or Python would ask `len`

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # To NumPy a result is one object. Given only `len` and indexing, it would unpack a batch.
        holder = np.empty((), object)
        holder[()] = self
        return holder if dtype is None else holder.astype(dtype)

    def __iter__(self) -> NoReturn:
        raise TypeError(f"A result does not unpack. {_NO_TUPLE}")

    if not TYPE_CHECKING:  # or a checker would accept any name

        def __getattr__(self, name: str) -> NoReturn:
            remedy = advice.for_field(name, [f.name for f in fields(self) if f.name[0] != "_"])
            raise AttributeError(f"`{type(self).__name__}` has no `{name}`. {remedy}")

    def _fields(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {k: value for k, value in values.items() if value is not None and k[0] != "_"}

    def _has_statuses(self) -> bool:
        """JAX also fills a result with tracers, shapes and axis specifications."""
        return display.is_concrete(self.status) and bool(np.isin(self.status, list(Status)).all())

    def _on_host(self, name: str) -> np.ndarray:
        if is_traced(self.status):
            raise TypeError(
                f"`{name}` is made on the host: use it outside `jit` and `vmap`, or read `status`."
            )
        return np.asarray(self.status)

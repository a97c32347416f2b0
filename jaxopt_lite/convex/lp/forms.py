"""A linear program in other shapes. The shapes depend on the values, so this runs in NumPy."""

import math
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np

from jaxopt_lite.convex.data import checked_qp, in_figures
from jaxopt_lite.convex.interior_point import InteriorPoint
from jaxopt_lite.convex.programs import linprog
from jaxopt_lite.convex.qp import QP
from jaxopt_lite.convex.results import ConvexResult
from jaxopt_lite.interface.inputs import is_traced

_MAX_BASES = 10**6
_CHUNK = 4096


class Program(NamedTuple):
    """The arguments of `linprog`, kept together."""

    c: Any
    A_ub: Any = None
    b_ub: Any = None
    A_eq: Any = None
    b_eq: Any = None
    lower: Any = 0.0
    upper: Any = None

    def solve(self, **options: Any) -> ConvexResult:
        """Call `linprog`."""
        return linprog(**self._asdict(), **options)


class StandardForm(NamedTuple):
    """A program `min c'y, A_eq y = b_eq, y >= 0`, and the way back: `x = shift + basis @ y`.

    Attributes:
        offset: What to add to its objective to get the original one.
    """

    program: Program
    shift: np.ndarray
    basis: np.ndarray
    offset: float

    def recover(self, y: Any) -> Any:
        """Return the original variables."""
        return self.shift + self.basis @ y


def checked(program: Program) -> QP:
    """Return the arrays of a program, checked as `linprog` does."""
    if not isinstance(program, Program):
        raise TypeError("`program` must be a `jl.lp.Program(c, A_ub, b_ub, ...)`.")
    return checked_qp(QP(None, *program), "c", InteriorPoint())


def standard_form(program: Program) -> StandardForm:
    """Shift or reflect bounded variables, split free ones, and give each inequality a slack.

    Examples:
        >>> import jaxopt_lite as jl
        >>> form = jl.lp.standard_form(jl.lp.Program([-1, 2], [[1, 1]], [4], lower=[0, 1]))
        >>> print(form.program.A_eq, form.program.b_eq, form.offset)
        [[1. 1. 1.]] [3.] 2.0
    """
    c, A_ub, b_ub, A_eq, b_eq, lower, upper = _complete(program)
    has_lower, has_upper, identity = (
        np.isfinite(lower),
        np.isfinite(upper),
        np.eye(c.size, dtype=c.dtype),
    )
    shift = np.where(has_lower, lower, np.where(has_upper, upper, 0))
    signed = np.where(has_upper & ~has_lower, -identity, identity)
    basis = np.hstack([signed, -identity[:, ~has_lower & ~has_upper]])
    limited, boxed = np.isfinite(b_ub), has_lower & has_upper
    rows = np.vstack([A_ub[limited], identity[boxed], A_eq])
    limits = np.concatenate([b_ub[limited], upper[boxed], b_eq]) - rows @ shift
    slacks = np.eye(len(rows), dtype=c.dtype)[:, : len(rows) - len(A_eq)]
    matrix, basis = np.hstack([rows @ basis, slacks]), np.pad(basis, ((0, 0), (0, slacks.shape[1])))
    return StandardForm(
        Program(c @ basis, A_eq=matrix, b_eq=limits), shift, basis, float(c @ shift)
    )


def dual(program: Program) -> Program:
    """Return the dual, as a minimisation: its optimum is minus that of `program`.

    Its variables are the multipliers `leq` and `eq`, then those of the lower bounds that are
    finite and not 0, then those of the finite upper bounds.

    Examples:
        >>> import jaxopt_lite as jl
        >>> program = jl.lp.Program([-100, -250], [[1, 1], [40, 120], [6, 12]], [40, 2400, 312])
        >>> result = jl.lp.dual(program).solve()
        >>> print(f"{result.fun:.0f} {result.x[0]:.3f} {result.x[1]:.3f}")
        5500 25.000 1.875
    """
    c, A_ub, b_ub, A_eq, b_eq, lower, upper = _complete(program)
    # The multiplier of a bound `x >= 0` costs nothing, so it is the slack of an inequality.
    positive, identity = lower == 0, np.eye(c.size, dtype=c.dtype)
    below, above = np.isfinite(lower) & ~positive, np.isfinite(upper)
    matrix = -np.vstack([A_ub, A_eq, -identity[below], identity[above]]).T
    cost = np.concatenate([b_ub, b_eq, -lower[below], upper[above]])
    if cost.size == 0:
        raise ValueError("`program` has no rows, so its dual has no variables: add a constraint.")
    absent, least = np.isinf(cost), np.zeros_like(cost)
    least[b_ub.size : b_ub.size + b_eq.size] = -np.inf
    rows = (matrix[positive], c[positive], matrix[~positive], c[~positive])
    return Program(np.where(absent, 0, cost), *rows, least, np.where(absent, 0, np.inf))


def vertices(program: Program) -> np.ndarray:
    """Return the vertices of the feasible set, one a row, by rising cost.

    This tries every set of active rows, so it is for small programs.

    Examples:
        >>> import jaxopt_lite as jl
        >>> print(jl.lp.vertices(jl.lp.Program([-2, -1], [[1, 1]], [4])).tolist())
        [[4.0, 0.0], [0.0, 4.0], [0.0, 0.0]]
    """
    complete = _complete(program)
    c, A_ub, b_ub, A_eq, b_eq, lower, upper = (part.astype(np.float64) for part in complete)
    n, slack = c.size, 16 * np.finfo(complete.c.dtype).eps ** 0.9
    rows = np.vstack([A_eq, -A_eq, A_ub, -np.eye(n), np.eye(n)])
    limits = np.concatenate([b_eq, -b_eq, b_ub, -lower, upper])
    rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    units = _largest(np.vstack([A_eq, A_ub]).T)
    sizes = _largest(rows / units)
    rows, limits = rows / units / sizes[:, None], limits / sizes

    held: list[int] = []
    for row in range(b_eq.size):
        if np.linalg.matrix_rank(rows[[*held, row]], rtol=slack) > len(held):
            held.append(row)
    others, free = range(2 * b_eq.size, len(rows)), n - len(held)
    if (count := math.comb(len(others), free)) > _MAX_BASES:
        raise ValueError(
            f"`program` has {in_figures(count)} sets of active rows to try, past the limit of "
            f'{_MAX_BASES:,}: for its best vertex, use `linprog(..., method="simplex")`.'
        )
    found: dict[bytes, np.ndarray] = {}
    choices = combinations(others, free)
    while chunk := [(*held, *choice) for choice in islice(choices, _CHUNK)]:
        bases = np.array(chunk)
        bases = bases[np.linalg.matrix_rank(rows[bases], rtol=slack) == n]
        points = np.linalg.solve(rows[bases], limits[bases][..., None])[..., 0]
        excess = points @ rows.T - limits
        margin = slack * (np.abs(points).max(axis=1, keepdims=True) + np.abs(limits))
        inside = (excess <= margin).all(axis=1)
        # A degenerate vertex has several bases, but one set of active rows.
        for point, active in zip(points[inside], (excess >= -margin)[inside], strict=True):
            found.setdefault(active.tobytes(), point / units + 0.0)
    points = np.reshape(list(found.values()), (-1, n))
    return points[np.argsort(points @ c, kind="stable")].astype(complete.c.dtype)


def _complete(program: Program) -> Program:
    """Return NumPy arrays for every part, with no rows or infinite bounds for absent ones."""
    if is_traced(program):
        raise TypeError(
            "`program` is traced, but its values decide the shapes: call outside `jit`."
        )
    _, c, *parts = checked(program)
    n = c.size
    empty = [np.zeros((0, n)), np.zeros(0)] * 2 + [np.full(n, -np.inf), np.full(n, np.inf)]
    filled = (none if part is None else part for part, none in zip(parts, empty, strict=True))
    return Program(c, *(np.asarray(part, c.dtype) for part in filled))


def _largest(rows: np.ndarray) -> np.ndarray:
    sizes = np.abs(rows).max(axis=1, initial=0)
    return np.where(sizes > 0, sizes, 1)

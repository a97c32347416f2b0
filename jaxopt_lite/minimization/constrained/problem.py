"""The constrained problem as the methods see it, and its one implicit rule."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import SMALL_WORKSPACE, Problem, Solution
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.inputs import as_arrays, namespace
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.result import Multipliers, Result
from jaxopt_lite.linalg.cholesky import SMALL
from jaxopt_lite.linalg.linearized import solve_dense, solve_matrix
from jaxopt_lite.linalg.minres import solve_indefinite
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.minimization.results import MinimizeResult
from jaxopt_lite.minimization.stages import Stages
from jaxopt_lite.tracing.program import Code, Program, programs_in

# Past this many variables and multipliers, the implicit rule forms no matrix.
_DENSE_DERIVATIVE = 2500


class Active(NamedTuple):
    """The constraints and bounds that hold a point back. Equalities always do."""

    rows: Array
    lower: Array
    upper: Array


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Constrained(Problem):
    """Minimise `f(x)` within a box, where the first rows of `c(x)` are 0 and the others `<= 0`.

    Attributes:
        request: The functions, the start and the box.
        guess: The multipliers of the rows to start from, if any.
        matrix_free: Whether to work by products with the Jacobian and the Hessian alone.
        second_order: Whether the method uses the Hessian.
    """

    result_type: ClassVar[type[Result]] = MinimizeResult

    request: Request
    guess: Array | None = None
    matrix_free: bool = field(default=False, metadata={"static": True})
    second_order: bool = field(default=True, metadata={"static": True})

    @property
    def dtype(self) -> Any:
        """The float type of the solve."""
        return self.request.dtype

    @property
    def stages(self) -> Stages | None:
        """The stages by which the matrices are held, if they are."""
        return None

    @property
    def equalities(self) -> int:
        """The number of equalities."""
        return count(self.request.eq)

    @property
    def rows(self) -> int:
        """The length of `c`. A problem without constraints gets one that always holds."""
        return max(1, self.equalities + count(self.request.leq))

    @property
    def equal(self) -> np.ndarray:
        """Which rows are equalities."""
        return np.arange(self.rows) < self.equalities

    @property
    def box(self) -> Box:
        """The bounds, infinite if there are none."""
        return self.request.full_box

    @property
    def workspace(self) -> int:
        """The size of the factors of Newton's system, or of the vectors in their place."""
        size = self.request.size + self.rows
        return 16 * size if self.matrix_free else 3 * size * self.request.size

    @property
    def is_small(self) -> bool:
        """Whether the factorizations are written out, and the functions are plain arithmetic."""
        few = max(self.request.size, self.rows) <= SMALL and not self.matrix_free
        light = self.request.size * self.request.largest_array <= SMALL_WORKSPACE
        return few and light and all(code.is_plain for code in self._codes)

    @property
    def _codes(self) -> list[Code]:
        request = self.request
        return [p.code for p in programs_in((request.objective, request.eq, request.leq))]

    @property
    def modes(self) -> tuple[bool, bool]:
        """Whether all the functions support forward mode, and reverse mode."""
        return all(code.forward for code in self._codes), all(code.reverse for code in self._codes)

    def constraints(self, x: Array) -> Array:
        """Return `c(x)`. An inequality of minus infinity is no constraint, and reads -1."""
        eq, leq = (
            [] if program is None else [leaf.ravel() for leaf in jax.tree.leaves(program(x))]
            for program in (self.request.eq, self.request.leq)
        )
        parts = eq + [jnp.where(part == -jnp.inf, -1, part) for part in leq]
        return jnp.concatenate(parts) if sum(p.size for p in parts) else jnp.full_like(x[:1], -1)

    def values(self, x: Array) -> tuple[Array, Array]:
        """Return `f(x)` and `c(x)`."""
        return self.request.objective(x), self.constraints(x)

    def excess(self, constraints: Array) -> Array:
        """Return by how much each row is violated, with its sign."""
        return jnp.where(self.equal | (constraints > 0), constraints, 0)

    def lagrangian(self, x: Array, y: Array, factor: Array | float = 1.0) -> Array:
        """Return `factor f + y'c`."""
        value, constraints = self.values(x)
        return factor * value + jnp.sum(y * constraints)

    def slope(self, x: Array, y: Array) -> Array:
        """Return the gradient of the Lagrangian."""
        return (jax.grad if self.modes[1] else jax.jacfwd)(self.lagrangian)(x, y)

    def magnitudes(self, point: Any) -> Array:
        """Return the size that each variable of a `Point` is rounded relative to."""
        return jnp.abs(point.x)

    def typical(self, terms: Array) -> Array:
        """Return the objective's typical change, given that with each variable."""
        return jnp.max(terms)

    def model_hessian(self, point: Any) -> Any:
        """Return the Hessian to take Newton's step with at a `Point`."""
        return point.hessian

    def validate(self) -> Array:
        """Flag what the entry point could not see in traced values."""
        return self.request.validate()

    def unravel(self, x: Array) -> Any:
        """Give `x` the structure of the start."""
        return self.request.layout.unravel(x)

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the variables, the objective, the violation and the multipliers."""
        x = solution.point[: self.request.size]
        return self.request.report(x) | self.constraint_fields(solution)

    def constraint_fields(self, solution: Solution) -> dict[str, Any]:
        """Return the violation and the multipliers."""
        x, y = jnp.split(solution.point, [self.request.size])
        active = solution.extra
        slope = jnp.zeros_like(x) if self.request.box is None else self.slope(x, y)
        lower = jnp.where(active.lower & (slope > 0), slope, 0)
        upper = jnp.where(active.upper & (slope < 0), -slope, 0)
        return {
            "violation": jnp.max(jnp.abs(self.excess(self.constraints(x)))),
            "multipliers": self.structured(y, lower, upper),
        }

    def structured(self, rows: Any, lower: Any, upper: Any) -> Multipliers:
        """Give a number for each row and each bound the user's structures."""
        parts = rows[: self.equalities], rows[self.equalities :]
        eq, leq = (
            None if program is None else Layout.of(program.output).unravel(part)
            for program, part in zip((self.request.eq, self.request.leq), parts, strict=True)
        )
        return Multipliers(eq, leq, self.unravel(lower), self.unravel(upper))

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return the KKT conditions, with what is active as equalities and the rest left out.

        Their Jacobian is symmetric.
        """
        x, y = jnp.split(point, [self.request.size])
        active, box = solution.extra, self.box
        held = active.lower | active.upper
        bound = jnp.where(active.lower, box.lower, jnp.where(active.upper, box.upper, 0))
        # A held variable moves with its bound, but stays off it if the method did: the
        # functions may be singular there.
        found = solution.point[: self.request.size]
        pinned = jnp.where(held, found + (bound - lax.stop_gradient(bound)), x)
        slope = self.slope(pinned, jnp.where(active.rows, y, 0))
        rows = jnp.where(active.rows, self.constraints(pinned), y)
        return jnp.concatenate([jnp.where(held, x - pinned, slope), rows])

    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Solve with the KKT matrix."""
        if self.matrix_free or point.size > _DENSE_DERIVATIVE:
            return solve_indefinite(conditions, point, rhs)
        if not self.modes[0]:
            return solve_matrix(jax.jacrev(conditions)(point), rhs)
        return solve_dense(conditions, point, rhs)


def count(program: Program | None) -> int:
    """Return how many numbers `eq` or `leq` returns."""
    return 0 if program is None else Layout.of(program.output).size


def flat_multipliers(request: Request, multipliers: Any) -> Any:
    """Check a warm start, and return its multipliers of the rows as one vector."""
    if not isinstance(multipliers, Multipliers):
        raise TypeError("`multipliers` must be a `Multipliers`, such as an earlier result's.")
    parts = []
    for name, program in (("eq", request.eq), ("leq", request.leq)):
        given = getattr(multipliers, name)
        part = ravel([] if given is None else as_arrays("multipliers", given), request.dtype)
        if part.size != count(program):
            raise ValueError(
                f"`multipliers.{name}` has {part.size} numbers where `{name}` returns "
                f"{count(program)}: take them from a solve with the same constraints."
            )
        xp = namespace(part)
        parts.append(xp.where(xp.isfinite(part) & ((part > 0) | (name == "eq")), part, 0))
    guess = ravel(parts, request.dtype)
    return guess if guess.size else None

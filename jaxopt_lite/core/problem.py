"""What the driver needs to know of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxopt_lite.interface.result import Result

SMALL_WORKSPACE = 4096
"""The largest `workspace` of a problem that `is_small`: enough lanes still fit in a cache."""


class Solution(NamedTuple):
    """Where a method ended.

    Attributes:
        point: The unknowns of the optimality conditions as one vector: the variables, then any
            multipliers. The implicit rule gives it its derivative.
        extra: Any pytree that the problem needs beside it, such as a basis. It has no derivative.
        cache: What `report` could compute from `point`, but the method has at hand. It is `None`
            while `report` is differentiated.
    """

    point: Array
    extra: Any = None
    cache: Any = None


class Problem(ABC):
    """One problem of a family, over flat vectors. Methods use it as their oracle.

    A subclass is a frozen dataclass registered as a pytree. All that can be batched or
    differentiated is among its leaves, the user's functions as `Program`s.
    """

    result_type: ClassVar[type[Result]] = Result
    holds_batch: ClassVar[bool] = False  # of smaller problems, which devices may share out

    @property
    @abstractmethod
    def dtype(self) -> Any:
        """The float type of the solve."""

    @property
    def workspace(self) -> int:
        """About how many numbers a step works on beside its state. It sizes the pool."""
        return 0

    @property
    def is_small(self) -> bool:
        """Whether a step is plain arithmetic on small arrays, best vectorised across lanes."""
        return False

    @abstractmethod
    def validate(self) -> Array:
        """Return the status of data that no method could start on, or else `RUNNING`."""

    @abstractmethod
    def unravel(self, x: Array) -> Any:
        """Give a method's `progress.x` the user's structure."""

    @abstractmethod
    def report(self, solution: Solution) -> dict[str, Any]:
        """Compute `x`, `fun` and the family's own fields of the result, differentiably."""

    @abstractmethod
    def conditions(self, point: Array, solution: Solution) -> Array | None:
        """Return the optimality conditions at `point`, which vanish at `solution.point`.

        `solution` is a constant, from which to read the active set. `None` says that the
        solution is locally constant, as an integer decision is.
        """

    @abstractmethod
    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Solve with the Jacobian of `conditions` at `point`; see `linalg.linearized`."""

    def solve_conditions(self, solution: Solution, point: Array, rhs: Array) -> Array:
        """Solve so for the conditions of `solution`. An override can use its active set."""
        conditions: Any = partial(self.conditions, solution=solution)
        return self.solve_linearized(conditions, point, rhs)

"""What `minimize` needs to know of a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from jaxopt_lite.core.method import Method
from jaxopt_lite.core.problem import Problem
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.request import Request

# Up to this size, implicit derivatives form the Hessian, which copes with any conditioning.
DENSE_DERIVATIVES = 200


@dataclass(frozen=True)
class MinimizeMethod(Method):
    """A method of `minimize`, from any family. It turns the request into its own `Problem`.

    A setting that is a function belongs in that problem as a `Program`, and its field has
    `compare=False`, so that a fresh closure compiles nothing.

    Attributes:
        takes_bounds: Whether the method honours `lower` and `upper`.
        takes_constraints: Whether it honours `eq` and `leq`.
        max_variables: The most that it takes, if it holds a dense matrix.
        always_matrix_free: Whether implicit derivatives never form the Hessian.
    """

    takes_bounds: ClassVar[bool] = False
    takes_constraints: ClassVar[bool] = False
    max_variables: ClassVar[int | None] = None
    always_matrix_free: ClassVar[bool] = False

    def fits(self, request: Request) -> bool:
        """Say whether the problem is small enough. `method=None` asks before it picks."""
        return self.max_variables is None or request.size <= self.max_variables

    def check(self, request: Request) -> None:
        """Refuse the constraints, bounds and size that the method cannot honour."""
        if request.is_constrained and not self.takes_constraints:
            raise ValueError(
                f"`method` {self.name!r} takes no `eq` or `leq`: use 'interior-point' or 'sqp', "
                "or leave `method` out."
            )
        if request.box is not None and not self.takes_bounds:
            other = "interior-point" if request.is_constrained else "l-bfgs-b"
            raise ValueError(
                f"`method` {self.name!r} takes no `lower` or `upper`: use {other!r}, or leave "
                "`method` out."
            )
        if self.max_variables is not None and request.size > self.max_variables:
            other = "l-bfgs" if request.box is None else "l-bfgs-b"
            raise ValueError(
                f"`method` {self.name!r} holds a dense matrix and takes up to "
                f"{self.max_variables:,} variables, not {request.size:,}: use {other!r}."
            )

    def trace_settings(self, request: Request, loss: Callable[..., Array], args: Any) -> Any:
        """Return the settings that are functions as `Program`s, for the problem's `settings`.

        `loss(x, *args)` is the user's objective on the flat vector, not yet traced.
        """
        return None

    def formulate(self, request: Request) -> Problem:
        """Return the problem that `init` and `step` receive. An override calls `check` too."""
        self.check(request)
        large = self.max_variables is None and request.size > DENSE_DERIVATIVES
        return Smooth(request=request, matrix_free=self.always_matrix_free or large)

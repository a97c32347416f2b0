"""What `minimize` needs to know of a method."""

from dataclasses import dataclass
from typing import ClassVar

from jaxopt_lite.core.method import Method
from jaxopt_lite.core.problem import Problem
from jaxopt_lite.unconstrained.problem import Smooth
from jaxopt_lite.unconstrained.request import Request


@dataclass(frozen=True)
class MinimizeMethod(Method):
    """A method of `minimize`, from any family. It turns the request into its own `Problem`.

    A setting that is a function belongs in that problem as a `Program`, and its field has
    `compare=False`, so that a fresh closure compiles nothing.

    Attributes:
        takes_bounds: Whether the method honours `lower` and `upper`.
        takes_constraints: Whether it honours `eq` and `leq`.
    """

    takes_bounds: ClassVar[bool] = False
    takes_constraints: ClassVar[bool] = False

    def fits(self, request: Request) -> bool:
        """Say whether the problem is small enough. `method=None` asks before it picks."""
        return True

    def check(self, request: Request) -> None:
        """Refuse the constraints and bounds that the method cannot honour."""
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

    def formulate(self, request: Request) -> Problem:
        """Return the problem that `init` and `step` receive. An override calls `check` too."""
        self.check(request)
        return Smooth(request=request)

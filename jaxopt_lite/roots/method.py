"""What all methods of `root` share."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxopt_lite.core.method import Method
from jaxopt_lite.roots.problem import Equations


@dataclass(frozen=True)
class RootMethod(Method):
    """A method for as many equations as variables."""

    def prepare(self, problem: Equations) -> tuple[Method, Equations]:
        """Return the method and the problem as the driver is to get them, or refuse the problem."""
        if problem.box is not None:
            raise ValueError(
                f"`method` {self.name!r} takes no `lower` or `upper`. Use 'brent' for one "
                "bracketed variable, 'semismooth-newton' for a complementarity problem, or "
                "`least_squares` for a root within bounds."
            )
        return self, problem

    def default_tol(self, dtype: Any) -> float:
        """Ask for most of the digits: near a root they cost one more step."""
        return float(jnp.finfo(dtype).eps) ** 0.75

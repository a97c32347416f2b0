"""Broyden's method."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.roots.dense import DenseMethod, Linearization
from jaxopt_lite.roots.method import Iterate


@register("root")
@dataclass(frozen=True)
class Broyden(DenseMethod):
    """Newton's method with secant updates in place of Jacobians: `"broyden"`.

    After each step the matrix changes by the least amount that makes it reproduce that step's
    change of the residuals. It starts as the true Jacobian, and is reset to it when a step gains
    too little. Convergence is superlinear. Pick it where a Jacobian costs many evaluations, as
    for a `black_box`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> circle_and_line = lambda x: [x[0] ** 2 + x[1] ** 2 - 25, x[1] - x[0] - 1]
        >>> print("{:.3f} {:.3f}".format(*jl.root(circle_and_line, [1, 1], method="broyden").x))
        3.000 4.000

    References:
        C. G. Broyden, A class of methods for solving nonlinear simultaneous equations, Math.
        Comp. 19, 1965.
    """

    name: ClassVar[str] = "broyden"

    def update_jacobian(self, iterate: Iterate, model: Linearization) -> Array:
        """Return `B + (y - B s) (D'D s)' / |D s|^2`. Dennis and Schnabel (8.3.1), scaled."""
        assert model.jacobian is not None
        B, D, origin = model.jacobian, model.scale, iterate.move.trial.change.origin
        s, y = iterate.point.x - origin.x, iterate.point.values - origin.values
        length = stable_norm(D * s)  # 0 after a rejected step
        return B + jnp.outer(safe_divide(y - B @ s, length), D * safe_divide(D * s, length))

"""The implicit rule for a minimum at a kink.

There the gradient does not vanish, and the Hessian says nothing of how the kink moves. But a
piecewise smooth function shows its pieces at points close by. The solution stays where their
values agree, and where an affine combination of their gradients is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core.manual_axes import varying
from jaxopt_lite.core.program import Program
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.unconstrained.oracle import value_and_gradient
from jaxopt_lite.unconstrained.record import precision

# A difference between gradients is a jump if it exceeds this share of what curvature explains,
# after that has been taken off.
_UNEXPLAINED = 0.1
_UNBALANCED = 0.05  # of the pieces' gradients; more is left only if a piece was missed


class Pieces(NamedTuple):
    """The pieces of a function around a point, found once and then held fixed.

    Attributes:
        offsets: From the point to each sample.
        bends: What curvature adds to the gradient on the way there.
        contrasts: Columns that combine the samples into one jump each, or are zero.
        radius: The scale of the offsets in each variable; zero in those that a bound holds.
        unit: The size of the objective's second-order changes within that radius.
    """

    offsets: Array
    bends: Array
    contrasts: Array
    radius: Array
    unit: Array

    def balance(self, objective: Program, x: Array) -> tuple[Array, Array, Array]:
        """Return the shortest subgradient, the way across the kinks, and whether a piece is amiss.

        The first two vanish at a solution, and are orthogonal once scaled by the radius.
        """
        values, slopes = jax.vmap(lambda o: value_and_gradient(objective, x + o))(self.offsets)
        slopes -= self.bends
        mean = slopes.mean(axis=0)
        jumps = self.contrasts.T @ (slopes - mean[None, :])
        normals, unused = jumps * self.radius[None, :], jnp.all(self.contrasts == 0, axis=0)
        gaps = self.contrasts.T @ (values - lax.stop_gradient(values))
        sides = jnp.stack([normals @ (self.radius * mean), gaps], axis=1)
        weights = jnp.linalg.solve(normals @ normals.T + jnp.diag(unused.astype(x.dtype)), sides)
        shortest = mean - weights[:, 0] @ jumps
        left, largest = (
            jnp.max(jnp.abs(g) * self.radius[None, :]) for g in (shortest[None], slopes)
        )
        return shortest, weights[:, 1] @ normals, ~unused[0] & (left > _UNBALANCED * largest)


def find_pieces(objective: Program, x: Array, radius: Array) -> Pieces:
    """Sample the gradient around `x`, and keep the differences that curvature does not explain."""
    objective, x, radius = lax.stop_gradient((objective, x, radius))
    half = np.random.default_rng(0).uniform(-1, 1, (2 * len(x) + 16, len(x))).astype(x.dtype)
    offsets = varying(np.concatenate([half, -half]) * radius[None, :])

    def sample(offset: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda y: value_and_gradient(objective, y)[1], (x + offset,), (offset,))

    slopes, bends = jax.tree.map(
        lambda a: jnp.nan_to_num(a, posinf=0, neginf=0), jax.vmap(sample)(offsets)
    )
    curved, steep = (jnp.max(jnp.abs(a), axis=0) * radius for a in (bends, slopes))
    jumps = (slopes - bends - (slopes - bends).mean(axis=0, keepdims=True)) * radius[None, :]
    noise = _UNEXPLAINED * curved + precision(x) ** 0.5 * steep
    combinations, clarity, _ = jnp.linalg.svd(safe_divide(jumps, noise[None]), full_matrices=False)
    real = (clarity > 1)[None, :]
    # Recombined so that the jumps are orthonormal, which keeps `balance` well conditioned.
    rotation, sizes, _ = jnp.linalg.svd((combinations * real).T @ jumps)
    contrasts = safe_divide((combinations * real) @ rotation, sizes[None, :] * real)
    unit = jnp.max(noise)
    return Pieces(offsets, bends, contrasts, radius, jnp.where(unit > 0, unit, 1))

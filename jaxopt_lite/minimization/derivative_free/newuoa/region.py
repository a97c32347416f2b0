"""NEWUOA's trust region: a ball in the coordinates of a frame."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.derivative_free.iterate import Iterate
from jaxopt_lite.minimization.derivative_free.newuoa.interpolation import Quadratic

REFINEMENT = 0.1
"""The factor by which the least radius falls."""

NEARLY_LEAST = 1.5
"""A radius up to this counts as the least, which is 1."""

_PLIANCY = 0.2  # the most by which one step narrows the region


class Region(NamedTuple):
    """The points `x + s @ frame` with `|s| <= radius`.

    The frame's scale is Powell's `rho`, the spacing that the points keep until the model has no
    more to give. So the radius is never below 1, and nothing underflows as the region closes in.
    """

    frame: Array
    inverse: Array
    radius: Array

    @classmethod
    def of(cls, frame: Array) -> "Region":
        """Return the region of radius 1. The zero row of a fixed variable stays one."""
        reach = jnp.max(jnp.abs(frame), axis=0)
        units = safe_divide(1, reach)
        inverse = jnp.linalg.inv(frame * units[None, :] + jnp.diag(reach == 0))
        return cls(frame, units[:, None] * inverse, jnp.ones((), frame.dtype))

    @property
    def least_reach(self) -> Array:
        """How far each variable can move at radius 1."""
        return stable_norm(self.frame.T)

    def resized(self, radius: Array) -> "Region":
        """Set the radius. One that is nearly the least becomes the least."""
        return self._replace(radius=jnp.where(radius <= NEARLY_LEAST, 1, radius))

    def refined(self, model: Quadratic) -> tuple["Region", Quadratic]:
        """Lower the least radius, and halve the radius. Returns the model in the new units too."""
        radius = jnp.full_like(self.radius, 1 / (2 * REFINEMENT))
        region = Region(self.frame * REFINEMENT, self.inverse / REFINEMENT, radius)
        return region, Quadratic(model.gradient * REFINEMENT, model.hessian * REFINEMENT**2)

    def reshaped(self, iterate: Iterate, model: Quadratic) -> tuple["Region", Quadratic]:
        """Narrow the region a little where the model curves most, and widen it elsewhere."""
        n = len(self.frame)
        hessian = safe_divide(model.hessian, jnp.max(jnp.abs(model.hessian)))
        squared = hessian @ hessian
        fractions = safe_divide(squared, jnp.trace(squared))
        identity = jnp.eye(n, dtype=fractions.dtype)
        roomy = jnp.all(self.least_reach <= iterate.size) & jnp.any(fractions != 0)
        change = identity - _PLIANCY * (fractions - roomy * identity / n)
        region = Region(change @ self.frame, self.inverse @ jnp.linalg.inv(change), self.radius)
        return region, Quadratic(change @ model.gradient, change @ model.hessian @ change)

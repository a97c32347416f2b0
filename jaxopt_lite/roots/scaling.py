"""Units for equations and variables, so that the iterates do not depend on the user's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide

# Weights are left alone until they are off by this factor: under a norm that kept changing,
# steps that each lower it could go in circles.
_DRIFT = 1e3

# The metric forgets a column's former length at this rate.
_MEMORY = 0.5


class Scaling(NamedTuple):
    """The units of a system.

    Attributes:
        sizes: The largest size that each variable has had.
        weights: For each equation, one over the size of its terms.
        metric: For each variable, the recent length of its weighted column. It keeps a variable
            whose effect is fading from running away.
    """

    sizes: Array
    weights: Array
    metric: Array

    def weighed(self, x: Array, values: Array, jacobian: Array, afresh: Array) -> "Scaling":
        """Bring the sizes and the weights up to date with a point."""
        magnitudes, slopes = jnp.abs(values), jnp.abs(jacobian)
        # A start at 0 has no size. The least change that would cancel a residual stands in.
        effect = jnp.max(safe_divide(slopes, magnitudes[:, None]), axis=0)
        guess = jnp.maximum(jnp.abs(x), safe_divide(1, effect))
        guess = jnp.where((guess > 0) & (guess < jnp.inf), guess, 1)
        sizes = jnp.where(afresh, guess, jnp.maximum(self.sizes, jnp.abs(x)))
        terms, tiny = magnitudes + slopes @ sizes, jnp.finfo(x.dtype).tiny
        wanted = jnp.where(terms > 0, 1 / jnp.clip(terms, tiny, 1 / tiny), self.weights)
        weights = jnp.where(
            afresh, wanted, jnp.clip(self.weights, wanted / _DRIFT, wanted * _DRIFT)
        )
        return Scaling(sizes, weights, self.metric)

    def measured(self, columns: Array, afresh: Array) -> "Scaling":
        """Bring the metric up to date with the lengths of the weighted columns."""
        return self._replace(
            metric=jnp.maximum(columns, jnp.where(afresh, 0, _MEMORY * self.metric))
        )

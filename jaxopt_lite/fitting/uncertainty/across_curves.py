"""The delta method for a global fit, whose whole covariance would be too large to form.

Its root has the block `L_c` for each curve's own noise, and columns for the noise that all share:
`K_c` in the rows of curve `c`, and `R` in those of the shared parameters. So a function with the
gradients `b_c` and `a` in these has the variance `sum |b_c' L_c|^2 + |sum b_c' K_c + a' R|^2`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.fitting.global_analysis.results import GlobalFitResult
from jaxopt_lite.fitting.problem import as_real_vector
from jaxopt_lite.fitting.uncertainty.delta_method import shaped_like
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.linalg.norms import stable_norm
from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.program import Program

_GRADIENTS_AT_ONCE = 32  # each is as large as all the parameters


def with_global_errors(function: Program, fit: GlobalFitResult) -> tuple[Any, Any]:
    """Return a function of all the parameters of one global fit, and its standard errors."""
    dtype, (count, n, _) = fit.cost.dtype, fit._local_root.shape
    flat, pull_back = jax.vjp(lambda x: as_real_vector(function(x), dtype), fit.x)

    def error(k: Array) -> Array:
        (gradient,) = pull_back(varying((jnp.arange(flat.size) == k).astype(dtype)))
        # The slope in a fixed parameter may be infinite.
        gradient = jax.tree.map(lambda g, s: jnp.where(s == 0, 0, g), gradient, fit.stderr)
        own = jax.tree.leaves({name: gradient[name] for name in fit._fitted})
        b = jnp.hstack([leaf.reshape(count, -1) for leaf in own] or [jnp.zeros((count, n), dtype)])
        a = ravel({name: gradient[name] for name in fit._shared}, dtype)
        rows = jnp.einsum("ci,cij->cj", b, fit._local_root)
        shared = rows[:, n:].sum(axis=0) + a @ fit._shared_root
        unidentified = (ravel(gradient, dtype) != 0) & jnp.isinf(ravel(fit.stderr, dtype))
        return jnp.where(unidentified.any(), jnp.inf, stable_norm(jnp.append(rows[:, :n], shared)))

    values = function(fit.x)
    errors = lax.map(error, jnp.arange(flat.size), batch_size=_GRADIENTS_AT_ONCE)
    return values, shaped_like(values, errors)

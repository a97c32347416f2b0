"""The delta method for a global fit, whose whole covariance would be too large to form.

Given the shared parameters, the curves are independent. So two of them have the covariance
`B_c S^-1 B_d'`, where `S` is that of the shared parameters, and `B_c` that of curve `c` with these.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.fitting.global_analysis.results import GlobalFitResult
from jaxopt_lite.fitting.problem import as_real_vector
from jaxopt_lite.fitting.uncertainty.delta_method import shaped_like
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.linalg.linearized import solve_matrix
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt
from jaxopt_lite.tracing.program import Program

_GRADIENTS_AT_ONCE = 32  # each is as large as all the parameters


def with_global_errors(function: Program, fit: GlobalFitResult) -> tuple[Any, Any]:
    """Return a function of all the parameters of one global fit, and its standard errors."""
    dtype, count, n = fit.cost.dtype, len(fit.curve_status), len(fit._local_cov[0])

    def split(named: dict[str, Any]) -> tuple[Array, Array]:
        """Return the shared parameters as a vector, and the fitted ones as a row for each curve."""
        own = jax.tree.leaves({name: named[name] for name in fit._fitted})
        rows = [leaf.reshape(count, -1) for leaf in own] or [jnp.zeros((count, n), dtype)]
        return ravel({name: named[name] for name in fit._shared}, dtype), jnp.hstack(rows)

    def correlation(cov: Any, left: Array, right: Array) -> Array:
        cov = jnp.where(jnp.isfinite(cov), cov, 0)
        return safe_divide(safe_divide(cov, left[..., :, None]), right[..., None, :])

    stderr = split(fit.stderr)
    shared, local = known = tuple(jnp.where(jnp.isinf(part), 0, part) for part in stderr)
    S = correlation(fit.cov, shared, shared)
    C = correlation(fit._local_cov[:, :, :n], local, local)
    B = correlation(fit._local_cov[:, :, n:], local, shared[None, :])
    inverse = solve_matrix(S, jnp.eye(len(S), dtype=dtype))
    flat, pull_back = jax.vjp(lambda x: as_real_vector(function(x), dtype), fit.x)

    def error(k: Array) -> Array:
        slopes = split(*pull_back((jnp.arange(flat.size) == k).astype(dtype)))
        a, b = (jnp.where(s > 0, g, 0) * s for g, s in zip(slopes, known, strict=True))
        unit = lax.stop_gradient(jnp.maximum(jnp.abs(a).max(), jnp.abs(b).max()))
        a, b = safe_divide(a, unit), safe_divide(b, unit)
        each = jnp.einsum("ci,cij->cj", b, B)
        total = each.sum(axis=0)
        between = jnp.sum((each @ inverse) * (total[None, :] - each))
        variance = a @ S @ a + 2 * a @ total + jnp.einsum("ci,cij,cj->", b, C, b) + between
        blind = (jnp.any((g != 0) & jnp.isinf(s)) for g, s in zip(slopes, stderr, strict=True))
        return jnp.where(next(blind) | next(blind), jnp.inf, unit * safe_sqrt(variance))

    values = function(fit.x)
    errors = lax.map(error, jnp.arange(flat.size), batch_size=_GRADIENTS_AT_ONCE)
    return values, shaped_like(values, errors)

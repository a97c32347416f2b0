"""How stiff a row of a problem in stages may be, for Riccati's recursion to keep its digits.

That depends on how far the row yields to a unit force, which the controls of all earlier stages
decide. With the curvatures read as inverse variances and the rows as measurements, it is the row's
innovation variance in a Kalman filter (Anderson and Moore, Optimal Filtering, 1979, section 3.1).
The filter sees only the Hessian's diagonal, so it cannot break down. It is free of units.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.cholesky import product
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.stagewise import Blocks, Jacobian
from jaxopt_lite.tracing.control import scan

# A limit is `eps**-_FIRM` over the variance. The square of that still leaves digits, as a row that
# repeats another needs.
_FIRM = 0.4
# A row keeps `eps**_LASTING` of the variance that its entries have lost. Otherwise one that repeats
# itself from stage to stage, or whose terms cancel, would stiffen without end.
_LASTING = 0.35


def stiffness_limits(
    jacobian: Jacobian, curvature: Array, on_states: Array, stiffness: Array, slip: Array
) -> tuple[Array, Array]:
    """Return the limits for each stage's states and for all rows; 0 where nothing moves one.

    Args:
        jacobian: `J`.
        curvature: That of each variable. A control or parameter has some, infinite if it is held.
        on_states: The stiffness of each state's bound, a row for each stage.
        stiffness: That of each row.
        slip: The softness of each stage's dynamics.
    """
    sizes, J, dtype = jacobian.sizes, jacobian.blocks, curvature.dtype
    n, m, width = sizes.states, sizes.carried, sizes.carried + sizes.controls
    (R, Q, on_parameters), rows = sizes.split(curvature), sizes.split_rows(stiffness)

    def forward(carry: tuple[Array, Array], stage: tuple) -> tuple[tuple[Array, Array], Array]:
        (S, peaks), (F, R, Q, slip, bounds, C, path) = carry, stage
        S = jnp.pad(S, (0, sizes.controls)) + jnp.diag(jnp.pad(1 / R, (m, 0)))
        G = jnp.concatenate([F, jnp.eye(width, dtype=dtype)[n:]])
        S = product(G, product(G, S).T) + jnp.diag(jnp.pad(slip, (0, width - n)))
        measured, wanted = jnp.eye(n, width, dtype=dtype), Q + bounds
        if C is not None:
            measured, wanted = jnp.concatenate([measured, C]), jnp.concatenate([wanted, path])
        S, limits, peaks = _measure(S / 2 + S.T / 2, measured, wanted, peaks)
        return (S[:m, :m], peaks), limits

    first = jnp.diag(jnp.pad(1 / on_parameters, (n, 0))), jnp.zeros(width, dtype)
    stages = J.interval, R, Q, slip, on_states, J.path, rows.path
    (S, peaks), limits = scan(forward, first, stages)
    last = rows.terminal
    if sizes.terminal:
        last = _measure(S, J.terminal, rows.terminal, peaks[:m])[1]
    return limits[:, :n], sizes.join_rows(Blocks(jnp.zeros_like(Q), limits[:, n:], last))


def _measure(S: Array, rows: Array, wanted: Array, peaks: Array) -> tuple[Array, Array, Array]:
    """Take in one row after another. Return the covariance, their limits, and the new `peaks`.

    Those are the largest standard deviation that each entry has had.
    """
    eps, spread = jnp.finfo(S.dtype).eps, jnp.sqrt(jnp.abs(jnp.diagonal(S)))
    peaks = jnp.maximum(peaks, spread)
    unresolved = jnp.maximum(2 * eps**0.5 * spread, eps ** (_LASTING / 2) * (peaks - spread))

    def one(S: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        a, stiffness = row
        Sa = product(S, a)
        variance = jnp.maximum(jnp.sum(a * Sa), jnp.sum(jnp.abs(a) * unresolved) ** 2)
        moves = variance > jnp.finfo(S.dtype).tiny ** 0.7
        limit = jnp.where(moves, safe_divide(eps**-_FIRM, variance), 0)
        taken = jnp.minimum(stiffness, limit)
        gain = Sa * jnp.sqrt(taken / (1 + taken * variance))
        return S - gain[:, None] * gain[None, :], limit

    return *scan(one, S, (rows, wanted)), peaks

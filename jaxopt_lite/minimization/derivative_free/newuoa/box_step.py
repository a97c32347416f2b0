"""A trust-region step within bounds, for a model in the coordinates of a frame."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt
from jaxopt_lite.minimization.derivative_free.iterate import ROUNDINGS, Iterate, extent, hits
from jaxopt_lite.minimization.derivative_free.newuoa.interpolation import Quadratic
from jaxopt_lite.steps.truncated_cg import truncated_cg
from jaxopt_lite.tracing.control import bounded_loop

_RESIDUAL = 1e-3  # of the model's gradient, at which conjugate gradients stop


class _Path(NamedTuple):
    step: Array
    projector: Array  # onto the steps that move no held variable
    held: Array
    pending: Array  # variables that are yet to be held
    done: Array


def box_step(
    iterate: Iterate, model: Quadratic, frame: Array, inverse: Array, radius: Array
) -> Array:
    """Return coordinates `s`, with `|s| <= radius`, that lower the model at `x + s @ frame`.

    A variable that meets its bound is held there, and the others go on (Powell, The BOBYQA
    algorithm, 2009, section 3). Each pass of the loop holds one variable or moves.
    """
    x, n = iterate.best.x, len(frame)

    def extend(path: _Path) -> _Path:
        k, holds = jnp.argmax(path.pending), path.pending.any()
        normal = path.projector @ frame[:, k]
        normal = safe_divide(normal, jnp.max(jnp.abs(normal)))
        projector = path.projector - holds * safe_divide(jnp.outer(normal, normal), normal @ normal)
        held = path.held | (holds & (jnp.arange(n) == k))
        pending = path.pending & ~held

        base = path.step - projector @ path.step
        free, _ = truncated_cg(
            lambda v: projector @ (model.hessian @ (projector @ v)),
            projector @ (model.gradient + model.hessian @ base),
            safe_sqrt(radius**2 - base @ base),
            jnp.asarray(_RESIDUAL, x.dtype),
        )
        leg = jnp.where(pending.any(), 0, base + projector @ free - path.step)
        fractions = hits(iterate.box, x + path.step @ frame, jnp.where(held, 0, leg @ frame))
        fraction = jnp.clip(jnp.min(fractions), 0, 1)
        pending |= (fraction < 1) & (fractions <= fraction)
        return _Path(path.step + fraction * leg, projector, held, pending, ~pending.any())

    at_lower, at_upper = iterate.box.binding(x, inverse @ model.gradient)
    nothing, identity = jnp.zeros(n, bool), jnp.eye(n, dtype=x.dtype)
    first = _Path(0 * x, identity, nothing, at_lower | at_upper, jnp.asarray(False))
    return bounded_loop(lambda path: ~path.done, extend, first, n + 1, reversible=False).step


def landing(iterate: Iterate, move: Array) -> Array:
    """Return the end of a move. One that stops at a bound, up to rounding, is exactly on it."""
    x, (lower, upper) = iterate.best.x + move, iterate.box
    slack = ROUNDINGS * iterate.eps * extent(move, iterate.size) * iterate.size
    return jnp.where(x <= lower + slack, lower, jnp.where(x >= upper - slack, upper, x))

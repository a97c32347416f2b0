"""The stopping test of the methods that hold no Hessian.

Their own steps can be tiny far from a solution, along a valley that they have not yet seen. So
when the gradient has become small, the method waits while conjugate gradients estimate Newton's
step. In a small problem each Hessian-vector product is a step of the machine.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.minimization.oracle import hessian_product, typical_size
from jaxopt_lite.minimization.smooth.record import ROUNDINGS, Move, precision
from jaxopt_lite.minimization.smooth.stopping import (
    Remainder,
    Scene,
    Verdict,
    is_rounding,
    optimality,
)
from jaxopt_lite.tracing.control import select, when, while_loop

# Two products with random vectors come first. They show the size of each row of the Hessian.
_SOUNDINGS = 2
_MAX_ITERATIONS = 30
# After a failed audit, the gradient has to shrink by a factor in this range before the next.
_WAIT = (10.0, 1e3)
# From this many variables a pool has too few lanes for their waiting to matter, and the rest of a
# step costs more than the product. So an audit runs to its end within one step.
_AT_ONCE = 1000


class Newton(NamedTuple):
    """Preconditioned conjugate gradients on `H step = -g`, in flight."""

    left: Remainder
    residual: Array
    direction: Array
    rows: Array  # the size of `H` times typical sizes; its inverse is the preconditioner
    noise: Array  # the rounding error of the gradient

    @classmethod
    def blank(cls, x: Array) -> "Newton":
        """Return the state before the first product."""
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return cls(Remainder(zeros, zero, zero, jnp.asarray(True)), zeros, zeros, zeros, zeros)


class Audit(NamedTuple):
    """The test's state.

    Attributes:
        guess: The optimality by the curvature of the last move.
        caution: By how much the guess has been seen to fall short.
        products: How many the running audit has made; 0 if none is running.
        stalled: Whether it was called because the method made no progress.
        newton: Its estimate so far; `None` if audits end within a step.
    """

    guess: Array
    caution: Array
    products: Array
    stalled: Array
    newton: Newton | None

    @classmethod
    def blank(cls, x: Array) -> "Audit":
        """Return the state before the first step."""
        one, newton = jnp.ones((), x.dtype), Newton.blank(x) if len(x) < _AT_ONCE else None
        return cls(one, one, jnp.zeros((), jnp.int32), jnp.asarray(False), newton)


class _Finding(NamedTuple):
    """What an audit has shown after so many products."""

    newton: Any
    products: Array
    optimality: Array
    passed: Array
    failed: Array


def judge_by_audit(scene: Scene, audit: Audit, move: Move, moved: Array, stalled: Array) -> Verdict:
    """Start an audit if it is due, and advance any that is running."""
    guess = jnp.where(moved, _guess(scene, move), audit.guess)
    expected = jnp.minimum(guess * audit.caution, 1)
    stationary = jnp.all(scene.gradient == 0)
    stalled = jnp.where(audit.products > 0, audit.stalled, stalled)
    running = ~stationary & ((audit.products > 0) | stalled | (moved & (expected <= scene.tol)))

    def probe(last: _Finding) -> _Finding:
        newton, solved = _refine(scene, last.newton, last.products, stalled)
        excused = when(stalled, lambda: is_rounding(scene, newton.left), no)
        measured = jnp.where(excused, 0, optimality(scene, newton.left))
        # The estimate only grows as the iteration goes on, so a failure shows early.
        failed = (last.products >= _SOUNDINGS) & (measured > scene.tol)
        return _Finding(newton, last.products + 1, measured, solved & ~failed, failed)

    def to_end() -> _Finding:
        start = before._replace(newton=Newton.blank(scene.gradient))
        found = while_loop(lambda f: running & ~f.passed & ~f.failed, probe, start)
        return found._replace(newton=None)

    no = jnp.asarray(False)
    before = _Finding(audit.newton, audit.products, expected, no, no)
    advance = to_end if audit.newton is None else lambda: probe(before)
    newton, products, measured, passed, failed = when(running, advance, before)
    busy = running & ~passed & ~failed
    wait = jnp.clip(measured, _WAIT[0] * scene.tol, _WAIT[1] * scene.tol)
    caution = jnp.where(failed & ~stalled, safe_divide(wait, guess, 1), audit.caution)
    audit = Audit(guess, caution, jnp.where(busy, products, 0), stalled, newton)
    shown = jnp.where(stationary, 0, jnp.where(busy, expected, measured))
    return Verdict(shown, stationary | passed, failed & stalled, busy, audit)


def _guess(scene: Scene, move: Move) -> Array:
    slope, turn = stable_norm(scene.gradient), stable_norm(jnp.where(scene.free, move.turn, 0))
    root = jnp.sqrt(slope) * jnp.sqrt(safe_divide(slope, turn) * stable_norm(move.step))
    whole = jnp.hypot(root, jnp.sqrt(jnp.maximum(scene.record.gain, 0)))
    return jnp.where(turn > 0, safe_divide(root, whole, 1), 1)


def _refine(scene: Scene, newton: Newton, products: Array, stalled: Array) -> tuple[Newton, Array]:
    """Use one product with the Hessian, and say whether the estimate is final."""
    x, gradient, eps = scene.point.x, scene.gradient, precision(scene.tol)
    size = typical_size(scene.request, scene.record.reach)
    sounding = jnp.where(products == 0, x, size) * signed(x, products)
    vector = jnp.where(scene.free, jnp.where(products < _SOUNDINGS, sounding, newton.direction), 0)
    image = jnp.where(scene.free, hessian_product(scene.request, x)(vector), 0)

    rows = jnp.maximum(jnp.abs(image), jnp.where(products == 0, jnp.abs(gradient), newton.rows))
    energy = jnp.where(products == 0, jnp.abs(vector) @ jnp.abs(image), newton.left.energy)
    noise = jnp.where(products == 0, ROUNDINGS / 4 * eps * jnp.abs(image), newton.noise)
    nothing = Remainder(jnp.zeros_like(x), jnp.zeros_like(energy), energy, jnp.asarray(True))
    sounded = Newton(nothing, gradient, -size * safe_divide(gradient, rows), rows, noise)

    newton = select(products < _SOUNDINGS, sounded, _iterate(newton, image, size))
    negligible = eps**0.75 * jnp.abs(gradient) + jnp.where(stalled, newton.noise, 0)
    solved = jnp.all(jnp.abs(newton.residual) <= negligible)
    spent = products + 1 >= _SOUNDINGS + min(2 * len(x), _MAX_ITERATIONS)
    return newton, (products + 1 >= _SOUNDINGS) & (solved | spent)


def _iterate(newton: Newton, image: Array, size: Array) -> Newton:
    """Take a step of conjugate gradients. They pass through negative curvature."""
    left, residual, direction, rows, _ = newton
    before, curvature = residual @ (size * safe_divide(residual, rows)), direction @ image
    length = jnp.where(before == 0, 0, before / curvature)  # infinite along a straight slope
    residual = residual + length * image
    steepest = -size * safe_divide(residual, rows)
    left = Remainder(
        left.step + length * direction,
        left.decrement + jnp.abs(length) * before,
        left.energy,
        left.convex & (length >= 0),
    )
    direction = steepest - safe_divide(residual @ steepest, before) * direction
    return newton._replace(left=left, residual=residual, direction=direction)

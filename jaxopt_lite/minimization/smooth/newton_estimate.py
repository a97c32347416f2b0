"""Newton's step for the termination test of the methods that hold no Hessian.

Their own steps can be tiny far from a solution, along a valley that they have not yet seen. So
when the gradient has become small, the method waits while conjugate gradients estimate Newton's
step. In a small problem each Hessian-vector product is a step of the machine.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.tolerances import SUM_ROUNDINGS, precision
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.minimization.oracle import hessian_product
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.termination import NewtonStep, optimality
from jaxopt_lite.tracing.control import select, when, while_loop

# Two products with random signs come first. They show the size of each row of the Hessian.
_PROBES = 2
_MAX_ITERATIONS = 30
# After a failed test, the gradient has to shrink by a factor in this range before the next.
_WAIT = (10.0, 1e3)
# From this many variables a pool has too few lanes for their waiting to matter, and the rest of a
# step costs more than the product. So an estimate runs to its end within one step.
_AT_ONCE = 1000


class _Solve(NamedTuple):
    """Conjugate gradients on `H d = -g` in flight, preconditioned by `newton.diagonal`."""

    newton: NewtonStep
    residual: Array
    direction: Array
    noise: Array  # the rounding error of the gradient
    in_noise: Array  # whether the residual has fallen to that, so that only `flattest` goes on

    @classmethod
    def blank(cls, x: Array) -> "_Solve":
        zeros, zero, yes = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.asarray(True)
        return cls(NewtonStep(zeros, zero, zeros, zero, zeros, yes), zeros, zeros, zeros, ~yes)


class _Finding(NamedTuple):
    """What the estimate shows after so many products."""

    solve: Any
    products: Array
    optimality: Array
    done: Array


class Estimate(NamedTuple):
    """The test's state.

    Attributes:
        guess: The optimality by the curvature of the last step.
        caution: By how much the guess has been seen to fall short.
        products: How many the running estimate has made; 0 if none is running.
        solve: Its state; `None` if estimates end within a step.
    """

    guess: Array
    caution: Array
    products: Array
    solve: _Solve | None

    @classmethod
    def blank(cls, x: Array) -> "Estimate":
        """Return the state before the first step."""
        one, solve = jnp.ones((), x.dtype), _Solve.blank(x) if len(x) < _AT_ONCE else None
        return cls(one, one, jnp.zeros((), jnp.int32), solve)

    def advance(
        self, iterate: Iterate, wanted: Array, settled: Array, tol: Array
    ) -> tuple["Estimate", Array, Array]:
        """Begin an estimate if one is `wanted` and due, and go on with any that is running.

        Returns the state, the optimality so far, and the flattest direction.
        """
        moved = iterate.move.moved
        guess = jnp.where(iterate.move.restart, 1, jnp.where(moved, _guess(iterate), self.guess))
        expected = jnp.minimum(guess * self.caution, 1)
        stationary = jnp.all(iterate.gradient == 0)
        due = wanted & (settled | (moved & (expected <= tol)))
        running = ~stationary & ((self.products > 0) | due)

        def multiply(last: _Finding) -> _Finding:
            solve, solved = _refine(iterate, last.solve, last.products, settled)
            measured = optimality(iterate, solve.newton, settled, tol)
            # The estimate only grows as the iteration goes on, so a failure shows early.
            failed = (last.products >= _PROBES) & (measured > tol)
            return _Finding(solve, last.products + 1, measured, solved | failed)

        def finish() -> _Finding:
            start = before._replace(solve=_Solve.blank(iterate.gradient))
            found = while_loop(lambda found: running & ~found.done, multiply, start)
            return found._replace(solve=found.solve.newton.flattest)

        if self.solve is None:
            before = _Finding(iterate.gradient, self.products, expected, jnp.asarray(False))
            flattest, products, measured, done = when(running, finish, before)
            solve = None
        else:
            before = _Finding(self.solve, self.products, expected, jnp.asarray(False))
            solve, products, measured, done = when(running, lambda: multiply(before), before)
            flattest = solve.newton.flattest
        wait = jnp.clip(measured, _WAIT[0] * tol, _WAIT[1] * tol)
        failed = done & (measured > tol) & ~settled
        caution = jnp.where(failed, safe_divide(wait, guess, 1), self.caution)
        state = Estimate(guess, caution, jnp.where(running & ~done, products, 0), solve)
        # A guess alone never passes.
        unproven = jnp.maximum(expected, 2 * tol + jnp.finfo(tol.dtype).tiny)
        return state, jnp.where(stationary, 0, jnp.where(done, measured, unproven)), flattest


def _guess(iterate: Iterate) -> Array:
    """Return `sqrt(L / (L + reduction))` for `L = |g|^2 |s| / |y|`."""
    g, y = stable_norm(iterate.gradient), stable_norm(jnp.where(iterate.free, iterate.y, 0))
    root = jnp.sqrt(g) * jnp.sqrt(safe_divide(g, y) * stable_norm(iterate.s))
    whole = jnp.hypot(root, jnp.sqrt(jnp.maximum(iterate.scaling.reduction, 0)))
    return jnp.where(y > 0, safe_divide(root, whole, 1), 1)


def _refine(
    iterate: Iterate, solve: _Solve, products: Array, settled: Array
) -> tuple[_Solve, Array]:
    """Use one product with the Hessian, and say whether the estimate is final."""
    x, g, request = iterate.point.x, iterate.gradient, iterate.problem.request
    probe = jnp.where(products == 0, iterate.size, request.travelled(x)) * signed(x, products)
    vector = jnp.where(iterate.free, jnp.where(products < _PROBES, probe, solve.direction), 0)
    image = jnp.where(iterate.free, hessian_product(request, x)(vector), 0)

    known = jnp.where(products == 0, jnp.abs(g) / iterate.size, solve.newton.diagonal)
    diagonal, travelled = (
        jnp.maximum(jnp.abs(image) / iterate.size, known),
        abs(vector) @ abs(image),
    )
    newton = _Solve.blank(x).newton._replace(diagonal=diagonal, travelled=travelled)
    noise = SUM_ROUNDINGS * precision(x) * jnp.abs(image)
    begun = _Solve(newton, g, -safe_divide(g, diagonal), noise, jnp.asarray(False))

    solve, negligible = _iterate(solve, image), precision(x) ** 0.75 * jnp.abs(g)
    in_noise = settled & jnp.all(jnp.abs(solve.residual) <= negligible + solve.noise)
    solve = select(products < _PROBES, begun, solve._replace(in_noise=solve.in_noise | in_noise))
    solved = jnp.all(jnp.abs(solve.residual) <= negligible)
    spent = products + 1 >= _PROBES + min(2 * len(x), _MAX_ITERATIONS)
    return solve, (products >= _PROBES) & (solved | spent)


def _iterate(solve: _Solve, image: Array) -> _Solve:
    """Take a step of conjugate gradients. They pass through negative curvature."""
    newton, residual, direction, _, in_noise = solve
    before, curvature = residual @ safe_divide(residual, newton.diagonal), direction @ image
    length = jnp.where(before == 0, 0, before / curvature)  # infinite along a straight slope
    residual = residual + length * image
    steepest = -safe_divide(residual, newton.diagonal)
    improved = newton._replace(
        d=newton.d + length * direction,
        decrement=newton.decrement + jnp.abs(length) * before,
        convex=newton.convex & (length >= 0),
    )
    # Of the directions scaled to unit curvature, the flattest is the longest.
    unit = direction * safe_divide(1, jnp.sqrt(jnp.abs(curvature)))
    flatter = newton.diagonal @ unit**2 > newton.diagonal @ newton.flattest**2
    flattest = jnp.where(flatter, unit, newton.flattest)
    newton = select(in_noise, newton, improved)._replace(flattest=flattest)
    direction = steepest - safe_divide(residual @ steepest, before) * direction
    return solve._replace(newton=newton, residual=residual, direction=direction)

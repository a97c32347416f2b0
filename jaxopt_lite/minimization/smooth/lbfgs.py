"""Limited-memory BFGS, without and with bounds."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.linalg.cholesky import restricted
from jaxopt_lite.linalg.gram_schmidt import back_substitute
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.descent import Descent, Line, steepest
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.steps.linesearch.rule import LineSearch
from jaxopt_lite.steps.linesearch.strong_wolfe import StrongWolfe
from jaxopt_lite.tracing.control import scan

# `compact_product` is the faster from here on. At 150 variables the loops can be twice as fast.
_LONG = 1000


class Pairs(NamedTuple):
    """The latest steps `s` and changes of gradient `y`, in a ring, and how many there have been.

    The ring has a spare row, so that every step can write in place without reading.
    `products[i, j]` is `s[i] @ y[j]`, if step `i` is not the newer. Only
    `compact_product` needs them.
    """

    s: Array
    y: Array
    products: Array | None
    stored: Array


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class LBFGS(Descent):
    """BFGS steps from the last few changes of gradient alone: `"l-bfgs"`.

    Time and memory per step are linear in the number of variables. It is the default for more than
    100 of them, and for a function without second derivatives.

    Attributes:
        line_search: The rule for the step's length.
        memory: The number of steps to remember. Each takes two vectors.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> fun = lambda x: jnp.sum(jnp.exp(x) - 2 * x)
        >>> result = jl.minimize(fun, jnp.zeros(10_000), method=jl.LBFGS(memory=20))
        >>> print(f"{result.x[0]:.3f}")
        0.693

    References:
        D. C. Liu and J. Nocedal, On the limited memory BFGS method for large scale optimization,
        Mathematical Programming 45, 1989.
    """

    name: ClassVar[str] = "l-bfgs"

    line_search: LineSearch = StrongWolfe()  # noqa: RUF009  (it is frozen)
    memory: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("memory", self.memory)

    def first_model(self, problem: Smooth) -> Pairs:
        """Return an empty ring."""
        rows = jnp.zeros((self.memory + 1, problem.request.size), problem.dtype)
        is_compact = problem.request.size >= _LONG and not self.takes_bounds
        products = jnp.zeros((len(rows), len(rows)), problem.dtype) if is_compact else None
        return Pairs(rows, rows, products, jnp.zeros((), jnp.int32))

    def update_model(self, iterate: Iterate, model: Pairs) -> Pairs:
        """Remember the last move, if it met positive curvature."""
        s, y = iterate.s, iterate.y
        spare = model.stored % (self.memory + 1)
        steps = lax.dynamic_update_index_in_dim(model.s, s, spare, 0)
        products, curvature = model.products, s @ y
        if products is not None:
            products = lax.dynamic_update_index_in_dim(products, steps @ y, spare, 1)
            curvature = products[spare, spare]
        return Pairs(
            steps,
            lax.dynamic_update_index_in_dim(model.y, y, spare, 0),
            products,
            jnp.where(
                iterate.move.restart, 0, model.stored + (iterate.move.moved & (curvature > 0))
            ),
        )

    def direction(self, iterate: Iterate, model: Pairs, last: Line) -> Array:
        """Return the quasi-Newton step."""
        if model.products is None:
            return -two_loop(iterate, model, last.rate, iterate.free)
        return -compact_product(iterate, model, last.rate)


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class LBFGSB(LBFGS):
    """Limited-memory BFGS within bounds: `"l-bfgs-b"`.

    A gradient step picks the variables that go to their bounds. The others take a quasi-Newton
    step in their subspace, and the search follows its projection into the box, so one iteration
    can change any number of bounds. Unlike the Fortran code of that name it sorts no breakpoints.
    It is the default where `"l-bfgs"` would be, if there are bounds.

    Attributes:
        line_search: The rule for the step's length.
        memory: The number of steps to remember. Each takes two vectors.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> fun = lambda x: jnp.sum((x - jnp.array([-1.0, 0.5, 2.0])) ** 2)
        >>> result = jl.minimize(fun, jnp.zeros(3), lower=0.0, upper=1.0, method="l-bfgs-b")
        >>> print(result.x.round(3), result.multipliers.lower.round(3))
        [0.  0.5 1. ] [2. 0. 0.]

    References:
        D. P. Bertsekas, Projected Newton methods for optimization problems with simple
        constraints, SIAM Journal on Control and Optimization 20, 1982.
    """

    name: ClassVar[str] = "l-bfgs-b"
    takes_bounds: ClassVar[bool] = True

    def direction(self, iterate: Iterate, model: Pairs, last: Line) -> Array:
        """Return the gradient step where it meets a bound, and elsewhere the quasi-Newton step."""
        step = last.rate * steepest(iterate)
        aim = iterate.point.x + step
        inside = iterate.free & (iterate.problem.request.project(aim) == aim)
        return jnp.where(inside, -two_loop(iterate, model, last.rate, inside), step)


def compact_product(iterate: Iterate, pairs: Pairs, rate: Array) -> Array:
    """Multiply the gradient by the inverse Hessian that the pairs imply.

    Each loop of the two-loop recursion is a triangular solve with the pairs' products. That leaves
    four matrix products on long vectors, which copy no rows.
    """
    assert pairs.products is not None
    rows = jnp.arange(len(pairs.s), dtype=jnp.int32)
    ring = (pairs.stored + 1 + rows) % len(rows)  # from the oldest row to the newest, and the spare
    usable = (rows < len(rows) - 1) & (rows >= len(rows) - 1 - pairs.stored)
    triangle = jnp.triu(restricted(pairs.products[ring][:, ring], usable))

    def along(vectors: Array, vector: Array) -> Array:
        return jnp.where(usable, (vectors @ vector)[ring], 0)

    def combine(vectors: Array, weights: Array) -> Array:
        return weights[(rows - ring[0]) % len(rows)] @ vectors

    first = back_substitute(triangle, along(pairs.s, iterate.gradient))
    vector = iterate.gradient - combine(pairs.y, first)
    vector = rate * iterate.scale * (iterate.scale * vector)
    left = jnp.diagonal(triangle) * first - along(pairs.y, vector)
    second = back_substitute(jnp.flip(triangle.T), jnp.flip(left))
    return vector + combine(pairs.s, jnp.flip(second))


def two_loop(iterate: Iterate, pairs: Pairs, rate: Array, free: Array) -> Array:
    """Do the same in the `free` variables, by the two-loop recursion."""
    rows = len(pairs.s)

    def pair(age: Array) -> tuple[Array, Array]:
        row = (pairs.stored - 1 - age) % rows
        return jnp.where(free, pairs.s[row], 0), jnp.where(free, pairs.y[row], 0)

    def remove(vector: Array, age: Array) -> tuple[Array, tuple[Array, Array]]:
        s, y = pair(age)
        usable = (age < pairs.stored) & (s @ y > 0)
        curvature = jnp.where(usable, s @ y, jnp.inf)
        weight = s @ vector / curvature
        return vector - weight * y, (weight, curvature)

    def restore(vector: Array, known: tuple[Array, Array, Array]) -> tuple[Array, None]:
        age, weight, curvature = known
        s, y = pair(age)
        return vector + (weight - y @ vector / curvature) * s, None

    ages = jnp.arange(rows - 1, dtype=jnp.int32)
    vector, known = scan(remove, jnp.where(free, iterate.gradient, 0), ages)
    vector = rate * iterate.scale * (iterate.scale * vector)
    return scan(restore, vector, (ages, *known), reverse=True)[0]

"""Anderson's acceleration, with plain iteration to fall back on."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.registry import register
from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.interface.settings import require_count, require_fraction
from jaxopt_lite.roots.fixed_point.iteration import FixedPointMethod, Move
from jaxopt_lite.tracing.control import scan

# After so many turns, some thousands of steps, plain iteration is taken to cycle.
_TURNS = 6


class Secants(NamedTuple):
    """The last steps as rows of a ring: `dG` of the images, and `dR` of the weighted residuals.

    `gram` is `dR dR'`, with zeros for the rows that hold no step. `slot` is the next to be written.
    """

    dG: Array
    dR: Array
    gram: Array
    slot: Array


class Watchdog(NamedTuple):
    """Gives plain iteration its turn, from where it left off, when acceleration gains too little.

    Attributes:
        resume: Where that is.
        exhausted: Whether it can get no further.
        first: The largest residual at the start.
        diverged: Whether plain iteration has met a larger one.
        plain: Whether it has its turn.
        steps: The steps of that turn so far; or the accelerated ones since the merit last halved.
        window: The limit on either. It doubles as that turn begins.
        target: Half of that merit.
    """

    resume: Array
    exhausted: Array
    first: Array
    diverged: Array
    plain: Array
    steps: Array
    window: Array
    target: Array


@register("fixed_point")
@dataclass(frozen=True)
class Anderson(FixedPointMethod):
    """Anderson's acceleration: `"anderson"`.

    The next point is `g(x) - dG' c`, where `c` minimises `|r - dR' c|` for the residual `r`, and
    the rows of `dG` and `dR` are the changes of `g` and `r` in the last steps. If that fails to
    halve the residual within a window of steps, plain iteration gets as many, on a sequence of its
    own, and the window doubles. So the method converges wherever plain iteration does. It also
    finds points that repel plain iteration. From 2,048 variables on, it begins only once plain
    iteration gains less than a fifth in a step.

    Attributes:
        memory: The number of steps that it keeps, at two vectors each.
        relaxation: In (0, 1]. It iterates `x + relaxation (g(x) - x)` in place of `g`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> result = jl.fixed_point(lambda x: 0.99 * x + 1, 0.0, method=jl.Anderson(memory=3))
        >>> print(f"{result.x:.2f}", result.nit < 10)
        100.00 True

    References:
        H. F. Walker and P. Ni, Anderson acceleration for fixed-point iterations, SIAM J. Numer.
        Anal. 49, 2011.
    """

    name: ClassVar[str] = "anderson"
    max_iterations: ClassVar[int] = 3 * FixedPointMethod.max_iterations  # so plain has as many

    memory: int = 5
    relaxation: float = 1.0

    def __post_init__(self) -> None:
        require_count("memory", self.memory)
        require_fraction("relaxation", self.relaxation)

    @property
    def _first_window(self) -> int:
        return 10 + 2 * self.memory

    def blank(self, x: Array) -> tuple[Secants, Watchdog]:
        """Begin without steps. More of them than variables would be dependent."""
        m, zero, no = min(self.memory, x.size), jnp.zeros((), jnp.int32), jnp.asarray(False)
        rows, unknown = jnp.zeros((m, x.size), x.dtype), jnp.full((), jnp.inf, x.dtype)
        secants = Secants(rows, rows, jnp.zeros((m, m), x.dtype), zero)
        return secants, Watchdog(x, no, unknown, no, no, zero, zero + self._first_window, unknown)

    def extrapolates(self, model: tuple[Secants, Watchdog]) -> Array:
        """Say whether it is not plain iteration's turn."""
        return ~model[1].plain

    def propose(
        self, model: tuple[Secants, Watchdog], move: Move
    ) -> tuple[Array, tuple[Secants, Watchdog], Array]:
        """Extrapolate, unless it is plain iteration's turn."""
        (secants, watchdog), point, w = model, move.point, move.monitor.weights
        dg = self.relaxed(point) - self.relaxed(move.last)
        secants = _extended(secants, dg, w * (point.residual - move.last.residual), move)
        x = self.relaxed(point) - _coefficients(secants, w * point.residual) @ secants.dG
        # A step against the residual heads for a point that repels plain iteration. That is not
        # the one to find, such as a saddle point for EM, unless plain iteration gets nowhere.
        in_vain = watchdog.exhausted | watchdog.diverged
        in_vain |= watchdog.window > self._first_window * 2**_TURNS
        along = jnp.sum((w * (x - point.x)) * (w * point.residual))
        usable = jnp.isfinite(along) & ((along > 0) | in_vain)
        x = jnp.where(usable & move.finite & ~(watchdog.plain | move.is_fast), x, move.following)

        watchdog, yields, returns, stuck = _watched(watchdog, move)
        x = jnp.where(yields, watchdog.resume, jnp.where(returns, move.best, x))
        return x, (secants, watchdog), stuck


def _extended(secants: Secants, dg: Array, dr: Array, move: Move) -> Secants:
    """Put a step in place of the oldest. Drop them all if it is no use, or the norm is new."""
    dG, dR, gram, k = secants
    usable = jnp.isfinite(jnp.sum(dr * dr + 0 * dg)) & ~(move.review.reweighted | move.is_fast)
    m = len(gram)
    dg, dr = jnp.where(usable, dg, 0), jnp.where(usable, dr, 0)
    dG, dR = (lax.dynamic_update_index_in_dim(a, b, k, 0) for a, b in ((dG, dg), (dR, dr)))
    is_new = jnp.arange(m, dtype=k.dtype) == k
    held = usable & (is_new | (gram.max(axis=0) > 0))
    products = dR @ dr
    gram = jnp.where(is_new[:, None], products[None, :], gram)
    gram = jnp.where(is_new[None, :], products[:, None], gram)
    gram = jnp.where(held[:, None] & held[None, :], gram, 0)
    return Secants(dG, dR, gram, jnp.where(k + 1 < m, k + 1, 0))


def _coefficients(secants: Secants, r: Array) -> Array:
    """Minimise `|r - dR' c|` by the normal equations, scaled, with a ridge above their rounding."""
    m, ridge = len(secants.gram), ROUNDINGS * precision(r)
    identity = jnp.eye(m, dtype=r.dtype)
    squares = jnp.sum(secants.gram * identity, axis=0)
    scales = jnp.where(squares > 0, lax.rsqrt(jnp.where(squares > 0, squares, 1)), 0)
    matrix = scales[:, None] * secants.gram * scales[None, :] + ridge * identity
    rhs = jnp.where(squares > 0, scales * (secants.dR @ r), 0)

    def eliminate(system: Array, k: Array) -> tuple[Array, None]:  # Gauss-Jordan
        row = system[k] / jnp.maximum(system[k, k], ridge)
        rest = system - system[:, k, None] * row[None, :]
        return jnp.where(jnp.arange(m)[:, None] == k, row[None, :], rest), None

    return scales * scan(eliminate, jnp.column_stack([matrix, rhs]), jnp.arange(m))[0][:, -1]


def _watched(watchdog: Watchdog, move: Move) -> tuple[Watchdog, Array, Array, Array]:
    """Count a step. Also say if plain iteration's turn begins, if it ends, or if both are stuck."""
    resume, exhausted, first, diverged, plain, steps, window, target = watchdog
    largest = jnp.max(jnp.abs(move.point.residual))
    merit, spurious = move.review.merit, move.review.spurious
    halved = ~plain & ((merit < target) | move.review.reweighted)
    steps = jnp.where(halved, 0, steps + 1)
    over = (steps >= window) | move.stationary | (spurious & ~plain)
    yields, returns = over & ~plain, over & plain
    watchdog = Watchdog(
        resume=jnp.where(plain, move.following, resume),
        exhausted=exhausted | (plain & move.stationary),
        first=jnp.where(first < jnp.inf, first, largest),
        diverged=diverged | (plain & ((largest > first) | ~move.finite)),
        plain=plain ^ over,
        steps=jnp.where(over, 0, steps),
        window=jnp.where(yields, 2 * jnp.minimum(window, 2**29), window),
        target=jnp.where(halved | returns, move.monitor.record / 2, target),
    )
    return watchdog, yields, returns, yields & exhausted

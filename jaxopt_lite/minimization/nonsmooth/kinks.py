"""The implicit rule for a minimum at a kink.

There the gradient does not vanish, and the Hessian says nothing of how the kink moves. But a
piecewise smooth function shows its pieces at points close by. The solution stays where their
values agree, and where an affine combination of their gradients is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.oracle import value_and_gradient
from jaxopt_lite.tracing.control import scan, select
from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.program import Program

# A difference between gradients is negligible below this fraction of what curvature adds within the
# widest radius, after that has been taken off.
_UNEXPLAINED = 0.1
_CLEAR = 2  # times what curvature adds within the present radius: only a kink makes so large a one
_UNBALANCED = 0.05  # of the pieces' gradients; more is left only if a piece was missed
# Each radius is this fraction of the last, down to a few roundings of `x`.
_NARROWING, _RADII, _ROUNDINGS = 0.25, 8, 32
_NUDGE, _NUDGES = 8, 3  # roundings of `x` by which a sample must be clear of kinks, in so many ways
_AT_BOUND = 0.1  # of the radius


class Pieces(NamedTuple):
    """The pieces of a function around a point, found once and then held fixed.

    Attributes:
        offsets: From the point to each sample.
        bends: What curvature adds to the gradient on the way there.
        contrasts: Columns that combine the samples into one jump each, or are zero.
        radius: The scale of the offsets in each variable; zero in those that a bound holds.
        held: The variables that a bound holds.
        unit: The size of the objective's second-order changes within that radius.
        missed: Whether the pieces fall far short of explaining a minimum.
    """

    offsets: Array
    bends: Array
    contrasts: Array
    radius: Array
    held: Array
    unit: Array
    missed: Array

    def balance(self, objective: Program, x: Array) -> tuple[Array, Array]:
        """Return the shortest subgradient, and the way across the kinks.

        Both vanish at a solution, and are orthogonal once scaled by the radius.
        """
        values, slopes = jax.vmap(lambda o: value_and_gradient(objective, x + o))(self.offsets)
        values -= jnp.sum(slopes * self.offsets, axis=1)  # each piece's, back at `x`
        slopes -= self.bends
        mean = slopes.mean(axis=0)
        jumps = self.contrasts.T @ (slopes - mean[None, :])
        normals, unused = jumps * self.radius[None, :], jnp.all(self.contrasts == 0, axis=0)
        gaps = self.contrasts.T @ (values - lax.stop_gradient(values))
        sides = jnp.stack([normals @ (self.radius * mean), gaps], axis=1)
        weights = jnp.linalg.solve(normals @ normals.T + jnp.diag(unused.astype(x.dtype)), sides)
        return mean - weights[:, 0] @ jumps, weights[:, 1] @ normals


class _Samples(NamedTuple):
    """Gradients around a point, in rows."""

    offsets: Array
    slopes: Array
    bends: Array  # what curvature has added to each on the way there
    turns: Array  # what it adds along another offset: a cone, as of a norm, curves only sideways


def find_pieces(objective: Program, x: Array, widest: Array, room: Array) -> Pieces:
    """Return the pieces within the least radius that explains a minimum, or else within `widest`.

    A wider one would take in kinks and bounds that the solution does not lie on, and mistake a
    narrow well for a kink. `room` is the distance to the nearer bound.
    """
    objective, x, widest, room = lax.stop_gradient((objective, x, widest, room))
    least = _ROUNDINGS * precision(x) * jnp.abs(x)

    def survey(fraction: Array, floor: Array) -> tuple[Pieces, Array, Array]:
        return _survey(objective, x, jnp.maximum(fraction * widest, least), room, floor, fraction)

    def narrow(carry: tuple[Pieces, Array], fraction: Array) -> tuple[tuple[Pieces, Array], None]:
        pieces, explained, floor = survey(fraction, carry[1])
        return (select(explained | (fraction == 1), pieces, carry[0]), floor), None

    fractions = (_NARROWING ** np.arange(_RADII)).astype(x.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(survey, fractions[0], x)[0])
    return scan(narrow, (blank, jnp.zeros_like(x)), fractions)[0][0]


def _survey(
    objective: Program, x: Array, radius: Array, room: Array, floor: Array, fraction: Array
) -> tuple[Pieces, Array, Array]:
    """Sample the gradient around `x`, and keep the differences that curvature does not explain.

    Also returns whether they explain a minimum beyond doubt, and the `floor` below which a change
    of the gradient is negligible, which the survey at the widest radius sets.
    """
    held = room <= _AT_BOUND * radius
    radius = jnp.where(held, 0, jnp.minimum(radius, room / 2))
    samples = _sample(objective, x, radius)
    sound = _are_sound(objective, x, radius, samples)
    enough = 2 * sound.sum() > len(sound)  # or else kinks lie too densely to be told apart
    sound = jnp.where(enough, sound, jnp.all(jnp.isfinite(samples.slopes), axis=1))
    rows = jnp.where(sound, jnp.arange(len(sound)), jnp.argmax(sound))
    offsets, slopes, bends, turns = (jnp.nan_to_num(a[rows], posinf=0, neginf=0) for a in samples)
    curved, steep = (jnp.max(jnp.abs(a), axis=0) for a in (bends, slopes))
    floor = jnp.where(fraction == 1, _UNEXPLAINED * curved, floor)
    curved, noise = curved * radius, (floor + precision(x) ** 0.5 * steep) * radius
    mean = (slopes - bends).mean(axis=0)
    jumps = (slopes - bends - mean[None, :]) * radius[None, :]

    def directions(threshold: Array) -> tuple[Array, Array]:
        left, clarity, _ = jnp.linalg.svd(safe_divide(jumps, threshold[None]), full_matrices=False)
        return left, clarity > 1

    combinations, real = directions(noise + _CLEAR * stable_norm(bends.T) * radius)
    doubtful = directions(noise + _UNEXPLAINED * curved)[1].sum() > real.sum()
    # Recombined so that the jumps are orthonormal, which keeps `balance` well conditioned.
    rotation, sizes, _ = jnp.linalg.svd((combinations * real[None, :]).T @ jumps)
    contrasts = safe_divide((combinations * real[None, :]) @ rotation, (sizes * real)[None, :])

    normals = contrasts.T @ jumps
    left = jnp.abs(mean * radius - (normals @ (mean * radius)) @ normals)
    allowed = noise + curved
    explained = jnp.all(left <= allowed + (jnp.abs(normals) @ allowed) @ jnp.abs(normals))
    largest = jnp.max(steep * radius)
    missed = ~explained & (real[0] | jnp.all(curved == 0)) & (left.max() > _UNBALANCED * largest)
    unit = jnp.maximum(
        fraction * noise.max(), _UNEXPLAINED * jnp.max(jnp.abs(turns) * radius[None])
    )
    pieces = Pieces(offsets, bends, contrasts, radius, held, jnp.where(unit > 0, unit, 1), missed)
    return pieces, explained & ~doubtful & enough, floor


def _sample(objective: Program, x: Array, radius: Array) -> _Samples:
    half = np.random.default_rng(0).uniform(-1, 1, (2 * len(x) + 16, len(x))).astype(x.dtype)
    offsets = varying(np.concatenate([half, -half]) * radius[None, :])

    def sample(offset: Array, way: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda y: value_and_gradient(objective, y)[1], (x + offset,), (way,))

    ways = jnp.stack([offsets, jnp.roll(offsets, 1, axis=0)])
    slopes, (bends, turns) = jax.vmap(jax.vmap(sample), (None, 0), (None, 0))(offsets, ways)
    return _Samples(offsets, slopes, bends, turns)


def _are_sound(objective: Program, x: Array, radius: Array, samples: _Samples) -> Array:
    """Mark the samples within the function's domain, and clear of every kink.

    Within rounding of one, two compilations of the function may disagree on the side.
    """

    def size(rows: Array) -> Array:
        return jnp.max(jnp.where(radius[None] > 0, jnp.abs(rows) * radius[None], 0), axis=1)

    fraction = jnp.minimum(_NUDGE * precision(x) * jnp.max(safe_divide(jnp.abs(x), radius)), 1)

    def change(nudges: Array) -> Array:
        points = x[None] + samples.offsets + fraction * nudges
        slopes = jax.vmap(lambda y: value_and_gradient(objective, y)[1])(points)
        return size(slopes - samples.slopes)

    ways = jnp.stack([jnp.roll(samples.offsets, k + 1, axis=0) for k in range(_NUDGES)])
    changes = lax.map(change, jnp.concatenate([ways, -ways]))
    steep, turning = size(samples.slopes), jnp.nanmedian(size(samples.turns))
    return changes.max(axis=0) <= _CLEAR * jnp.nan_to_num(turning) + precision(x) ** 0.5 * steep

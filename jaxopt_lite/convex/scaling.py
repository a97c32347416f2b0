"""Units in which a program's matrix, solution and multipliers are all of about size 1."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.convex.optimality import ROUNDING
from jaxopt_lite.convex.qp import RowForm
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import fori_loop

_RUIZ_PASSES = 3  # each halves the exponent of the imbalance
_SWEEPS = 6
_WEIGHTS = (1.0, 0.3, 0.1)  # of matrix entries, limits and bounds: the last are often arbitrary
_OUTLIER = 4.0  # the misfit of a logarithm at which its weight is halved
_DISTRUST = 1e-3  # the weight of what looks like noise, which counts if there is nothing else
_IMPLAUSIBLE = 1e14


class Scaling(NamedTuple):
    """Powers of two, so that scaling rounds nothing.

    The user's `x` is `columns` times the scaled one. A scaled row is `rows` times the user's,
    and the scaled objective `cost` times the user's.
    """

    columns: Array
    rows: Array
    cost: Array

    def apply(self, form: RowForm) -> RowForm:
        """Return the program in these units."""
        columns, cost = self.columns, self.cost * self.columns
        return replace(
            form,
            hessian=None if form.hessian is None else form.hessian.scaled(cost, columns),
            q=cost * form.q,
            general=form.general.scaled(form.split(self.rows)[0], columns),
            b=self.rows * form.b,
        )


def find_scaling(form: RowForm) -> Scaling:
    """Equilibrate the matrices, then choose the units of `x` and of the objective."""
    form = lax.stop_gradient(form)
    scaling = _keeping_bounds(form, *_equilibrate(form), jnp.ones((), form.q.dtype))
    (columns, rows, _), balanced = scaling, scaling.apply(form)
    occupied, (length, steepness) = _occupied(form), solution_units(balanced, form.b)
    general = form.split(jnp.where(occupied, rows / length, 1 / jnp.abs(form.b)))[0]
    factors = map(power_of_two, (general, columns * length, 1 / (steepness * length)))
    return _keeping_bounds(form, *factors)


def solution_units(form: RowForm, given: Array) -> tuple[Array, Array]:
    """Guess the sizes of `x` and of the gradient. `given` are the limits before any scaling."""
    length, slope = _length(form, given, _occupied(form)), jnp.abs(form.q)
    if form.hessian is not None:
        slope = jnp.maximum(slope, length * form.hessian.diagonal())
    return length, typical(slope, slope > jnp.finfo(slope.dtype).eps * slope.max(), 1)


def largest_limit(dtype: Any) -> float:
    """Return the scaled limit past which products may overflow, as with 1e20 in float32."""
    return float(jnp.finfo(dtype).max) ** (1 / 3)


def power_of_two(factor: Array) -> Array:
    """Round a factor down. One from empty or invalid data becomes 1."""
    usable = jnp.isfinite(factor) & (factor >= jnp.finfo(factor.dtype).tiny)
    factor = jnp.where(usable, factor, 1)
    return factor / (2 * jnp.frexp(factor)[0])


def typical(sizes: Array, weights: Array, otherwise: float) -> Array:
    """Return the weighted geometric mean of the positive sizes."""
    weights = jnp.where(sizes > 0, weights, 0).astype(sizes.dtype)
    total = jnp.sum(weights * jnp.log(jnp.where(weights > 0, sizes, 1)))
    return jnp.where(weights.sum() > 0, jnp.exp(total / weights.sum()), otherwise)


def _occupied(form: RowForm) -> Array:
    """Mark the rows that are not all zero."""
    bounds = jnp.ones(form.b.size - form.shape[0], bool)
    return jnp.concatenate([jnp.any(form.A != 0, axis=1), bounds])


def _keeping_bounds(form: RowForm, general: Array, columns: Array, cost: Array) -> Scaling:
    """Complete a scaling such that the rows of the bounds stay those of the identity."""
    return Scaling(columns, jnp.concatenate([general, *(1 / columns for _ in form.sides)]), cost)


def _equilibrate(form: RowForm) -> tuple[Array, Array]:
    """Return Ruiz's factors for `[P A'; A 0]`. A semidefinite `P` peaks on its diagonal."""
    size = jnp.abs(form.A)
    root = jnp.zeros_like(form.q)
    if form.hessian is not None:
        root = jnp.sqrt(jnp.abs(form.hessian.diagonal()))

    def row_factors(columns: Array) -> Array:
        return safe_divide(1, jnp.max(size * columns[None, :], axis=1), 1)

    def balance(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = factors
        scaled = rows[:, None] * size * columns[None, :]
        curved = safe_divide(root * columns, jnp.max(root * columns))
        heights = jnp.maximum(jnp.max(scaled, axis=0, initial=0), curved)
        return (
            safe_divide(rows, jnp.sqrt(scaled.max(axis=1)), 1),
            safe_divide(columns, jnp.sqrt(heights), columns),
        )

    columns = _undo_units(form, size, root)
    columns = fori_loop(0, _RUIZ_PASSES, balance, (row_factors(columns), columns))[1]
    return row_factors(columns), columns


def _undo_units(form: RowForm, size: Array, root: Array) -> Array:
    """Return column factors that bring the logarithms of all data near 0, as Curtis and Reid do.

    Ruiz's iteration has many fixed points, and the user's units would choose among them. This fit
    has one answer in any units. It is robust, since data hold the odd 1e-17 or 1e20.
    """
    info, n = jnp.finfo(size.dtype), form.q.size
    limits, sides = form.split(jnp.abs(form.b))
    # The curvature's row has a free factor like any other. A bound's row has none.
    table = jnp.concatenate([size, jnp.abs(form.q)[None], root[None]])
    limits = jnp.pad(limits, (0, 2))
    bounds = jnp.stack(sides) if sides else jnp.zeros((0, n), size.dtype)
    noise = ROUNDING * info.eps * jnp.minimum(table.max(axis=0)[None], table.max(axis=1)[:, None])
    trusted = (table > noise, _is_plausible(limits), _is_plausible(bounds))
    logs = [jnp.log(jnp.where(part > 0, part, 1)) for part in (table, limits, bounds)]
    weights = [
        fraction * jnp.where(sure, 1, _DISTRUST * (part > 0).astype(size.dtype))
        for part, sure, fraction in zip((table, limits, bounds), trusted, _WEIGHTS, strict=True)
    ]

    def sweep(count: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = factors
        narrowness = jnp.where(count < 2, 0, 1 / _OUTLIER).astype(size.dtype)

        def pull(misfit: Array, weight: Array, axis: Any) -> Array:
            weight = weight / (1 + (misfit * narrowness) ** 2)
            return jnp.stack([jnp.sum(weight * misfit, axis), jnp.sum(weight, axis)])

        entries = logs[0] + rows[:, None] + columns[None, :]
        rows -= safe_divide(*(pull(entries, weights[0], 1) + pull(logs[1] + rows, weights[1], ())))
        entries = logs[0] + rows[:, None] + columns[None, :]
        reaches = columns[None, :] - logs[2]
        return rows, columns - safe_divide(
            *(pull(entries, weights[0], 0) + pull(reaches, weights[2], 0))
        )

    columns = fori_loop(0, _SWEEPS, sweep, (jnp.zeros_like(limits), jnp.zeros_like(form.q)))[1]
    return jnp.exp(columns)


def _is_plausible(limits: Array) -> Array:
    """Say which limits are unlike 1e-17 and 1e20, which mostly stand for zero and infinity."""
    return (jnp.abs(limits) > 1 / _IMPLAUSIBLE) & (jnp.abs(limits) < _IMPLAUSIBLE)


def _length(form: RowForm, given: Array, occupied: Array) -> Array:
    """Guess the size of the solution: as far as the rows force it, or let it go."""
    eps, size = jnp.finfo(form.q.dtype).eps, jnp.abs(form.b)
    forcing = occupied & (form.equal | (form.b < 0))
    forced = jnp.max(jnp.where(forcing, size, 0), initial=0)
    plausible = _is_plausible(given)
    weights = jnp.where(plausible, 1, eps) * occupied
    is_bound = jnp.arange(size.size) >= form.shape[0]
    room = typical(size, weights, jnp.inf)
    room = jnp.minimum(room, typical(size, weights * plausible * ~is_bound, jnp.inf))
    if form.hessian is not None:
        reach = safe_divide(jnp.abs(form.q).max(), form.hessian.diagonal().max())
        room = jnp.minimum(room, jnp.where(reach > 0, reach, jnp.inf))
    length = jnp.maximum(forced, jnp.where(room < jnp.inf, room, 0))
    return jnp.where(length > 0, length, 1)

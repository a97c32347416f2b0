"""The fields of a global fit's result: the uncertainty of every parameter, and the statistics."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.covariance import Spread
from jaxopt_lite.fitting.global_analysis.curves import Curves
from jaxopt_lite.fitting.statistics import Misfit
from jaxopt_lite.interface.bounds import at_bound, free_count
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.schur import schur_factor
from jaxopt_lite.tracing.control import all_finite, select


class Summary(NamedTuple):
    """What one curve adds to the result.

    Attributes:
        fields: Its `fun`, its `cost` and any `delta`.
        free: How many parameters of its own its points can set.
        spread: That of these, if the shared ones were known.
        factor: That of its Jacobian, with the shared columns last.
        columns: The norms of those.
    """

    fields: dict[str, Any]
    misfit: Misfit
    free: Array
    at_bound: Array
    spread: Spread
    factor: Array
    columns: Array


class Uncertainty(NamedTuple):
    """That of the shared parameters and of the local ones; see `GlobalFitResult` for the roots."""

    free: Array
    cov: Array
    stderr: Array
    shared_root: Array
    local_root: Array
    local_stderr: Array


def report(
    curves: Curves, shared: Array, local: Array, reported: Any, normals: Array | None = None
) -> dict[str, Any]:
    """Return the fields at a solution.

    `reported` has the local parameters as the user gave them. The rows of `normals` are the
    gradients of the active constraints, in the local parameters curve by curve, then the shared.
    """
    each: Summary = curves.each(_summary, shared, local)
    misfit, box = each.misfit.pooled(), curves.shared_box
    free = free_count(box, shared.size) + jnp.sum(each.free)
    if normals is None:
        found = _by_elimination(curves, each, misfit, free)
    else:
        found = _under_constraints(normals, curves, each, misfit, free)

    def named(flat: Array, rows: Array, otherwise: Callable[[Array], Array]) -> dict[str, Any]:
        return curves.by_name(flat, rows, jax.tree.map(otherwise, reported))

    deviation = misfit.deviation(found.free, curves.noise)
    own = jax.vmap(partial(Misfit.statistics, noise=curves.noise))(each.misfit, each.free)
    noise = jax.vmap(Misfit.noise, (0, None))(each.misfit, deviation)
    x = named(shared, local, jnp.asarray)
    x |= jax.vmap(select)(each.misfit.points > 0, {name: x[name] for name in reported}, reported)
    return {
        **each.fields,
        **misfit.statistics(found.free, curves.noise),
        "x": x,
        "cost": jnp.sum(each.fields["cost"]),
        "cov": found.cov,
        "stderr": named(found.stderr, found.local_stderr, jnp.zeros_like),
        "at_bound": named(
            at_bound(box, shared), each.at_bound, partial(jnp.zeros_like, dtype=bool)
        ),
        "_of_curves": {k: own[k] for k in ("reduced_chi2", "r_squared")}
        | {"cost": each.fields["cost"], "_noise": noise},
        "_shared_root": found.shared_root,
        "_local_root": found.local_root,
        "_fitted": dict.fromkeys(curves.local.unravel(local).keys() & reported),
        "_shared": dict.fromkeys(curves.shared.unravel(shared)),
    }


def _summary(curve: Curves, shared: Array, local: Array) -> Summary:
    alone, joint, n = curve.alone(shared, local), curve.joint(shared, local), len(local)
    fields, misfit = alone.summary(local)
    information = joint.information(joint.x0)
    factor, columns = select(~all_finite(information), (0, 0), information)  # it then adds none
    spread, factor = Spread.leading(factor, columns[:n], alone.box, misfit.scatter)
    free = jnp.minimum(free_count(alone.box, n), misfit.points)
    return Summary(fields, misfit, free, at_bound(alone.box, local), spread, factor, columns[n:])


def _by_elimination(curves: Curves, each: Summary, misfit: Misfit, free: Array) -> Uncertainty:
    n, deviation = curves.local.size, misfit.deviation(free, curves.noise)
    factor, norms = schur_factor(each.factor[:, n:, n:], jnp.pad(each.columns, ((0, 0), (0, 1))))
    spread = Spread.of(factor, norms[:-1], curves.shared_box, misfit.scatter)
    local = curves.each(_local_rows, (spread, deviation), each)
    return Uncertainty(free, *spread.covariance(deviation), spread.scaled_root(deviation), *local)


def _local_rows(curve: Curves, common: tuple[Spread, Array], own: Summary) -> tuple[Array, Array]:
    (shared, deviation), n = common, curve.local.size
    joint = own.spread.joined(own.factor[:n, n:-1], shared, own.columns)
    return joint.scaled_root(deviation)[:n], joint.stderr(deviation)[:n]


def _under_constraints(
    normals: Array, curves: Curves, each: Summary, misfit: Misfit, free: Array
) -> Uncertainty:
    """Constraints couple the curves, so this forms the whole Jacobian's factor."""
    (count, size, _), n = each.factor.shape, curves.local.size
    totals = stable_norm(each.columns.T)
    own = jnp.einsum("cij,cd->cidj", each.factor[:, :, :n], jnp.eye(count, dtype=totals.dtype))
    ratios = jnp.pad(safe_divide(each.columns, totals[None, :]), ((0, 0), (0, 1)))
    common = each.factor[:, :, n:] * ratios[:, None, :]
    factor = jnp.concatenate([own.reshape(count * size, -1), common.reshape(count * size, -1)], 1)
    columns = jnp.concatenate([each.spread.columns.ravel(), totals])
    spread, rank = Spread.along(normals, factor, columns, curves.whole_box)
    deviation, edge = misfit.deviation(free - rank, curves.noise), count * n
    (cov, stderr), root = spread.covariance(deviation), spread.scaled_root(deviation)
    return Uncertainty(
        free=free - rank,
        cov=cov[edge:, edge:],
        stderr=stderr[edge:],
        shared_root=root[edge:],
        local_root=jnp.pad(root[:edge], ((0, 0), (n, 0))).reshape(count, n, -1),
        local_stderr=stderr[:edge].reshape(count, n),
    )

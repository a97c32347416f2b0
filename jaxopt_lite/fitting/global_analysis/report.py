"""The fields of a global fit's result: the uncertainty of every parameter, and the statistics."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.covariance import Spread
from jaxopt_lite.fitting.global_analysis.curves import Curves
from jaxopt_lite.fitting.statistics import Misfit, Noise
from jaxopt_lite.linalg.schur import schur_factor
from jaxopt_lite.tracing.control import select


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


def report(
    curves: Curves, shared: Array, local: Array, reported: dict[str, Any], shared_count: Array
) -> dict[str, Any]:
    """Return the fields at a solution. `reported` has the local parameters that are not fitted."""
    n, noise = curves.local.size, Noise.of(curves.loss, curves.absolute_sigma)
    each: Summary = curves.each(_summary, shared, local)
    misfit, free = each.misfit.pooled(), shared_count + jnp.sum(each.free)
    deviation = misfit.deviation(free, noise)
    factor, norms = schur_factor(each.factor[:, n:, n:], jnp.pad(each.columns, ((0, 0), (0, 1))))
    spread = Spread.of(factor, norms[:-1], curves.shared_box, misfit.scatter)
    cov, stderr = spread.covariance(deviation)
    local_cov, local_stderr = curves.each(_uncertainty, (spread, deviation), each)

    def by_name(rows: Array, otherwise: Any) -> dict[str, Any]:
        fitted = curves.local.unravel(rows)
        return {
            k: fitted[k] if k in fitted else jax.tree.map(otherwise, v) for k, v in reported.items()
        }

    values = jax.vmap(select)(each.misfit.points > 0, by_name(local, lambda leaf: leaf), reported)
    return {
        **each.fields,
        **misfit.statistics(free, noise),
        "x": curves.shared.unravel(shared) | values,
        "cost": jnp.sum(each.fields["cost"]),
        "cov": cov,
        "stderr": curves.shared.unravel(stderr) | by_name(local_stderr, jnp.zeros_like),
        "at_bound": by_name(each.at_bound, lambda leaf: jnp.zeros_like(leaf, bool)),
        "_local_cov": local_cov,
        "_fitted": dict.fromkeys(curves.local.unravel(local).keys() & reported),
        "_shared": dict.fromkeys(curves.shared.unravel(shared)),
    }


def _summary(curve: Curves, shared: Array, local: Array) -> Summary:
    alone, joint, n = curve.alone(shared, local), curve.joint(shared, local), len(local)
    fields, misfit = alone.summary(local)
    factor, columns = joint.information(joint.x0)
    spread, factor = Spread.leading(factor, columns[:n], alone.box, misfit.scatter)
    free = jnp.minimum(alone.free_count, misfit.points)
    return Summary(fields, misfit, free, alone.at_bound(local), spread, factor, columns[n:])


def _uncertainty(curve: Curves, common: tuple[Spread, Array], own: Summary) -> tuple[Array, Array]:
    """Return the local parameters' rows of the covariance of all, and their standard errors."""
    (shared, deviation), n = common, curve.local.size
    cov, stderr = own.spread.joined(own.factor[:n, n:-1], shared, own.columns).covariance(deviation)
    return cov[:n], stderr[:n]

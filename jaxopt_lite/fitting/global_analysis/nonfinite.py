"""Which curve kept a global fit from starting."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.fitting.diagnosis import suspects
from jaxopt_lite.fitting.global_analysis.curves import Curves
from jaxopt_lite.fitting.global_analysis.results import GlobalFitResult
from jaxopt_lite.fitting.linear_model import linearize
from jaxopt_lite.fitting.naming import parameter_names
from jaxopt_lite.interface.inputs import is_traced
from jaxopt_lite.interface.nonfinite import cause_at
from jaxopt_lite.interface.status import Status


def explained(result: GlobalFitResult, curves: Curves, start: Any) -> GlobalFitResult:
    """Say which curve could not start, and why."""
    if is_traced(result) or np.asarray(result.status) != Status.NONFINITE:
        return result
    failed = np.flatnonzero(~curves.each(_starts, start) & curves.has_data)
    if failed.size:
        own = jax.tree.map(lambda rows: np.asarray(rows)[failed[0]], curves.own)
        fit = replace(curves, own=own).joint(start, own.start)
        names = [
            name for part in fit.unravel(fit.x0) for name in parameter_names(fit.function, part)
        ]
        cause = cause_at(np.asarray(fit.x0), suspects(fit), names, "point {}".format)
        object.__setattr__(result, "_cause", f"See curve {failed[0]}. {cause}")
    return result


def _starts(curve: Curves, shared: Array) -> Array:
    fit = curve.joint(shared, curve.own.start)
    return linearize(fit, fit.start, jnp.full_like(fit.f_scale, jnp.inf)).is_finite()

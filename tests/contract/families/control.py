"""A control problem, which both methods solve stage by stage: a point on a circle, and a bound."""

from dataclasses import fields

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from tests.contract.families.constrained import sample
from tests.contract.harness import Family


def solve(method, theta, **options):
    """Returns a plain result in the controls."""
    target, least = jnp.stack([-1, theta[0], 1]).astype(theta.dtype), 0.1 * theta[2]
    result = jl.control(
        lambda k, x, u: x + u**2,
        -theta[1],
        np.array([0.5, 1.0, 0.5], theta.dtype),
        running_cost=lambda k, x, u: (u - target[k]) ** 2,
        terminal=lambda k, x: x - least**2,
        path=lambda k, x, u: x + u - 5,
        lower=least,
        discrete=True,
    ).solve(method=method, **options)
    history = result.history and result.history._replace(x=result.history.x["controls"])
    plain = {field.name: getattr(result, field.name) for field in fields(jl.Result)}
    return jl.Result(**plain | {"x": result.x["controls"], "history": history})


def exact(theta):
    circle = np.sqrt(theta[1]) * np.array([theta[0], 1]) / np.hypot(theta[0], 1)
    return np.append(0.1 * theta[2], circle)


VARIANTS = {"interior-point-control": jl.NonlinearInteriorPoint(), "sqp-control": jl.SQP()}
FAMILIES = [Family("minimize", solve, sample, exact, claims=lambda _: False, variants=VARIANTS)]

"""The fits that hold solves of their own: global, constrained, and with errors in `x`."""

from dataclasses import fields

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxopt_lite as jl
from tests.contract.families.fitting import T, data, exact, model, sample
from tests.contract.harness import Family


def constrained(method, theta, **options):
    """The problem of `fitting`, with its bounds as inequalities."""

    def limits(height, rate, offset):
        return [0.05 - rate, 0.1 * theta[2] - offset]

    p0 = np.array([1.0, 0.5, 0.5], theta.dtype)
    return jl.curve_fit(model, T, data(theta), p0, leq=limits, method=method, **options)


def two_curves(theta):
    return data(theta), data(theta * np.array([1.5, 0.5, 1.0], theta.dtype))


def shared_rate(method, theta, **options):
    """Each curve has its height. Returns a plain result in the rate and the bounded offset."""
    fit = jl.global_fit(
        lambda t, p, height: model(t, height, *p),
        T,
        jnp.stack(two_curves(theta)),
        {"p": np.array([0.5, 0.5], theta.dtype)},
        {"height": 1.0},
        lower={"p": jnp.stack([0.05, 0.1 * theta[2]]).astype(theta.dtype)},
        method=method,
        **options,
    )
    history = fit.history and fit.history._replace(x=fit.history.x["p"])
    plain = {field.name: getattr(fit, field.name) for field in fields(jl.Result)}
    return jl.Result(**plain | {"x": fit.x["p"], "history": history})


def exact_shared_rate(theta):
    ys = np.stack(two_curves(theta)) - 0.1 * theta[2]

    def slope(rate):
        shape = np.exp(-rate * T)
        heights = ys @ shape / (shape @ shape)
        return heights @ (np.outer(heights, shape) - ys) @ (T * shape)

    return np.array([brentq(slope, 0.2, 6.0, xtol=1e-15, rtol=1e-15), 0.1 * theta[2]])


def orthogonal(method, theta, **options):
    p0, y = np.array([-0.2, 0.5], theta.dtype), data(theta) + theta[2]
    return jl.curve_fit(lambda t, a, b: a * t + b, T, y, p0, sigma_x=1.0, method=method, **options)


def exact_orthogonal(theta):
    """With equal errors, the line is the principal axis of the points."""
    y = data(theta) + theta[2]
    run, rise = np.linalg.eigh(np.cov(T, y))[1][:, -1]
    return np.array([rise / run, y.mean() - rise / run * T.mean()])


def family(label, solve, answer):
    variants = {label: jl.LevenbergMarquardt()}
    return Family("curve_fit", solve, sample, answer, claims=lambda _: False, variants=variants)


FAMILIES = [
    family("lm-constrained", constrained, exact),
    family("lm-global", shared_rate, exact_shared_rate),
    family("lm-orthogonal", orthogonal, exact_orthogonal),
]

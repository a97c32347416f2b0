"""Noisy curves on a baseline, with shifted parameters. SciPy judges, from the returned point."""

import warnings
from contextlib import suppress

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxopt_lite as jl
from tests.success.trials import COUNT, Draws, Trials, times

T = np.linspace(0.125, 4, 32)
PATIENT = {"ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-15, "max_nfev": 300}


def curve(xp, kind, t, size, place, rate, base):
    """Return a peak, a step, a decay, or a power law, whose fit has an endless valley."""
    z = (t - 2 - place) * rate
    exponents = -(z**2), z, -rate * t / 2, (rate - 2.25) / 2 * xp.log(t)
    grown = xp.exp(xp.select([kind == k for k in range(4)], exponents))
    shape = xp.where(kind == 1, 1 / (1 + grown), grown)
    return base + size * shape + xp.where(kind >= 2, place * t, 0)


def trials(dtype, method=None, seed=0):
    draws = Draws(dtype, seed)
    kinds = np.arange(COUNT) % 4
    truth = draws.uniform([1, -0.7, 1, -1], [3, 0.7, 2, 1], 4)
    noise = 10 ** draws.uniform(-3, -1, 1) * draws.normal(len(T))
    shifts, baselines = draws.shifts(4), draws.shifts(1)
    truth[:, 3:] += baselines
    ys = draws.rounded(curve(np, kinds[:, None], T, *truth.T[..., None]) + noise)
    starts = truth + draws.uniform(-1, 1, 4) * [1, 1, 0.9, 2]

    def fit(kind, y, start, shift):
        def model(t, *z):
            return curve(jnp, kind, t, *(z[k] - shift[k] for k in range(4)))

        return jl.curve_fit(model, T.astype(dtype), y, start, method=method)

    result = draws.solve(fit, kinds, ys, starts + shifts, shifts)
    found = result.x - shifts
    with warnings.catch_warnings(action="ignore"):
        wrong = _is_improvable(kinds, ys, found, draws.eps * np.abs(result.x), result.success)
    spacing = draws.eps * (np.abs(shifts).max(axis=1) + np.abs(baselines[:, 0]))
    return Trials(result, wrong, spacing < 1e-3)


def _is_improvable(kinds, ys, found, spacing, claimed):
    """Say whether the cost can fall by 1%, and by more than rounding `x` and the model adds."""
    steps = found[:, None, :] + 1e-30j * np.eye(4)
    values = curve(np, kinds[:, None, None], T, *np.moveaxis(steps, -1, 0)[..., None])
    jacobians, residuals = np.nan_to_num(values.imag.mT / 1e-30), values[:, 0].real - ys
    # Four roundings, of at most eps / 2 each, of the variables and of the model's values.
    noise = 2 * (times(np.abs(jacobians), spacing) + np.finfo(spacing.dtype).eps * np.abs(ys))
    squares, allowance = np.sum(residuals**2, axis=1), np.sum(noise**2, axis=1)
    promised = np.sum((residuals[:, None, :] @ np.linalg.qr(jacobians)[0]) ** 2, axis=(1, 2))

    def residuals_from(step, k):
        return curve(np, kinds[k], T, *(found[k] + step)) - ys[k]

    wrong = ~(promised <= 1e-3 * squares + allowance)
    for k in np.flatnonzero(wrong & claimed):
        wrong[k] = False
        with suppress(ValueError):  # a derivative that overflows is no evidence against the point
            polished = least_squares(residuals_from, np.zeros(4), "cs", args=(k,), **PATIENT)
            wrong[k] = squares[k] > 1.01 * 2 * polished.cost + allowance[k]
    return wrong

"""Trust-region steps on seeded models, against the dual bound and the Cauchy decrease."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from jaxopt_lite.steps.truncated_cg import truncated_cg
from jaxopt_lite.steps.trust_region import cauchy_step, dogleg_step, exact_step


def models(n):
    """A third are convex, a third indefinite, and a third in the hard case."""
    rng = np.random.default_rng(n)
    a, g = rng.normal(size=(60, n, n)), rng.normal(size=(60, n))
    h = np.concatenate([a[:20] @ a[:20].mT, a[20:] + a[20:].mT])
    lowest = np.linalg.eigh(h[40:])[1][:, :, 0]
    g[40:] -= lowest * np.sum(lowest * g[40:], axis=1, keepdims=True)
    return h, g, 10 ** rng.uniform(-2, 2, 60)


def values(solver, h, g, radius):
    s = np.asarray(jax.jit(jax.vmap(solver))(h, g, radius))
    assert np.all(np.linalg.norm(s, axis=1) <= radius * (1 + 1e-9))
    return np.einsum("bi,bi->b", s, g + np.einsum("bij,bj->bi", h, s) / 2)


def steihaug_step(h, g, radius):
    return truncated_cg(lambda v: h @ v, g, radius, 0.1)[0]


@pytest.mark.parametrize("solver", [cauchy_step, dogleg_step, exact_step, steihaug_step])
def test_every_step_gains_at_least_the_cauchy_decrease(solver):
    h, g, radius = models(3)
    slope = np.linalg.norm(g, axis=1)
    curvature = np.einsum("bi,bij,bj->b", g, h, g) / slope**2
    t = np.where(curvature > 0, np.minimum(slope / curvature, radius), radius)
    assert np.all(values(solver, h, g, radius) <= (curvature * t / 2 - slope) * t * (1 - 1e-9))


@pytest.mark.parametrize("n", [3, 9])
def test_exact_step_reaches_the_dual_bound_in_the_hard_case_too(n):
    def dual(h, g, radius):
        w, q = np.linalg.eigh(h)
        low = max(0, -w[0]) + 1e-12
        return -minimize_scalar(
            lambda shift: (np.sum((g @ q) ** 2 / (w + shift)) + shift * radius**2) / 2,
            bounds=(low, low + np.linalg.norm(g) / radius),
            options={"xatol": 1e-12},
        ).fun

    batch = models(n)
    assert_allclose(values(exact_step, *batch), list(map(dual, *batch)), rtol=0.02)


def test_textbook_step_and_gain_ratio():
    def fun(p):
        return ((p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2 / 100) / 4

    x = np.array([0.08, 0.006])
    h, g = jax.jit(lambda x: (jax.hessian(fun)(x), jax.grad(fun)(x)))(x)
    s = np.asarray(jax.jit(exact_step)(h, g, 1.0))
    assert_allclose(s, [0.85185185, 0.1366963], rtol=1e-7)
    assert_allclose((fun(x + s) - fun(x)) / (s @ g + s @ h @ s / 2), -66.114517, rtol=1e-7)

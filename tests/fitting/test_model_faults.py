"""Models written the obvious way, whose derivative JAX alone forms as NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lite as jl

pytestmark = [pytest.mark.rounding, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

DOSE = np.repeat([0, 0.3, 1, 3, 10, 30, 100], 2)


def hill(xp, dose, top, ec50, slope):
    return top / (1 + (dose / ec50) ** slope)


def edge(xp, t, size, middle, rate):
    return size / (1 + xp.exp(rate * (middle - t)))


def fermi(xp, energy, level, temperature):
    return 1 / (1 + xp.exp((energy - level) / (1.381e-23 * temperature)))


def uptake(xp, t, size, rate):
    return size * xp.tanh(xp.sqrt(rate * t))


MODELS = {  # the model, its points, the truth and a start
    "Hill": (hill, DOSE, [2, 4, 0.6], [1.5, 2, 1]),
    "steep edge": (edge, np.arange(0, 400.0, 2), [3, 260, 0.7], [2, 250, 0.5]),
    "Fermi edge": (fermi, np.linspace(0, 8e-19, 200), [4e-19, 300], [4.05e-19, 400]),
    "uptake": (uptake, np.linspace(0, 8, 17), [2, 0.4], [1, 1]),
}


def measured(name):
    model, x, truth, _ = MODELS[name]
    return model(np, x, *truth) + 0.01 * np.cos(5.0 * np.arange(len(x)))


def by_scipy(model, x, y, start):
    """Return the parameters and their standard errors. SciPy gets them in units of the start."""

    def relative(x, *p):
        return model(np, x, *(np.array(p) * start))

    p, cov = scipy.optimize.curve_fit(relative, x, y, np.ones(len(start)), xtol=1e-14, ftol=1e-14)
    return p * start, np.sqrt(np.diag(cov)) * start


def fit(model, x, y, start, **options):
    return jl.curve_fit(lambda x, *p: model(jnp, x, *p), x, y, start, **options)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("Hill", "lm"),
        *(pytest.param(name, "lm", marks=pytest.mark.slow) for name in list(MODELS)[1:]),
        pytest.param("Hill", "dogleg", marks=pytest.mark.slow),
        pytest.param("steep edge", jl.LevenbergMarquardt(matrix_free=True), marks=pytest.mark.slow),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_parameters_and_standard_errors_match_scipy(name, method):
    model, x, _, start = MODELS[name]
    result = fit(model, x, measured(name), start, method=method)
    expected, stderr = by_scipy(model, x, measured(name), start)
    assert result.success, result.message
    assert_allclose(result.x, expected, rtol=1e-3)
    assert_allclose(result.stderr, stderr, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver"), [("Hill", "curve_fit"), ("Hill", "minimize"), ("steep edge", "minimize")]
)
def test_implicit_derivatives_in_the_data_and_in_a_shared_unit(name, solver):
    model, x, _, start = MODELS[name]
    y = measured(name)

    def place(y, unit):
        if solver == "curve_fit":
            result = fit(model, x * unit, y, start)
        else:
            result = jl.minimize(lambda p: jnp.sum((model(jnp, x * unit, *p) - y) ** 2), start)
        return result.x[1], result.success

    (found, success), slopes = jax.jit(jax.value_and_grad(place, (0, 1), has_aux=True))(y, 1.0)
    way = np.sin(np.arange(len(x)))
    ahead, behind = (by_scipy(model, x, y + h * way, start)[0][1] for h in (1e-3, -1e-3))
    assert success
    assert_allclose(found, (ahead + behind) / 2, rtol=1e-3)
    assert_allclose(slopes[0] @ way, (ahead - behind) / 2e-3, rtol=1e-2)
    assert_allclose(slopes[1], found, rtol=1e-2)  # the place is proportional to its unit


@pytest.mark.slow
def test_a_batch_of_roots_with_a_zero_dose_and_their_derivatives():
    def ec50(total):
        result = jl.root(lambda e: jnp.sum(hill(jnp, DOSE, 1, e, 0.6)) - total, 3.0)
        return result.x, result.success

    def exact(total):
        return scipy.optimize.brentq(lambda e: hill(np, DOSE, 1, e, 0.6).sum() - total, 1e-3, 1e4)

    totals = np.array([6.0, 8.0, 10.0])
    (found, success), slopes = jax.jit(jax.vmap(jax.value_and_grad(ec50, has_aux=True)))(totals)
    assert success.all()
    assert_allclose(found, [exact(t) for t in totals], rtol=1e-3)
    assert_allclose(slopes, [(exact(t + 1e-4) - exact(t - 1e-4)) / 2e-4 for t in totals], rtol=1e-3)


@pytest.mark.slow
def test_a_ridge_written_as_a_squared_norm_starts_at_zero():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(8, 3)), rng.normal(size=8)
    result = jl.minimize(
        lambda w: jnp.linalg.norm(a @ w - b) ** 2 + jnp.linalg.norm(w) ** 2, np.zeros(3)
    )
    assert result.success
    assert_allclose(result.x, np.linalg.solve(a.T @ a + np.eye(3), a.T @ b), rtol=1e-3)

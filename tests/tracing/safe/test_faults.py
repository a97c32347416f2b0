"""Derivatives that JAX forms as NaN: finite where the function is smooth, and only there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammainc
from jax.scipy.stats import gamma
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.tracing.program import trace

DOSE = np.float32([0, 1, 5])
TIME = np.arange(301, dtype=np.float32)


def euler(p):
    def step(level, t):
        return level + p[0] * t - 0.1 * level ** p[1], level

    return lax.scan(step, jnp.zeros_like(p[0]), jnp.arange(5.0))[1]


def in_branch(p):
    power = jax.checkpoint(lambda p: (DOSE * p[0]) ** p[1])
    return lax.cond(p[0] > 0, power, lambda p: DOSE * p[0], p)


def spot(p):
    r = jnp.sqrt((DOSE - p[0]) ** 2 + p[1] ** 2)
    return jnp.exp(-0.5 * r * r) + jnp.exp(-((r / 2) ** 2.0)) + (-r) ** 4 / 100


SMOOTH = {
    "zero dose": (lambda p: 1 / (1 + (DOSE / p[0]) ** p[1]), [2, 0.5]),
    "over a zero dose": (lambda p: 1 / (1 + (p[0] / DOSE) ** p[1]), [2, 0.5]),
    "log of a zero dose": (lambda p: 1 / (1 + jnp.exp(p[1] * jnp.log(DOSE / p[0]))), [2, 0.5]),
    "diffusion": (lambda p: p[1] * jnp.sqrt(p[0] * DOSE), [2, 0.5]),
    "growth from zero": (lambda p: (1 - jnp.exp(-p[0] * DOSE)) ** p[1], [0.5, 0.6]),
    "logistic": (lambda p: 1 / (1 + jnp.exp(p[1] * (p[0] - TIME))), [200, 0.8]),
    "decades": (lambda p: 1 / (1 + 10 ** (p[1] * (p[0] - TIME))), [200, 0.8]),
    "Gompertz": (lambda p: jnp.exp(-jnp.exp(p[1] * (p[0] - TIME))), [200, 0.8]),
    "Richards": (lambda p: (1 + 50 * p[1] * jnp.exp(p[0] - TIME)) ** (-1 / p[1]), [200, 0.8]),
    "soliton": (lambda p: 1 / jnp.cosh(p[1] * (p[0] - TIME)) ** 2, [200.3, 0.8]),
    "Boltzmann": (lambda p: p[1] * jnp.exp(-1e-21 * DOSE / (1.38e-23 * p[0])), [200, 0.8]),
    "negative power": (lambda p: p[1] * 1e-23 * (1.38e-23 * p[0]) ** -1, [2, 0.8]),
    "large divisor": (lambda p: p[1] / (6e23 * p[0]) * 6e23, [2, 0.8]),
    "other branch": (lambda p: jnp.where(p[0] < DOSE, p[1] * jnp.sqrt(DOSE - p[0]), 0), [2, 0.8]),
    "missing value": (lambda p: jnp.nansum((np.array([np.nan, 1]) * p[0] - p[1]) ** 2), [2, 0.8]),
    "onset": (lambda p: jnp.maximum(DOSE - p[0], 0) ** p[1], [2, 0.8]),
    "relu": (lambda p: jnp.cbrt(p[1] * jax.nn.relu(DOSE - p[0])), [2, 0.8]),
    "squared norm": (lambda p: jnp.linalg.norm(p) ** 2 + p[0], [0, 0]),
    "spot on a pixel": (spot, [1, 0]),
    "zero row": (lambda p: jnp.sqrt(np.stack([DOSE, DOSE**2], 1) @ p)[::-1], [1, 2]),
    "Cole-Cole": (lambda p: (1 / (1 + (1j * DOSE * p[0]) ** p[1])).real, [1, 0.6]),
    "underflowed tail": (lambda p: jnp.sqrt(1e-3 * p[0] * jnp.exp(-p[1] * TIME)), [1, 0.6]),
    "gamma density": (lambda p: gamma.pdf(DOSE, p[0], scale=p[1]), [2.5, 1.5]),
    "gamma distribution": (lambda p: gammainc(p[0], DOSE / p[1]), [0.5, 1.5]),
    "scan": (euler, [1, 0.6]),
    "cond": (in_branch, [1, 0.6]),
}
# JAX drops custom rules from the body of a `scan` once it has been differentiated in reverse mode.
# And where a cotangent itself is out of range, no order of the factors can help.
FORWARD_FIRST = {"scan", "large divisor"}


def scalar(function):
    return lambda p: jnp.sum(jnp.sin(function(p) + 0.3))


def differences(function, p, step=1e-4):
    return np.array([function(p + h) - function(p - h) for h in step * np.eye(len(p))]) / (2 * step)


def reference(function, p):
    """Return the gradient and the Hessian by differences in float64."""
    with jax.enable_x64(), np.errstate(all="ignore"):
        value, p = jax.jit(scalar(function)), np.array(p, float)
        return differences(value, p), differences(lambda q: differences(value, q), p)


def as_program(function):
    return lambda p: trace("fun", function, p)(p)


@pytest.mark.rounding
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (k % 5 > 0)) for k, n in enumerate(SMOOTH)]
)
def test_first_and_second_derivatives_match_differences(name):
    function, p = SMOOTH[name]
    gradient, hessian = reference(function, p)
    safe, modes = as_program(scalar(function)), [jax.jacfwd, jax.jacrev]
    inner = modes[:1] if name in FORWARD_FIRST else modes
    # JAX has no second derivative of `gammainc` in its shape.
    outer = {"large divisor": modes[:1], "gamma distribution": []}.get(name, modes)

    @jax.jit
    def derivatives(p):
        return safe(p), [d(safe)(p) for d in inner], [e(d(safe))(p) for d in inner for e in outer]

    value, firsts, seconds = derivatives(np.float32(p))
    assert_allclose(value, jax.jit(scalar(function))(np.float32(p)), rtol=1e-6)
    for found in firsts:
        assert_allclose(found, gradient, rtol=1e-3, atol=1e-5)
    for found in seconds:
        assert_allclose(found, hessian, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("batched", [0, 1])
def test_derivatives_of_a_traced_batch_in_which_some_values_are_shared(batched):
    def function(p, t):
        return jnp.maximum(p**2, 0.1) / (1 + p * jnp.exp(t) + t**p)

    def derivatives(function):
        inputs = [0.7, 0.7]
        inputs[batched] = jnp.array([0.5, 2.0])
        total = jax.jit(lambda p, t: jax.vmap(function, (0, None)[:: 1 - 2 * batched])(p, t).sum())
        return jax.jit(jax.jacrev(jax.jacfwd(jax.jacfwd(total))))(*inputs)

    found = derivatives(lambda p, t: as_program(lambda p: function(p, t))(jnp.asarray(p)))
    assert_allclose(found, derivatives(function), rtol=1e-9, atol=1e-12)


def test_a_while_loop_keeps_track_of_a_zero():
    def function(p):
        def step(carry):
            return carry[0] + 1, carry[1] ** p[1] * p[0]

        return lax.while_loop(lambda carry: carry[0] < 3, step, (0, DOSE * p[0]))[1]

    p = np.array([1.5, 0.6])
    found = jax.jit(jax.jacfwd(as_program(scalar(function))))(p)
    assert_allclose(found, reference(function, p)[0], rtol=1e-6)


# At 0 the slope is infinite, or has no limit, or is a limit other than 0 that no rule can take.
SINGULAR = {
    "root": jnp.sqrt,
    "power": lambda x: x**0.3,
    "cusp": lambda x: (x**2) ** 0.25,
    "cone": lambda x: -jnp.sqrt(x * x),
    "root of a cube": lambda x: jnp.cbrt(x**3),
    "root under a flat function": lambda x: jnp.cos(jnp.sqrt(x)),
    "pole": lambda x: 1 / (1 + 1 / x),
    "pole of a power": lambda x: 1 / (1 + x**-0.5),
    "logarithm": lambda x: jnp.exp(0.5 * jnp.log(x)),
    "onset": lambda x: jnp.sqrt(jnp.maximum(x, 0)),
    "in a large divisor": lambda x: 1e23 / (1e23 * (1 + x**0.5)),
    "in a huge power": lambda x: 1e15 / (1e5 * (1 + jnp.sqrt(x))) ** 3,
    "past a branch": lambda x: 1e15 / (1e5 * (1 + lax.cond(x < 1, jnp.sqrt, jnp.cbrt, x))) ** 3,
    "in a huge product": lambda x: jnp.maximum(1e13 * (1 + jnp.exp(jnp.log(x))), 0) / 1e13,
    "arcsine": lambda x: jnp.arcsin(1 - x),
    "in a loop": lambda x: lax.fori_loop(0, 2, lambda _, y: jnp.sqrt(y), x),
}


@pytest.mark.parametrize("function", SINGULAR.values(), ids=SINGULAR)
def test_a_singular_point_of_a_variable_has_no_finite_slope(function, dtype):
    safe = as_program(function)
    slopes = jax.jit(lambda x: [jax.jacfwd(safe)(x), jax.grad(safe)(x)])
    assert not np.isfinite(slopes(np.zeros((), dtype))).any()
    assert_allclose(slopes(np.array(0.25, dtype))[0], reference_slope(function, 0.25), rtol=1e-4)


@pytest.mark.rounding
@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda k: jnp.where(k == 0, 1, jnp.expm1(k) / k), 0),
        (lambda x: jnp.linalg.norm(x * np.ones(2)), 1e-20),
        (lambda d: jnp.sqrt(d * 1e-9), 1e-30),
    ],
    ids=["guarded limit", "underflowed norm", "underflowed product"],
)
def test_a_slope_that_cannot_be_had_is_not_given_as_zero(function, x):
    assert not np.isfinite(jax.grad(as_program(function))(np.float32(x)))


def kepler(p):
    def anomaly(mean):
        def step(carry):
            return carry[0] + 1, mean + 0.3 * p * jnp.sin(carry[1])

        return lax.while_loop(lambda carry: carry[0] < 3 + mean, step, (0, mean))[1]

    return 1 / (1 + jax.vmap(anomaly)(DOSE))


def simulated(p):
    def step(key, _):
        key, own = jax.random.split(key)
        return key, p / (5 + jax.random.normal(own, dtype=p.dtype))

    return lax.scan(step, jax.random.key(0), length=3)[1]


ORDINARY = {
    "huge multiple of a root": (lambda p: (1e20 * jnp.sqrt(p + DOSE)) ** 0.5, 1),
    "tiny multiple of a root": (lambda p: (1e-20 * jnp.sqrt(p + DOSE)) ** 0.5, 1),
    "no multiple of a root": (lambda p: (p * jnp.sqrt(1 + p + DOSE)) ** 1.0, 0),
    "odd power of a root": (lambda p: (-jnp.sqrt(p + DOSE)) ** 3, 1),
    "loop under vmap": (kepler, 1),
    "keys in a carry": (simulated, 1),
    "counter as exponent": (lambda p: lax.fori_loop(0, 3, lambda i, s: s + p**i, 0 * p), 2),
    "half precision": (lambda p: jnp.exp(p.astype(jnp.float16) ** 3).astype(p.dtype), 1),
}


@pytest.mark.rounding
@pytest.mark.parametrize(("function", "x"), ORDINARY.values(), ids=ORDINARY)
def test_a_derivative_that_jax_gets_right_stays_as_it_is(function, x):
    x = jnp.float32(x)
    expected = jax.jit(jax.jacfwd(function))(x)
    assert np.isfinite(expected).all()
    assert_allclose(jax.jit(jax.jacfwd(as_program(function)))(x), expected, rtol=1e-5)


def reference_slope(function, x):
    with jax.enable_x64():
        return float(function(np.float64(x + 1e-6)) - function(np.float64(x - 1e-6))) / 2e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda x0: jl.least_squares(lambda x: (x**2) ** 0.25 - 1, x0),
        lambda x0: jl.minimize(lambda x: ((x**2) ** 0.25 - 1) ** 2, x0),
        lambda x0: jl.root(lambda x: (x**2) ** 0.25 - 1, x0),
    ],
    ids=["least_squares", "minimize", "root"],
)
def test_a_cusp_is_no_stationary_point(solve):
    results = jax.vmap(solve)(np.array([0.0, 0.5]))
    assert results.status.tolist() == [jl.Status.NONFINITE, jl.Status.CONVERGED]
    assert_allclose(results.x[1], 1, rtol=1e-6)


def test_a_derivative_in_data_is_finite_at_a_zero_factor_and_infinite_at_a_zero_radicand():
    def through(shift):
        return jax.jit(jax.grad(lambda p: jl.root(lambda x: x - shift(p), 1.0).x))

    assert_allclose(through(lambda p: jnp.sum(jnp.sqrt(p * DOSE)))(4.0), (1 + 5**0.5) / 4)
    assert not np.isfinite(through(lambda p: jnp.sqrt(2 * p))(0.0))
    in_loop = through(lambda p: lax.fori_loop(0, 2, lambda _, q: jnp.sqrt(q), p))
    assert not np.isfinite(in_loop(0.0))

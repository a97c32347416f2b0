"""Each method is the textbook's, asks only for values, and keeps to its limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from jaxopt_lite.minimization.derivative_free.newuoa.interpolation import Interpolation
from tests.minimization.derivative_free.catalogue import accuracy, every_method, rosenbrock, solve

CLASSES = (jl.NelderMead, jl.Powell, jl.Coordinate, jl.NEWUOA)
MATRIX = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])
TARGET = np.array([1.0, -2.0, 3.0])


def quadratic(x):
    return (x - TARGET) @ MATRIX @ (x - TARGET)


def iterates(method, fun, x0, count):
    return jl.minimize(fun, np.array(x0), method=method, maxiter=count, history=True).history.x


@every_method
def test_solves_rosenbrock_and_reports_the_value_there(method, dtype):
    result = solve(method, "rosenbrock", [-1.2, 1], dtype, upper=[0.5, np.inf])
    assert result.success
    assert_allclose(result.x, [0.5, 0.25], atol=accuracy(dtype))
    assert_allclose(result.fun, rosenbrock(result.x), rtol=1e-5)
    assert_allclose(result.multipliers.upper, [1, 0], rtol=100 * accuracy(dtype))


def test_newuoa_needs_fewer_evaluations_than_nelder_mead(dtype):
    model, simplex = (solve(m, "rosenbrock", [-1.2, 1], dtype) for m in ("newuoa", "nelder-mead"))
    assert model.nfev < simplex.nfev


@pytest.mark.parametrize("adaptive", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_nelder_mead_takes_the_steps_of_scipy(adaptive):
    def fun(x):
        return quadratic(x) + 30 * abs(x[0] * x[1] - 1)

    x0, theirs = np.array([2.0, 1.1, 0.7]), []
    options = {
        "initial_simplex": x0 * (1 + 0.1 * np.eye(4, 3)),
        "adaptive": adaptive,
        "maxiter": 61,
    }
    scipy.optimize.minimize(fun, x0, method="Nelder-Mead", callback=theirs.append, options=options)
    ours = iterates(jl.NelderMead(adaptive=adaptive), fun, x0, 61)
    assert_allclose(ours[2:], theirs, rtol=1e-9)  # our first iteration fills the simplex


@pytest.mark.slow
def test_a_coordinate_sweep_on_a_quadratic_is_a_gauss_seidel_step():
    expected = [np.array([2.0, 1.0, 0.5])]
    for _ in range(3):
        pull = np.linalg.solve(np.tril(MATRIX), MATRIX @ (TARGET - expected[-1]))
        expected.append(expected[-1] + pull)
    assert_allclose(iterates("coordinate", quadratic, expected[0], 3), expected, rtol=1e-9)


@pytest.mark.slow
def test_classic_powell_minimises_a_quadratic_in_n_iterations():
    path = iterates(jl.Powell(modified=False), quadratic, [2.0, 1.0, 0.5], 3)
    assert np.abs(path[2] - TARGET).max() > 1e-3
    assert_allclose(path[3], TARGET, rtol=1e-9)


@pytest.mark.slow
def test_modified_powell_keeps_its_directions_where_classic_loses_one():
    """The start is least along the first axis, so no later move has a part along that axis."""
    x0 = TARGET + np.linalg.solve(MATRIX, [0.0, 3.0, 1.0])
    classic, modified = (iterates(jl.Powell(modified=m), quadratic, x0, 5) for m in (False, True))
    assert_allclose(classic[:4, 0], x0[0], rtol=1e-6)
    assert_allclose(modified[np.isfinite(modified[:, 0])][-1], TARGET, rtol=1e-6)


def test_the_interpolant_has_the_least_hessian():
    rng = np.random.default_rng(0)
    offsets, rises = rng.normal(size=(7, 3)), rng.normal(size=7)
    offsets[2], rises[2] = 0, 0
    model = jax.jit(lambda: Interpolation.of(jnp.asarray(offsets)).fit(jnp.asarray(rises)))()
    # Eliminate the gradient; what is left is a least-norm problem in the Hessian's entries.
    beyond_linear = np.eye(7) - offsets @ np.linalg.pinv(offsets)
    squares = np.einsum("ki,kj->kij", offsets, offsets).reshape(7, 9) / 2
    least = np.linalg.pinv(beyond_linear @ squares, rcond=1e-10) @ beyond_linear @ rises
    assert_allclose(model.hessian.ravel(), least, atol=1e-10)
    assert_allclose(model(offsets), rises, atol=1e-10)


@pytest.mark.parametrize(
    "method", [jl.NEWUOA, *(pytest.param(c, marks=pytest.mark.slow) for c in CLASSES[:3])]
)
def test_a_black_box_is_called_within_its_bounds_and_exactly_nfev_times(method):
    calls, lower, upper = [], np.array([-1.0, -1.5, 0.5]), np.array([3.0, 2.0, 2.0])

    def simulate(x):
        calls.append(x.copy())
        return quadratic(x)

    boxed = jl.derivatives.black_box(simulate, output=0.0)
    result = jl.minimize(boxed, [9.0, 2.0, 1.0], lower=lower, upper=upper, method=method())
    slope = 2 * MATRIX @ (result.x - TARGET)
    assert result.success
    assert len(calls) == result.nfev
    assert np.all((lower <= calls) & (calls <= upper))
    assert_array_equal(result.x[1:], [-1.5, 2.0])
    assert_allclose(result.multipliers.lower - result.multipliers.upper, slope, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nelder-mead", "newuoa"])
def test_a_function_without_any_derivative_rule_is_solved_in_one_variable(method):
    def opaque(x):
        return jax.pure_callback(lambda x: np.cosh(x - 2), jax.ShapeDtypeStruct((), x.dtype), x)

    result = jl.minimize(opaque, 0.0, lower=-1.0, method=method)
    assert result.success
    assert_allclose(result.x, 2, atol=1e-6)


@pytest.mark.slow
def test_maxfev_is_kept_and_the_best_point_returned_with_its_aux():
    values = []

    def simulate(x):
        values.append(quadratic(x))
        return values[-1]

    boxed = jl.derivatives.black_box(simulate, output=0.0)
    result = jl.minimize(
        lambda p: (boxed(p["x"]), 2 * p["x"]),
        {"x": np.zeros(3)},
        has_aux=True,
        method=jl.Powell(maxfev=17),
    )
    assert (result.status, result.nfev, len(values)) == (jl.Status.MAX_ITERATIONS, 17, 17)
    assert result.fun == min(values)
    assert_array_equal(result.aux, 2 * result.x["x"])


@pytest.mark.slow
def test_derivatives_of_the_value_and_the_multipliers_respect_the_active_set():
    def outputs(p, upper):
        result = jl.minimize(lambda x: (x - p) ** 2, -1.0, upper=upper, method="coordinate")
        return jnp.stack([result.x, result.fun, result.multipliers.upper])

    derivative = jax.jit(jax.jacrev(outputs))
    assert_allclose(derivative(1.0, 10.0), [1, 0, 0], atol=1e-6)
    assert_allclose(derivative(1.0, 0.0), [0, 2, 2], atol=1e-6)


@pytest.mark.slow
def test_more_variables_than_the_audit_pairs():
    target = np.linspace(-1, 1, 51)

    def chain(x):
        return jnp.sum((x - target) ** 2) + 0.1 * jnp.sum(jnp.diff(x - target) ** 2)

    result = jl.minimize(chain, np.ones(51), method="coordinate", tol=1e-4)
    assert result.success
    assert_allclose(result.x, target, atol=1e-3)


def test_a_derivative_rule_that_raises_is_never_needed():
    @jax.custom_jvp
    def fun(x):
        return quadratic(x)

    @fun.defjvp
    def _refuse(primals, tangents):
        raise RuntimeError("no derivative")

    result = jax.eval_shape(lambda x: jl.minimize(fun, x, lower=0.0, method="powell"), np.ones(3))
    assert result.multipliers.lower.shape == (3,)


def test_unrolled_derivatives_are_refused():
    def solution(p):
        return jl.minimize(lambda x: (x - p) ** 2, 0.0, method="nelder-mead", diff="unroll").x

    with pytest.raises(ValueError, match="diff='implicit'"):
        jax.eval_shape(jax.grad(solution), 1.0)


@every_method
def test_constraints_and_too_many_variables_are_refused(method):
    with pytest.raises(ValueError, match="takes no `eq` or `leq`"):
        jl.minimize(quadratic, np.ones(3), leq=lambda x: x[0], method=method)
    with pytest.raises(ValueError, match="not 1,001"):
        jl.minimize(jnp.sum, np.ones(1001), method=method)


@pytest.mark.parametrize("method", CLASSES)
@pytest.mark.parametrize(
    ("name", "value"),
    [("initial_step", 0.0), ("initial_step", np.ones(2)), ("restarts", -1), ("maxfev", 0)],
)
def test_a_bad_setting_is_named(method, name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        method(**{name: value})


@pytest.mark.slow
@pytest.mark.rounding
def test_derivatives_hold_at_kinks_and_in_wells_that_only_look_like_them(dtype):
    """In each, the minimum is at `(p, 2 p)`, with the value `p`."""
    shapes = [
        lambda a, b: 10 * jnp.abs(a - b) + b**2,
        lambda a, b: jnp.max(jnp.stack([a + b, b - 2 * a, -b])),
        lambda a, b: jnp.sqrt(a**2 + b**2 + 1e-30) + 0.3 * a,
        lambda a, b: 1e3 * jnp.sqrt(1e-6 + a**2) - 1 + b**2,
    ]

    def outputs(p, shape):
        def fun(x):
            return jax.lax.switch(shape, shapes, x[0] - p, x[1] - 2 * p) + p

        result = jl.minimize(fun, np.array([2, 1], dtype), method="nelder-mead")
        return jnp.append(result.x, result.fun), result.success

    derivative = jax.jit(jax.jacrev(outputs, has_aux=True))
    for shape in range(len(shapes)):
        slopes, success = derivative(np.array(0.7, dtype), shape)
        assert success
        assert_allclose(slopes, [1, 2, 1], atol=1e-3)

"""What is drawn is checked against numbers computed here."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxopt_lite as jl

T = np.array([3.0, 0, 1, 2, 4, 6])
Y = np.array([3.4, 0.1, 0.8, 2.3, 3.7, 6.2])
POINTS = [[1, 3, 5], [2, 2, 4], [2, 3, 6], [3, 1, 2]]


@pytest.fixture
def ax():
    return Figure().add_subplot()


def valley(x):
    return 10 * (x["b"] - x["a"] ** 2) ** 2 + (1 - x["a"]) ** 2


def descend(a):
    return jl.minimize(valley, {"a": a, "b": 1.0}, method="newton", maxiter=40, history=True)


def line(t, slope, offset):
    return slope * t + offset


def fitted():
    return jl.curve_fit(line, T, Y, {"slope": 0, "offset": 0})


def finite(curve):
    points = curve.get_xydata()
    return points[np.isfinite(points).all(axis=1)]


def test_convergence_draws_each_iterates_distance_from_the_solution(ax):
    run = descend(-1.2)
    assert jl.plot.convergence({"newton": run}, solution={"a": 1, "b": 1}, ax=ax) is ax
    errors = np.hypot(run.history.x["a"] - 1, run.history.x["b"] - 1)[: run.nit + 1]
    assert_allclose(finite(ax.lines[0]), np.c_[np.arange(run.nit + 1), errors], atol=1e-15)
    assert ax.get_yscale() == "log"
    assert [text.get_text() for text in ax.get_legend().texts] == ["newton"]


def test_a_negative_objective_is_not_lost_on_a_log_scale(ax):
    run = descend(-1.2)
    shifted = jax.tree.map(lambda leaf: leaf - 1 if leaf is run.history.fun else leaf, run)
    assert jl.plot.convergence(shifted, "fun", ax=ax).get_yscale() == "linear"


def test_the_runs_of_a_batch_are_not_joined(ax):
    runs = jax.vmap(descend)(jnp.array([-1.2, 0.5, jnp.nan]))
    jl.plot.path(valley, runs, ax=ax)
    drawn = ax.lines[0].get_xydata()
    assert np.isnan(drawn[runs.nit[0] + 1]).all()
    assert_allclose(drawn[[0, runs.nit[0] + 2]], [[-1.2, 1], [0.5, 1]])
    assert_allclose(finite(ax.lines[1]), np.ones((2, 2)), atol=1e-6)


def test_the_contours_are_level_and_an_equality_is_drawn_where_it_holds(ax):
    jl.plot.path(valley, descend(-1.2), eq=lambda x: x["a"] - 2 * x["b"], ylim=(-1, 2), ax=ax)
    contours, equality = ax.collections
    a, b = contours.get_paths()[8].vertices.T
    assert_allclose(valley({"a": a, "b": b}), contours.levels[8], rtol=0.01)
    a, b = equality.get_paths()[0].vertices.T
    assert_allclose(a, 2 * b, atol=1e-9)
    assert ax.get_ylim() == (-1, 2)


def test_the_contours_of_an_objective_with_aux_leave_it_out(ax):
    def with_aux(x):
        return valley(x), 7.0

    run = jl.minimize(with_aux, {"a": -1.2, "b": 1.0}, has_aux=True, maxiter=40, history=True)
    (contours,) = jl.plot.path(with_aux, run, ax=ax).collections
    a, b = contours.get_paths()[8].vertices.T
    assert_allclose(valley({"a": a, "b": b}), contours.levels[8], rtol=0.01)


def test_a_model_without_forward_mode_has_the_same_band(ax):
    same = jax.custom_vjp(lambda y: y)
    same.defvjp(lambda y: (y, None), lambda _, weights: (weights,))
    result = fitted()
    for model in (line, lambda t, **p: same(line(t, **p))):
        jl.plot.fit(model, T, Y, result, ax=ax)
    first, second = (c.get_paths()[0].vertices for c in ax.collections)
    assert_allclose(second, first)


def test_the_band_of_a_line_is_the_textbook_one_and_the_residuals_lie_below(ax):
    jl.plot.fit(line, T, Y, fitted(), deviations=3, ax=ax)
    trend = np.poly1d(np.polyfit(T, Y, 1))
    variance = np.sum((Y - trend(T)) ** 2) / 4
    t, edge = ax.collections[0].get_paths()[0].vertices.T
    expected = 3 * np.sqrt(variance * (1 / 6 + (t - T.mean()) ** 2 / (6 * T.var())))
    assert_allclose(np.abs(edge - trend(t)), expected, rtol=1e-5)
    _, below = ax.figure.axes
    assert_allclose(below.lines[0].get_xydata(), np.c_[T, Y - trend(T)], atol=1e-6)
    assert below.get_position().y1 < ax.get_position().y0


def test_two_fits_share_one_panel_of_residuals():
    ax = Figure().add_axes((0.1, 0.1, 0.8, 0.8))
    for label in "ab":
        jl.plot.fit(line, T, Y, fitted(), sigma=0.2, label=label, ax=ax)
    assert len(ax.figure.axes) == 2


def test_an_unidentified_parameter_leaves_out_the_band_with_a_warning(ax):
    def model(t, a, unused):
        return a * t * np.ones(6)  # takes only the data's length

    with pytest.warns(RuntimeWarning, match="without a band"):
        jl.plot.fit(model, T, Y, jl.curve_fit(model, T, Y, [1, 1]), ax=ax)
    assert not ax.collections
    assert_allclose(ax.lines[0].get_ydata(), np.sort(T) * (T @ Y) / (T @ T), atol=1e-6)


def test_pareto_sets_dominated_points_apart(ax):
    jl.plot.pareto(POINTS, ["a", "b", "c"], ax=ax)
    hollow, filled = ax.collections
    assert hollow.get_offsets().tolist() == [[2, 3]]
    assert filled.get_array().tolist() == [5, 4, 2]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


def test_radar_scales_each_spoke_to_its_range():
    pyplot.switch_backend("agg")
    ax = jl.plot.radar(POINTS, labels="abcd")
    pyplot.close(ax.figure)
    radii = np.array([polygon.get_ydata() for polygon in ax.lines])
    assert_allclose(radii[:, 0], radii[:, 3])
    shares = (radii[:, :3] - radii.min()) / np.ptp(radii)
    assert_allclose(shares, (POINTS - np.min(POINTS, 0)) / np.ptp(POINTS, axis=0))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: jl.plot.convergence(fitted(), ax=ax), "history=True"),
        (lambda ax: jl.plot.convergence([1, 2], ax=ax), "`results` must be a result"),
        (lambda ax: jl.plot.convergence(descend(0.0), "error", ax=ax), "`solution`"),
        (lambda ax: jl.plot.convergence(descend(0.0), ax=[ax]), "`ax` must be one Axes"),
        (lambda ax: jl.plot.fit(line, T, Y[:3], fitted(), ax=ax), "of one length"),
        (lambda ax: jl.plot.fit(line, T, Y, fitted(), sigma=np.eye(6), ax=ax), "`sigma`"),
        (lambda ax: jl.plot.fit(line, T, Y, descend(0.0), ax=ax), "`curve_fit`"),
        (lambda ax: jl.plot.pareto(np.ones((3, 4)), ax=ax), "use `radar`"),
        (lambda ax: jl.plot.pareto(POINTS, ["a"], ax=ax), "`names`"),
        (lambda ax: jl.plot.radar(POINTS, ax=ax), "projection='polar'"),
    ],
)
def test_bad_input_is_named(draw, message, ax):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(ax)


def test_the_package_imports_without_its_extras_and_says_what_to_install():
    script = (
        "import sys; sys.modules.update(matplotlib=None, pandas=None, tqdm=None);"
        "import jaxopt_lite as jl; jl.plot.radar([[1, 2, 3]])"
    )
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install matplotlib" in ended.stderr.splitlines()[-1]

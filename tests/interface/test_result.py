import dataclasses
import pickle
import re

import jax
import numpy as np
import pytest

import jaxopt_lite as jl


def result(status):
    status = np.asarray(status)
    zeros = np.zeros(status.shape)
    return jl.Result(
        x={"rate": zeros + 1.5}, fun=zeros, success=status == 0, status=status,
        nit=zeros, nfev=zeros, optimality=zeros,
    )  # fmt: skip


def test_one_result_shows_its_status_in_words_and_its_values():
    assert result(jl.Status.STALLED).message.startswith("STALLED: No step")
    assert "x: {'rate': 1.5}" in repr(result(0))


def test_a_batch_shows_a_count_for_each_status_and_only_shapes():
    batch = result([0] * 1200 + [3, 1, 3])
    assert batch.message == "1,200 CONVERGED, 1 MAX_ITERATIONS, 2 NONFINITE"
    assert "fun: float64[1203]" in repr(batch)


def test_a_traced_result_prints_but_has_no_message():
    def inspect(traced):
        assert "status" in repr(traced)
        with pytest.raises(TypeError, match="outside `jit`"):
            _ = traced.message

    jax.jit(inspect)(result(0))


def test_a_result_is_immutable_and_says_what_to_write_for_unpacking():
    with pytest.raises(dataclasses.FrozenInstanceError):
        result(0).x = 1
    with pytest.raises(TypeError, match=r"fit\.x"):
        _, _ = result(0)


def test_a_batch_is_indexed_like_an_array():
    batch = result([[0, 2, 0], [3, 0, 0]])
    assert batch[1, 0].message.startswith("NONFINITE")
    assert batch[~batch.success].status.tolist() == [2, 3]
    assert batch[0][[1, 2]].x["rate"].shape == (2,)
    assert jax.jit(lambda traced, k: traced[k].status)(batch, 1).tolist() == [3, 0, 0]
    with pytest.raises(IndexError):
        jax.device_put(batch)[2]


@pytest.mark.parametrize(
    ("mistake", "error", "remedy"),
    [
        (lambda: result(0)[0], TypeError, r"fit\.x"),
        (lambda: result(0)["x"], TypeError, r"result\.x"),
        (lambda: result([0])[..., 0], TypeError, "`:`"),
        (lambda: result(0).hess_inv, AttributeError, "hessian"),
        (lambda: result(0).zzz, AttributeError, "It has x, fun"),
    ],
)
def test_a_scipy_habit_is_told_what_to_read(mistake, error, remedy):
    with pytest.raises(error, match=remedy):
        mistake()


def test_a_result_survives_pickling():
    assert pickle.loads(pickle.dumps(result([0, 2]))).message == "1 CONVERGED, 1 STALLED"


def fit(status):
    plain = result(status)
    x = {"<b>": plain.fun + 2, "centre": plain.fun[..., None] + np.array([3.0, 4])}
    values = vars(plain) | {"x": x, "fun": plain.fun[..., None] + np.zeros(7)}
    return jl.FitResult(
        **values, cost=plain.fun, cov=None, stderr=jax.tree.map(lambda leaf: leaf / 10, x)
    )


def test_the_table_of_one_result_names_its_parameters_safely():
    html = fit(0)._repr_html_()
    assert "<b>" not in html
    assert re.search(r">&lt;b&gt;</th><td[^>]*>2\.00 ± 0\.20<", html)
    assert re.search(r">centre\[1\]</th><td[^>]*>4\.00 ± 0\.40<", html)


def test_the_table_of_a_batch_counts_its_statuses():
    html = fit([0] * 1200 + [2])._repr_html_()
    assert "<b>" not in html
    assert re.search("CONVERGED</th><td[^>]*>1,200<.*STALLED</th><td[^>]*>1<", html)


@pytest.mark.parametrize("status", [2, [0, 2], [[0, 0], [0, 2]], np.zeros(0, int)])
def test_a_frame_has_a_row_for_each_problem(status):
    frame = fit(status).to_frame()
    assert frame["status"].tolist() == [jl.Status(s).name for s in np.ravel(status)]
    assert frame.index.nlevels == max(np.ndim(status), 1)
    assert frame["x.centre[1]"].tolist() == [4] * np.size(status)
    assert frame["stderr.<b>"].tolist() == [0.2] * np.size(status)
    assert {"cost", "success", "nit"} < set(frame)
    assert "fun" not in frame

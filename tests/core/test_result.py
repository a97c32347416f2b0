import dataclasses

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

"""`len`, `reshape` and `at` of a batch of results."""

import dataclasses
import pickle

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxopt_lite as jl

IDS = np.arange(6.0).reshape(2, 3)
BAD = IDS % 4 == 1


def results(ids, rows=None):
    """Every leaf is a known function of `ids`."""
    ids = np.asarray(ids)
    trail = ids[..., None] + np.zeros(rows or 0)
    return jl.Result(
        x={"a": ids, "b": ids[..., None] * [1, 2]}, fun=-ids, success=ids > 2,
        status=(ids % 3).astype(int), nit=ids.astype(int), nfev=ids.astype(int), optimality=ids,
        history=rows and jl.History(trail, trail, trail),
    )  # fmt: skip


def test_a_batch_has_a_length_and_every_result_is_true():
    assert (len(results(IDS)), len(results([]))) == (2, 0)
    assert all([results(1.0), results([]), results(IDS)])
    with pytest.raises(TypeError, match="single result"):
        len(results(1.0))


@pytest.mark.parametrize("ids", [1.0, [], IDS])
def test_to_numpy_a_result_is_one_object(ids):
    batch = results(ids)
    assert np.asarray(batch).item() is batch
    assert np.array([batch, batch])[1] is batch
    assert (np.shape(batch), np.shape([batch] * 3)) == ((), (3,))
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(batch)), batch)


@pytest.mark.parametrize("shape", [(-1,), (3, 2), ((1, -1, 2),)])
def test_reshape_moves_only_the_batch_axes(shape):
    expected = results(IDS.reshape(*shape))
    chex.assert_trees_all_equal(results(IDS).reshape(*shape), expected, strict=True)
    chex.assert_trees_all_equal(jax.jit(lambda r: r.reshape(*shape))(results(IDS)), expected)


@pytest.mark.parametrize("index", [BAD, BAD & False, 1, np.s_[:, 1:], ([1, 0], [0, 2])])
@pytest.mark.parametrize("put", [lambda tree: tree, jax.device_put])
def test_a_merge_replaces_the_chosen_problems_in_a_copy(index, put):
    batch, ids = put(results(IDS.copy())), IDS.copy()
    ids[index] += 10
    merged = batch.at[index].set(jax.device_put(results(ids[index])))
    chex.assert_trees_all_equal(merged, results(ids))
    chex.assert_trees_all_equal(batch, results(IDS))
    assert type(merged.fun) is type(batch.fun)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
@pytest.mark.parametrize("ids", [IDS + 10, 10.0])
def test_a_mask_picks_from_results_of_the_same_shape_or_from_one(wrap, ids):
    merged = wrap(lambda old, bad, new: old.at[bad].set(new))(results(IDS), BAD, results(ids))
    chex.assert_trees_all_equal(merged, results(np.where(BAD, ids, IDS)))


def test_a_merge_keeps_none_and_lengthens_a_history():
    assert results(IDS, 2).at[BAD].set(results([7.0, 8])).history is None
    assert results(IDS).at[BAD].set(results([7.0, 8], 2)).history is None
    history = results(IDS, 2).at[BAD].set(results([7.0, 8], 3)).history
    assert_array_equal(history.fun[0, :2], [[0, 0, np.nan], [7, 7, 7]])


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda r: r.reshape(4), ValueError, "`shape` must hold the 6 problems"),
        (lambda r: r[0, 0].at, TypeError, "Only a batch"),
        (lambda r: r.at[2], IndexError, "out of bounds"),
        (lambda r: r.at[BAD].set(r[0]), ValueError, r"`others`.*\(2,\).*same mask"),
        (lambda r: r.at[BAD].set(IDS), TypeError, "`others` must be a Result"),
        (lambda r: r.at[BAD].set(dataclasses.replace(r, x=IDS)), ValueError, "others.x"),
        (lambda r: r.at[BAD].set(dataclasses.replace(r, fun=r.x["b"])), ValueError, "others.fun"),
    ],
)
def test_a_mistake_is_named(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake(results(IDS))

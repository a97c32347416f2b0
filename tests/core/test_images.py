"""`solve_batch` over several axes and masks, and what it compiles for a new count."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from jaxopt_lite.core import chunks
from tests.compilations import count_compilations


def total(row):
    return row.sum()


def stack_of(*batch):
    return np.random.default_rng(0).normal(size=(*batch, 3))


def mask_of(shape, count):
    return np.random.default_rng(1).permutation(np.prod(shape)).reshape(shape) < count


class Dataset:
    """Takes only slices, and notes how many rows each read has."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.reads = array, array.shape, array.dtype, []

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        assert all(isinstance(part, slice) for part in parts)
        self.reads.append(self.array[index].size // 3)
        return self.array[index]


@pytest.mark.parametrize("batch", [(300,), (3, 100), (100, 3), (5, 6, 10), (0, 4), (4, 0)])
@pytest.mark.parametrize("count", [None, 0, 5, 170])
@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, jax.device_put, Dataset])
def test_every_pixel_lands_in_its_place(batch, count, kind):
    stack = stack_of(*batch)
    where = None if count is None else mask_of(batch, count)
    source = kind(stack)
    found = jl.solve_batch(total, source, batch_ndim=len(batch), where=where, chunk_size=40)
    assert found.shape == batch
    assert_allclose(found, np.where(True if where is None else where, stack.sum(-1), np.nan))
    if kind is Dataset:
        assert max(source.reads) <= 40


@pytest.mark.parametrize("masked", [False, True])
def test_the_host_holds_no_copy_of_a_time_first_file(tmp_path, masked):
    frames = np.lib.format.open_memmap(tmp_path / "f.npy", "w+", np.float64, (200, 2, 20_000))
    frames[7] = np.arange(40_000).reshape(2, -1)
    stack, where = np.moveaxis(frames, 0, -1), (frames[7] % 2 == 0) if masked else None
    jl.solve_batch(total, stack[0, :1], chunk_size=500)
    tracemalloc.start()
    found = jl.solve_batch(total, stack, batch_ndim=2, where=where, chunk_size=500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames.nbytes / 10
    assert_array_equal(found, np.where(True if where is None else where, frames[7], np.nan))


def test_each_pixel_keeps_its_key_and_the_bar_counts_those_solved(capsys):
    keys, where = jax.random.split(jax.random.key(0), (12, 20)), mask_of((12, 20), 150)
    found = jl.solve_batch(
        jax.random.uniform, keys, batch_ndim=2, where=where, progress=True, chunk_size=32
    )
    assert_array_equal(found[where], jax.vmap(jax.random.uniform)(keys[where]))
    assert "150/150" in capsys.readouterr().err


def test_a_skipped_problem_cannot_pass_for_a_solved_one():
    def solve(a):
        zero = jnp.int32(0)
        result = jl.Result(
            x=a, fun=a * 1j, success=a > 0, status=zero, nit=zero + 2, nfev=zero, optimality=a
        )
        return {"fit": result, "status": zero, "bare": (zero, zero.astype("uint8"))}

    found = jl.solve_batch(solve, np.ones(2), where=[True, False], chunk_size=2)
    fits = found["fit"]
    assert fits.message == "1 CONVERGED, 1 SKIPPED"
    assert fits.message in repr(fits)
    assert fits[1].message.startswith("SKIPPED: ")
    assert fits.to_frame()["status"].tolist() == ["CONVERGED", "SKIPPED"]
    assert np.isnan([fits.x[1], fits.fun[1].real, fits.fun[1].imag]).all()
    assert (fits.success.tolist(), fits.nit.tolist(), fits.history) == ([True, False], [2, 0], None)
    assert found["status"].tolist() == [0, 7]
    assert [leaf.tolist() for leaf in found["bare"]] == [[0, -1], [0, 255]]


@pytest.mark.parametrize("chunk_size", [None, 1000])
def test_a_new_count_compiles_nothing(chunk_size):
    def fit(y):
        return jl.curve_fit(lambda t, k: k * t, np.arange(3.0), y, {"k": 1.0}).x["k"]

    def check(stack, where=True, **options):
        options |= {} if where is True else {"where": where}
        found = jl.solve_batch(fit, stack, chunk_size=chunk_size, **options)
        slopes = np.asarray(stack) @ np.arange(3.0) / 5
        assert_allclose(found, np.where(where, slopes, np.nan), atol=1e-6)

    stack = stack_of(300, 250)
    check(stack, mask_of((300, 250), 5), batch_ndim=2)
    with count_compilations() as compilations:
        check(stack, mask_of((300, 250), 3000), batch_ndim=2)
        check(stack, batch_ndim=2)
        check(jax.device_put(stack[:20, :31]), batch_ndim=2)
        for count in (1, 100, 137, 5000):
            check(stack[mask_of((300, 250), count)])
    assert not compilations


@pytest.mark.parametrize("chunk_size", [None, 1000, 10**12])
def test_padding_is_in_proportion_to_the_count(chunk_size):
    seen = []

    def note(rows):
        seen.extend(np.ravel(rows))
        return rows

    def solve(a):
        return jax.pure_callback(note, a, a, vmap_method="expand_dims")

    for count in (5000, 3, 137):
        seen.clear()
        rows = np.arange(1.0, count + 1)
        assert_array_equal(jl.solve_batch(solve, rows, chunk_size=chunk_size), rows)
        assert set(seen) == set(rows)
        assert len(seen) <= max(1.5 * count + 2, 16 * jax.device_count())


def test_a_long_program_is_reused_for_the_counts_that_it_suits(monkeypatch):
    monkeypatch.setattr(chunks, "_SHORT_PROGRAM", 0)

    def compilations(counts, **options):
        with count_compilations() as events:
            for count in counts:
                rows = np.arange(float(count))
                assert_array_equal(jl.solve_batch(lambda a: a - 17, rows, **options), rows - 17)
        return len(events)

    assert compilations([100, 137, 5000, 30, 1]) == 1
    assert compilations([200_000, 300_000, 70_000, 100]) == 1
    assert compilations([5, 3000, 20_000], chunk_size=512) == 1
    assert compilations([5, 40_000], chunk_size=50_000) == 2  # five rows are not padded that far


def test_a_few_problems_with_large_results_take_little_memory():
    tracemalloc.start()
    found = jl.solve_batch(lambda a: jnp.full(2**18, a), np.arange(3.0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(found[:, -1], [0, 1, 2])
    assert peak < 2**26


def test_a_few_problems_are_not_refused_for_the_history_of_a_whole_chunk():
    def solve(a):
        return jl.root(lambda x: x - a, 0.0, history=True, maxiter=100_000).x

    assert_allclose(jl.solve_batch(solve, np.arange(3.0)), [0, 1, 2])


@pytest.mark.parametrize("kind", [">f8", ">i2"])
def test_big_endian_pixels_are_read(kind):
    stack = np.arange(12).reshape(4, 3).astype(kind)
    assert_array_equal(jl.solve_batch(total, stack, chunk_size=40), [3, 12, 21, 30])

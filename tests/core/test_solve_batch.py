"""`solve_batch`, on the two CPU devices that every test has."""

import socket
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from tests.compilations import count_compilations

T = np.linspace(0, 1, 6)


def fitter(t):
    return lambda y: jl.curve_fit(lambda t, k: jnp.exp(-k * t), t, y, {"k": 1.0})


def test_fits_a_memory_map_with_one_compilation_and_sees_new_closures(tmp_path):
    rates = np.linspace(0.5, 2, 1001)
    curves = np.exp(-np.outer(rates, T))
    curves[500, 2] = np.nan
    np.save(tmp_path / "curves.npy", curves)
    stored = np.load(tmp_path / "curves.npy", mmap_mode="r")
    with count_compilations() as compilations:
        fits = jl.solve_batch(fitter(T), stored, chunk_size=400)
    assert len(compilations) == 1
    assert fits.message == "1,000 CONVERGED, 1 INVALID_INPUT"
    assert isinstance(fits.x["k"], np.ndarray)
    assert_allclose(np.delete(fits.x["k"], 500), np.delete(rates, 500))
    with count_compilations() as compilations:
        slower = jl.solve_batch(fitter(2 * T), stored[:450], chunk_size=400)
    assert not compilations
    assert_allclose(slower.x["k"], rates[:450] / 2)


@pytest.mark.parametrize("count", [0, 1, 7, 70_001])
@pytest.mark.parametrize("chunk_size", [None, 3000])
def test_every_row_of_a_pytree_lands_in_its_place(count, chunk_size):
    a, b = np.arange(count), np.ones((count, 2), np.float32)
    found = jl.solve_batch(
        lambda a, d: (a, a * d["b"]), jnp.asarray(a), {"b": b}, chunk_size=chunk_size
    )
    assert_array_equal(found[0], a)
    assert_array_equal(found[1], a[:, None] * b)


def test_takes_lists_tables_masks_and_keys():
    keys = jax.random.split(jax.random.key(0), 3)
    found = jl.solve_batch(
        lambda a, row, masked, key: a + row.sum() + masked + jax.random.uniform(key),
        [1, 2, 3],
        pd.DataFrame({"u": [10, 20, 30], "v": 0.5}),
        np.ma.array([0.0, 0.0, 0.0], mask=[0, 0, 1]),
        keys,
        chunk_size=1,
    )
    assert_allclose(found - jax.vmap(jax.random.uniform)(keys), [11.5, 22.5, np.nan])


def test_each_device_gets_a_share():
    owners = jl.solve_batch(lambda _: jax.lax.axis_index("solve_batch"), np.zeros(4))
    assert_array_equal(owners, [0, 0, 1, 1])


def test_the_host_holds_no_copy_of_the_input(tmp_path):
    stored = np.lib.format.open_memmap(tmp_path / "big.npy", "w+", np.float64, (200_000, 50))
    with jax.enable_x64(False):  # so that every row has to be converted
        jl.solve_batch(jnp.sum, stored[:1000], chunk_size=1000)
        tracemalloc.start()
        jl.solve_batch(jnp.sum, stored, chunk_size=1000)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < stored.nbytes / 20


def test_the_bar_counts_problems(capsys):
    jl.solve_batch(jnp.sin, np.zeros(250), chunk_size=100, progress=True)
    assert "250/250" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jl.solve_batch(jnp.sin), ValueError, "`batched` is empty"),
        (lambda: jl.solve_batch(np.ones(3), jnp.sin), TypeError, "`solve` must be a function"),
        (lambda: jl.solve_batch(jnp.add, np.ones(3), 2.0), ValueError, "scalar.*close over"),
        (lambda: jl.solve_batch(jnp.add, np.ones(3), np.ones(4)), ValueError, r"\[3, 4\]"),
        (lambda: jl.solve_batch(jnp.sin, np.array(["a"])), TypeError, "`batched` must hold"),
        (lambda: jl.solve_batch(jnp.sin, T, chunk_size=0), ValueError, "`chunk_size`"),
        (lambda: jl.solve_batch(jnp.sin, T, batch_ndim=0), ValueError, "`batch_ndim`"),
        (lambda: jl.solve_batch(jnp.sin, T, batch_ndim=2), ValueError, "lower `batch_ndim`"),
        (
            lambda: jl.solve_batch(jnp.add, np.ones((2, 3)), np.ones((2, 4)), batch_ndim=2),
            ValueError,
            r"`batched`.*\(2, 3\), \(2, 4\).*moveaxis",
        ),
        (lambda: jl.solve_batch(jnp.sin, T, where=np.arange(6)), TypeError, "`where`.*> 0"),
        (
            lambda: jl.solve_batch(jnp.sum, np.ones((2, 3, 4)), where=np.ones((2, 3), bool)),
            ValueError,
            r"`where`.*\(2,\).*batch_ndim",
        ),
        (lambda: jax.vmap(lambda w: jl.solve_batch(abs, T, where=w))(T > 0), TypeError, "jax.vmap"),
        (lambda: jax.jit(lambda a: jl.solve_batch(jnp.sin, a))(T), TypeError, "jax.vmap"),
        (lambda: jax.jit(lambda: jl.solve_batch(jnp.sin, T))(), TypeError, "jax.vmap"),
        (lambda: jax.grad(lambda s: jl.solve_batch(s.__mul__, T))(1.0), TypeError, "jax.grad"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


HOST = """
import sys, jax, jax.numpy as jnp, numpy as np
address, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_disable_most_optimizations", True)
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxopt_lite as jl
offset = jnp.ones(())
solve = lambda a: (jl.root(lambda x: x**2 - a - offset, 1.0).x, jax.lax.axis_index("solve_batch"))
np.save(f"{folder}/{rank}.npy", jl.solve_batch(solve, np.arange(101.0), chunk_size=40))
image = np.arange(99.0).reshape(9, 11)
masked = jl.solve_batch(lambda a: a + offset, image, batch_ndim=2, where=image % 3 > 0)
np.save(f"{folder}/image{rank}.npy", masked)
"""


def test_two_processes_share_the_work_and_both_get_all_results(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    hosts = [
        subprocess.Popen(
            [sys.executable, "-c", HOST, address, str(rank), tmp_path],
            cwd=Path(jl.__file__).parents[1],
        )
        for rank in range(2)
    ]
    try:
        assert [host.wait(timeout=280) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for rank in range(2):
        roots, owners = np.load(tmp_path / f"{rank}.npy")
        assert_allclose(roots, np.sqrt(np.arange(1, 102)), rtol=1e-4)
        assert_array_equal(owners, np.arange(101) // 20 % 2)
        image = np.arange(99.0).reshape(9, 11)
        expected = np.where(image % 3 > 0, image + 1, np.nan)
        assert_array_equal(np.load(tmp_path / f"image{rank}.npy"), expected)


def test_input_that_would_be_misread_is_refused():
    with pytest.raises(TypeError, match=r"np\.stack"):
        jl.solve_batch(sum, [np.ones(3), np.zeros(3)])
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"`batched`.*32 bits"):
        jl.solve_batch(abs, np.array([2, 1_700_000_000_000]))

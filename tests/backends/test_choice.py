"""Which back end runs a solve, and what happens where `native` cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.backends.solves import KERNEL, curves, decay, fit, fit_all, in_new_process

YS, TRUTH = curves(20)


def test_a_jitted_function_follows_the_choice_around_each_call():
    solve = fit_all()
    assert KERNEL in solve.lower(YS).as_text()
    with jl.backend("xla"):
        assert KERNEL not in solve.lower(YS).as_text()
        with jl.backend("native"):
            assert KERNEL in solve.lower(YS).as_text()
        by_xla = solve(YS)
    assert_allclose(solve(YS), by_xla, rtol=1e-7)
    assert_allclose(by_xla, TRUTH, rtol=1e-2)


def test_the_environment_sets_the_default(monkeypatch):
    monkeypatch.setenv("JAXOPT_LITE_BACKEND", "xla")
    assert KERNEL not in fit_all().lower(YS).as_text()
    with jl.backend("auto"):
        assert KERNEL in fit_all().lower(YS).as_text()
    monkeypatch.setenv("JAXOPT_LITE_BACKEND", "llvm")
    with pytest.raises(ValueError, match="JAXOPT_LITE_BACKEND must be one of 'auto'"):
        fit(YS[0])


@pytest.mark.parametrize("name", ["gpu", None, 1])
def test_an_unknown_name_is_refused(name):
    with pytest.raises(ValueError, match="`name` must be one of 'auto'"), jl.backend(name):
        pass


def through_fft(t, height, rate):
    return jnp.fft.irfft(jnp.fft.rfft(decay(t, height, rate)), len(t))


def through_half(t, height, rate):
    return decay(t, height, rate) + (0 * height).astype(jnp.float16)


def with_print(t, height, rate):
    jax.debug.callback(lambda _: None, rate)
    return decay(t, height, rate)


@pytest.mark.parametrize(
    ("model", "reason"),
    [(through_fft, "`fft`"), (through_half, "float16"), (with_print, "`debug_callback`")],
)
def test_auto_falls_back_where_native_gives_its_reason(model, reason):
    with jl.backend("native"), pytest.raises(NotImplementedError, match=f"{reason}.*'auto'"):
        fit_all(model)(YS)
    assert_allclose(fit_all(model)(YS), TRUTH, rtol=1e-2)


def test_a_large_problem_is_left_to_xla():
    def solve(target):
        return jl.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * target, method="l-bfgs").x

    assert KERNEL not in jax.jit(solve).lower(np.ones(50_000)).as_text()


def test_the_platform_is_that_of_the_lowering():
    traced = fit_all().trace(jax.ShapeDtypeStruct((100_000, 12), float))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert KERNEL not in text
    assert "tensor<65536xi1>" in text  # the lanes of an accelerator's pool
    with jl.backend("native"), pytest.raises(NotImplementedError, match="only on a CPU"):
        fit_all().trace(YS).lower(lowering_platforms=("cuda",))


@pytest.mark.parametrize("size", ["20", "b"])
def test_an_exported_program_holds_no_kernel(size):
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape(size), 12), float)
    exported = jax.export.export(fit_all())(shape)
    assert KERNEL not in exported.mlir_module()
    assert_allclose(exported.call(YS), TRUTH, rtol=1e-2)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_each_device_runs_the_kernel_on_its_share(kind):
    mesh = jax.make_mesh((2,), ("data",), (kind,))
    sharded = jax.device_put(YS, NamedSharding(mesh, PartitionSpec("data")))
    with jl.backend("native"):
        compiled = fit_all().lower(sharded).compile()
    assert "all-gather" not in compiled.as_text()
    assert_allclose(compiled(sharded), TRUTH, rtol=1e-2)


OLD_LLVMLITE = "import llvmlite.binding as binding; binding.llvm_version_info = (14, 0, 6)"
NEW_INTERFACE = "import jaxopt_lite.backends.native.call as c; c.interface_version = lambda: (1, 0)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "reason"),
    [
        ("import sys; sys.modules['llvmlite'] = None", "llvmlite cannot be imported"),
        (OLD_LLVMLITE, "llvmlite 0.45 or later"),
        (NEW_INTERFACE, "XLA's call interface"),
    ],
    ids=["no llvmlite", "old llvmlite", "unknown interface"],
)
def test_without_its_tools_a_solve_runs_on_xla(before, reason):
    program = """
        ys, truth = curves(3)
        assert np.allclose(fit_all()(ys), truth, rtol=1e-2)
        try:
            with jl.backend("native"):
                fit_all()(ys)
        except NotImplementedError as error:
            print(error)
    """
    assert reason in in_new_process(program, before)


@pytest.mark.slow
def test_a_program_from_the_persistent_cache_finds_its_kernel(tmp_path):
    program = """
        events = []
        jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
        ys, truth = curves(30)
        assert KERNEL in fit_all().lower(ys).as_text()
        assert np.allclose(fit_all()(ys), truth, rtol=1e-2)
        print("/jax/compilation_cache/cache_misses" in events)
    """
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert [in_new_process(program, **settings) for _ in range(2)] == ["True", "False"]

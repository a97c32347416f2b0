"""Batched fits beside jaxopt and optimistix, each under plain `vmap` and tiled by hand."""

import argparse
import time

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optimistix

import jaxopt_lite as jl
from benchmarks.sets.simulated import workloads

TILES = (32, 64, 256)
# Each peer runs at the loosest of these tolerances that reaches our cost.
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
SAME_COST = 1e-6


def ours(work):
    return lambda y: jl.curve_fit(work.model, work.x, y, work.p0).x


def residuals(work):
    return lambda p, y: (work.model(work.x, *p) - y).ravel()


def with_jaxopt(work, tol):
    solver = jaxopt.LevenbergMarquardt(
        residuals(work), solver="cholesky", materialize_jac=True, tol=tol, maxiter=200
    )
    return lambda y: solver.run(jnp.asarray(work.p0), y).params


def with_optimistix(work, tol):
    solver = optimistix.LevenbergMarquardt(rtol=tol, atol=tol)
    return lambda y: (
        optimistix.least_squares(
            residuals(work), solver, jnp.asarray(work.p0), y, max_steps=200, throw=False
        ).value
    )


def costs(work, parameters, ys):
    return np.asarray(jnp.sum(jax.vmap(residuals(work))(parameters, ys) ** 2, axis=1))


def measure(batched, ys, repeats):
    """Return the seconds to trace and compile, the least seconds of a run, and its answer."""
    start = time.perf_counter()
    compiled = jax.jit(batched).lower(ys).compile()
    compile_time, times = time.perf_counter() - start, []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = jax.block_until_ready(compiled(ys))
        times.append(time.perf_counter() - start)
    return compile_time, min(times), answer


def matching(peer, work, target):
    """Return the peer at its loosest tolerance with 99.9% of a sample's costs at `target`."""
    sample = work.ys[:2048]
    for tol in TOLERANCES:
        solve = peer(work, tol)
        reached = costs(work, jax.jit(jax.vmap(solve))(sample), sample)
        if np.mean(reached <= target[:2048] * (1 + SAME_COST)) >= 0.999:
            break
    return solve, tol


def tiled(solve, size):
    return lambda ys: jax.lax.map(solve, ys, batch_size=size)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=32_768)
    count = parser.parse_args().fits
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, {jax.default_backend()}, {count:,} fits, float64")
    ratios = []
    for name, work in workloads(count).items():
        ys = jnp.asarray(work.ys)
        compile_time, seconds, answer = measure(jax.vmap(ours(work)), ys, 5)
        target = costs(work, answer, ys)
        print(f"{name}: {count / seconds:,.0f} fits/s, compiled in {compile_time:.1f} s")
        best = np.full(2, np.inf)
        for label, peer in {"jaxopt": with_jaxopt, "optimistix": with_optimistix}.items():
            solve, tol = matching(peer, work, target)
            _, plain, answer = measure(jax.vmap(solve), ys, 1)
            by_hand = min(measure(tiled(solve, size), ys, 2)[1] for size in TILES)
            best = np.minimum(best, [plain, by_hand])
            excess = costs(work, answer, ys) / target - 1
            print(
                f"  {label} (tol {tol:.0e}): {plain / seconds:.1f} times our time under vmap, "
                f"{by_hand / seconds:.1f} tiled; cost higher in {np.sum(excess > SAME_COST)} "
                f"fits, lower in {np.sum(excess < -SAME_COST)}",
                flush=True,
            )
        ratios.append(best / seconds)
    plain, by_hand = np.exp(np.mean(np.log(ratios), axis=0))
    print(f"Geometric mean against the faster peer: {plain:.1f} under vmap, {by_hand:.1f} tiled")


if __name__ == "__main__":
    main()

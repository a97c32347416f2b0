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

TILES = (64, 256)
# Each solver runs at the loosest of these tolerances that reaches the least cost.
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
SAME_COST = 1e-6


def ours(work, tol=None):
    return lambda y: jl.curve_fit(work.model, work.x, y, work.p0, tol=tol).x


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


def compare(name, work):
    """Return the faster peer's times, plain and tiled, over ours: at equal cost, and by default."""
    ys = jnp.asarray(work.ys)
    compile_time, default, answer = measure(jax.vmap(ours(work)), ys, 5)
    target = costs(work, answer, ys)
    print(f"{name}: {len(ys) / default:,.0f} fits/s by default, compiled in {compile_time:.1f} s")
    times = []
    solvers = {"jaxopt_lite": ours, "jaxopt": with_jaxopt, "optimistix": with_optimistix}
    for label, solver in solvers.items():
        solve, tol = matching(solver, work, target)
        _, plain, answer = measure(jax.vmap(solve), ys, 5 if solver is ours else 2)
        tiles = [] if solver is ours else [measure(tiled(solve, n), ys, 3)[1] for n in TILES]
        times.append([plain, min(tiles, default=plain)])
        short = np.sum(~(costs(work, answer, ys) <= target * (1 + SAME_COST)))
        rates = ", tiled ".join(f"{len(ys) / t:,.0f}" for t in times[-1][: 1 + bool(tiles)])
        print(f"  {label}, tol {tol:.0e}: {rates} fits/s; {short} short of the cost", flush=True)
    peers = np.min(times[1:], axis=0)
    return peers / times[0][0], peers / default


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=32_768)
    count = parser.parse_args().fits
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, {jax.default_backend()}, {count:,} fits, float64")
    ratios = [compare(name, work) for name, work in workloads(count).items()]
    means = np.exp(np.mean(np.log(ratios), axis=0))
    for label, (plain, by_hand) in zip(("at equal cost", "at our default"), means, strict=True):
        print(f"Geometric mean {label}: {plain:.1f} times the faster peer, {by_hand:.1f} tiled")


if __name__ == "__main__":
    main()

"""Measure speed and scale beside the peers, on whatever device JAX finds.

A whole run rewrites the table and the plot in `docs/benchmarks.md`; one of some parts only prints.
"""

import argparse
import os

import jax

from benchmarks.speed import fits, report, scale, solvers

PARTS = {
    part.__name__: part
    for part in (
        fits.three_workloads,
        fits.gpufit,
        fits.gradient,
        solvers.quadratic_programs,
        solvers.constrained,
        solvers.bfgs,
        solvers.large_lbfgs,
        solvers.stragglers,
        scale.first_calls,
        scale.large_batches,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS)
    only = parser.parse_args().only
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share a GPU
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    rows = []
    for name in only or PARTS:
        for row in PARTS[name]():
            print(f"{row.work}, {row.unit}: {report.cell(row)}", flush=True)
            rows.append(row)
        jax.clear_caches()
    if not only:
        report.save(f"JAX-{jax.__version__}-{jax.default_backend().upper()}", rows)


if __name__ == "__main__":
    main()

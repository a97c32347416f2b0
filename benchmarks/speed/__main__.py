"""Measure speed and scale beside the peers, on whatever device JAX finds.

A whole run rewrites the table and the plot in `docs/benchmarks.md`; one of some parts only prints.
"""

import argparse
import os

import jax

from benchmarks.speed import compilation, fits, report, scale, solvers
from benchmarks.speed.processes import in_process

# Each part, and the cores that it gets: all, if not given.
PARTS = {
    part.__name__: (part, cores)
    for part, cores in (
        (fits.three_workloads, 1),
        (fits.gpufit, 1),
        (fits.gradient, 1),
        (scale.cores, None),
        (solvers.constrained, None),
        (solvers.quadratic_programs, None),
        (solvers.bfgs, None),
        (solvers.large_lbfgs, None),
        (solvers.stragglers, 1),
        (compilation.first_batches, None),
        (compilation.single_calls, None),
        (scale.points, 1),
        (scale.parameters, 1),
        (compilation.many_shapes, None),
        (scale.large_batches, None),
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS)
    only = parser.parse_args().only
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share a GPU
    rows = []
    for name in only or PARTS:
        part, cores = PARTS[name]
        for row in in_process(report.rows_of, part, cores=cores):
            print(f"{row.work}, {row.unit}: {report.cell(row)}", flush=True)
            rows.append(row)
    if not only:
        report.save(f"JAX-{jax.__version__}-{jax.default_backend().upper()}", rows)


if __name__ == "__main__":
    main()

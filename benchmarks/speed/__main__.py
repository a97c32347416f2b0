"""Measure speed and scale beside the peers, on whatever device JAX finds.

A whole run rewrites the table and the plot in `docs/benchmarks.md`; one of some parts only prints,
unless it is to `--save` its rows beside those that are kept.
"""

import argparse
import os

import jax

from benchmarks.speed import (
    compilation,
    control,
    equilibria,
    fits,
    qp_layers,
    report,
    scale,
    solvers,
)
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
        (equilibria.equilibria, None),
        (qp_layers.qp_layers, None),
        (control.optimal_control, None),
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
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    only = arguments.only
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share a GPU
    rows = []
    for name in only or PARTS:
        part, cores = PARTS[name]
        for row in in_process(report.rows_of, part, cores=cores):
            print(f"{row.work}, {row.unit}: {report.cell(row)}", flush=True)
            rows.append(row)
    if not only or arguments.save:
        label = f"JAX-{jax.__version__}-{jax.default_backend().upper()}"
        report.save(label, report.updated(label, rows) if only else rows)


if __name__ == "__main__":
    main()

"""The 53 unconstrained and bounded CUTEst problems, by every method at its default settings.

python -m benchmarks.cutest_smooth [--methods default l-bfgs-b] [--problems HS1] [--verbose]
"""

import argparse
from collections import Counter

import jax
import numpy as np

import jaxopt_lite as jl
from benchmarks.sets import cutest
from jaxopt_lite.core.registry import METHODS
from jaxopt_lite.minimization.smooth.method import SmoothMethod

SMOOTH = {name: m for name, m in METHODS["minimize"].items() if issubclass(m, SmoothMethod)}
COLUMNS = ("run", "solved", "false success", "solved, no success", "median evaluations")


def run(problem, method):
    """Solve a problem, and return the result with the independent verdict on it."""
    result = jl.minimize(
        problem.fun,
        problem.x0,
        lower=problem.lower,
        upper=problem.upper,
        method=None if method == "default" else method,
    )
    return result, cutest.judge(problem, result.x, result.success)


def table_row(method, rows, verbose):
    """Run a method on the problems that it takes."""
    counts, evaluations, missed = Counter(), [], []
    for row in rows:
        if row["class"] == "bounded" and method != "default" and not SMOOTH[method].takes_bounds:
            continue
        result, verdict = run(cutest.load(row), method)
        jax.clear_caches()
        counts["run"] += 1
        counts["solved"] += verdict.solved
        counts["false success"] += verdict.false_success
        counts["solved, no success"] += verdict.solved and not result.success
        evaluations.append(int(result.nfev))
        missed += [] if verdict.solved else [row["name"]]
        if verbose:
            print(
                f"{method} {row['name']:11} {jl.Status(int(result.status)).name:14} "
                f"nit={result.nit:<5} nfev={result.nfev:<5} {verdict}",
                flush=True,
            )
    counts["median evaluations"] = int(np.median(evaluations or [0]))
    return [f"`{method}`", *(str(counts[column]) for column in COLUMNS), " ".join(missed)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["default", *SMOOTH]
    parser.add_argument("--methods", nargs="+", default=names, choices=names)
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = cutest.rows("unconstrained", "bounded")
    if not rows:
        parser.error("no CUTEst reference table: set JAXOPT_LITE_DATA")
    rows = [row for row in rows if not options.problems or row["name"] in options.problems]
    print("| method |", " | ".join(COLUMNS), "| not solved |")
    print("| --- " * (len(COLUMNS) + 2) + "|")
    for method in options.methods:
        print("|", " | ".join(table_row(method, rows, options.verbose)), "|", flush=True)


if __name__ == "__main__":
    main()

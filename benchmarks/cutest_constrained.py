"""The constrained CUTEst problems, by every method at its default settings.

python -m benchmarks.cutest_constrained [--methods sqp ...] [--problems HS71 ...]
"""

import argparse

import jax

import jaxopt_lite as jl
from benchmarks.sets import cutest
from jaxopt_lite.core.registry import METHODS
from jaxopt_lite.minimization.constrained.method import ConstrainedMethod

NAMES = [name for name, kind in METHODS["minimize"].items() if issubclass(kind, ConstrainedMethod)]


def applies(method, row):
    """Say whether a method takes the problem: one of them takes equalities only."""
    if method != "lagrange-newton":
        return True
    problem = cutest.load(row)
    return (
        problem.leq is None
        and (problem.upper - problem.lower == float("inf")).all()
        and (problem.lower == -problem.upper).all()
    )


def run(method, row):
    """Return a method's result on one problem, and the verdict on it."""
    p = cutest.load(row)
    result = jl.minimize(
        p.fun, p.x0, lower=p.lower, upper=p.upper, eq=p.eq, leq=p.leq, method=method
    )
    verdict = cutest.judge(p, result.x, result.success)
    jax.clear_caches()
    return result, verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=NAMES, choices=NAMES)
    parser.add_argument("--problems", nargs="+")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = cutest.rows("constrained")
    rows = [row for row in rows if not options.problems or row["name"] in options.problems]
    table = [
        "| method | run | solved | solved, not `success` | false successes |",
        "| --- " * 5 + "|",
    ]
    for method in options.methods:
        outcomes = []
        for row in (row for row in rows if applies(method, row)):
            result, verdict = run(method, row)
            unclaimed = verdict.solved and not result.success
            outcomes.append((1, verdict.solved, unclaimed, verdict.false_success))
            word = "FALSE" if verdict.false_success else "solved" if verdict.solved else "FAILED"
            print(
                f"{method} {row['name']:9} {word:6} {jl.Status(int(result.status)).name:14} "
                f"nit {result.nit:4} nfev {result.nfev:5} f {verdict.value:<14.8g} "
                f"violation {verdict.violation:.0e} kkt {verdict.kkt:.0e}",
                flush=True,
            )
        totals = " | ".join(str(sum(column)) for column in zip(*outcomes, strict=True))
        table.append(f"| `{method}` | {totals} |")
    print("\n".join(table))


if __name__ == "__main__":
    main()

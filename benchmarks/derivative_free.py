"""The CUTEst problems of up to 10 variables from values alone, against SciPy on the same budget.

python -m benchmarks.derivative_free [--methods powell scipy-powell] [--budget 1000] [--bounded]
"""

import argparse
import warnings
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax import lax

import jaxopt_lite as jl
from benchmarks.sets import cutest

OURS = {
    "nelder-mead": jl.NelderMead,
    "powell": jl.Powell,
    "powell-classic": partial(jl.Powell, modified=False),
    "coordinate": jl.Coordinate,
    "newuoa": jl.NEWUOA,
    "newuoa-ball": partial(jl.NEWUOA, adaptive=False),
}
# SciPy's own tolerances of 1e-4 stop short of the rule's 1e-6, so it also runs with tight ones.
TIGHT = {"xatol": 1e-12, "fatol": 1e-14}
SCIPY = {
    "scipy-nelder-mead": ("Nelder-Mead", {}),
    "scipy-nelder-mead-tight": ("Nelder-Mead", TIGHT),
    "scipy-nelder-mead-tight-adaptive": ("Nelder-Mead", TIGHT | {"adaptive": True}),
    "scipy-powell": ("Powell", {}),
    "scipy-powell-tight": ("Powell", {"xtol": 1e-8, "ftol": 1e-14}),
}
COLUMNS = ("solved", "false success", "solved, no success", "median evaluations")


class Run(NamedTuple):
    solved: bool
    false_success: bool
    success: bool
    nfev: int
    value: float


@cache
def problems(kind, n):
    return [cutest.load(row) for row in cutest.rows(kind) if int(row["n"]) == n]


@cache
def compiled_solver(method, kind, n):
    """Return one program for all the problems of a size, which it picks by their position."""
    functions = [p.fun for p in problems(kind, n)]

    def solve(position, x0, lower, upper):
        bounds = {"lower": lower, "upper": upper} if kind == "bounded" else {}
        fun = partial(lax.switch, position, functions)
        return jl.minimize(fun, x0, method=method, maxiter=method.maxfev, **bounds)

    return jax.jit(solve)


@cache
def compiled(fun):
    return jax.jit(fun)


def solve(name, kind, problem, budget):
    """Run a method with `budget` evaluations for each variable."""
    n = len(problem.x0)
    if name in OURS:
        position = [p.name for p in problems(kind, n)].index(problem.name)
        solver = compiled_solver(OURS[name](maxfev=budget * n), kind, n)
        return solver(position, problem.x0, problem.lower, problem.upper)
    method, options = SCIPY[name]
    fun = compiled(problem.fun)
    with warnings.catch_warnings(action="ignore"):
        return scipy.optimize.minimize(
            lambda x: float(fun(x)),
            np.clip(problem.x0, problem.lower, problem.upper),
            method=method,
            bounds=scipy.optimize.Bounds(problem.lower, problem.upper)
            if kind == "bounded"
            else None,
            options=options | {"maxfev": budget * n, "maxiter": budget * n},
        )


def run(name, kind, problem, budget):
    """Solve a problem and judge the point. One that reaches the reference needs no gradient."""
    result = solve(name, kind, problem, budget)
    value = float(result.fun)
    verdict = (True, False)
    if not value <= problem.reference + 1e-6 * max(1, abs(problem.reference)):
        verdict = cutest.judge(problem, result.x, result.success)[:2]
    return Run(*verdict, bool(result.success), int(result.nfev), value)


def fewer_evaluations(runs, others):
    """Count the problems that `runs` solves, and `others` does not or at a higher cost."""
    pairs = zip(runs, others, strict=True)
    return sum(a.solved and (a.nfev < b.nfev or not b.solved) for a, b in pairs)


def table_row(name, runs, chosen):
    counts = (
        sum(r.solved for r in runs),
        sum(r.false_success for r in runs),
        sum(r.solved and not r.success for r in runs),
        int(np.median([r.nfev for r in runs])),
    )
    missed = " ".join(p.name for p, r in zip(chosen, runs, strict=True) if not r.solved)
    return " | ".join([f"| `{name}`", *map(str, counts), f"{missed} |"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*OURS, *SCIPY]
    parser.add_argument("--methods", nargs="+", default=names, choices=names)
    parser.add_argument("--budget", type=int, default=1000, help="evaluations for each variable")
    parser.add_argument("--bounded", action="store_true", help="the problems with bounds instead")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    kind = "bounded" if options.bounded else "unconstrained"
    if not cutest.rows(kind):
        parser.error("no CUTEst reference table: set JAXOPT_LITE_DATA")
    small = [p for n in range(1, 11) for p in problems(kind, n)]
    chosen = [p for p in small if not options.problems or p.name in options.problems]
    print("| method |", " | ".join(COLUMNS), f"| not solved, of {len(chosen)} |")
    print("| --- " * (len(COLUMNS) + 2) + "|")
    runs = {}
    for name in options.methods:
        runs[name] = [run(name, kind, problem, options.budget) for problem in chosen]
        print(table_row(name, runs[name], chosen), flush=True)
        compiled_solver.cache_clear()
    if {"newuoa", "nelder-mead"} <= set(runs):
        fewer = fewer_evaluations(runs["newuoa"], runs["nelder-mead"])
        print(f"`newuoa` solves {fewer} in fewer evaluations than `nelder-mead`.")
    for k, problem in enumerate(chosen if options.verbose else []):
        for name, rows in runs.items():
            print(f"{problem.name:11} {name:14} {rows[k]}")


if __name__ == "__main__":
    main()

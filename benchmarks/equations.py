"""`root` beside SciPy's `hybr` on the Moré-Garbow-Hillstrom systems.

Run as `python -m benchmarks.equations [method ...]`.
"""

import sys

import jax
import numpy as np
import scipy.optimize

import jaxopt_lite as jl
from benchmarks.sets import mgh


def solve(method, fun, start):
    if method != "hybr":
        return jl.root(fun, start, method=method)
    return scipy.optimize.root(jax.jit(fun), start, jac=jax.jit(jax.jacfwd(fun)), tol=1e-12)


def score(method):
    """Return the names of the systems unsolved, those wrongly reported, and the evaluations."""
    unsolved, misreported, evaluations = [], [], []
    for name, fun, start in mgh.cases():
        result = solve(method, fun, start)
        solved = np.linalg.norm(jax.jit(fun)(result.x)) < mgh.SOLVED
        (evaluations if solved else unsolved).append(int(result.nfev) if solved else name)
        if solved != bool(result.success):
            misreported.append(name)
    return unsolved, misreported, evaluations


def main():
    jax.config.update("jax_enable_x64", True)
    for method in sys.argv[1:] or ["newton", "broyden", "newton-krylov", "hybr"]:
        unsolved, misreported, evaluations = score(method)
        print(f"{method}: {len(evaluations)} solved, median {np.median(evaluations):.0f} points")
        print(f"  unsolved: {', '.join(unsolved)}\n  misreported: {', '.join(misreported)}")


if __name__ == "__main__":
    main()

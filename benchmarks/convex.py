"""Count the programs of a public set that a method solves, in float64 at default settings.

python -m benchmarks.convex netlib|maros_meszaros|sdplib [--method NAME] [PROBLEM ...]
"""

import argparse

import jax

import jaxopt_lite as jl
from benchmarks.sets import maros_meszaros, netlib, sdplib

SETS = {
    "netlib": (netlib, "linprog"),
    "maros_meszaros": (maros_meszaros, "quadprog"),
    "sdplib": (sdplib, "sdp"),
}


def run(set_name, name, method=None):
    """Return the result, whether it is right and says so, and whether it makes a false claim."""
    reader, entry = SETS[set_name]
    program = reader.load(name)
    result = getattr(jl, entry)(**program.data, method=method)
    right = reader.is_solved(program, result)
    claims = int(result.status) in (jl.Status.CONVERGED, jl.Status.INFEASIBLE, jl.Status.UNBOUNDED)
    return result, right and claims, claims and not right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--method")
    options = parser.parse_intermixed_args()
    jax.config.update("jax_enable_x64", True)
    names = options.problems or SETS[options.set][0].names()
    solved = false = 0
    for name in names:
        result, is_solved, is_false = run(options.set, name, options.method)
        solved, false = solved + is_solved, false + is_false
        verdict = "solved" if is_solved else "FALSE CLAIM" if is_false else "not solved"
        print(
            f"{name:10} {jl.Status(int(result.status)).name:15} {int(result.nit):6} iterations  "
            f"optimality {result.optimality:8.1e}  f {result.fun:16.9e}  {verdict}",
            flush=True,
        )
        jax.clear_caches()
    print(f"{solved} of {len(names)} solved, {false} false claims")


if __name__ == "__main__":
    main()

"""How often each global method finds the minimum, at its default settings and in float32.

Run as `python -m benchmarks.global_search`. A cell has the keys that came within 1% of the least
value (0.005 where that is 0), and the median number of evaluations.
"""

import argparse

import jax
import numpy as np

import jaxopt_lite as jl
from benchmarks.sets.landscapes import LANDSCAPES

METHODS = ("multistart", "genetic", "random", "grid", "kriging")


def cell(landscape, method, keys):
    fun, lower, upper, least = landscape

    def solve(key):
        return jl.minimize_global(fun, lower=lower, upper=upper, key=key, method=method)

    results = jax.device_get(jax.jit(jax.vmap(solve))(keys))
    found = results.fun - least <= (0.01 * abs(least) or 0.005)
    return f"{found.sum()} ({int(np.median(results.nfev)):,})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--problems", nargs="+", default=list(LANDSCAPES), choices=LANDSCAPES)
    parser.add_argument("--keys", type=int, default=10)
    options = parser.parse_args()
    keys = jax.random.split(jax.random.key(0), options.keys)
    print("| function |", " | ".join(options.methods), "|")
    for name in options.problems:
        cells = [cell(LANDSCAPES[name], method, keys) for method in options.methods]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()

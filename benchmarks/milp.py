"""Count the MIPLIB problems that `milp` proves optimal, at default settings.

python -m benchmarks.milp [--float32] [PROBLEM ...]
"""

import argparse
import time

import jax

import jaxopt_lite as jl
from benchmarks.sets import miplib


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    names = options.problems or miplib.names()
    proved = false = 0
    for name in names:
        program, start = miplib.load(name), time.process_time()
        result = jax.block_until_ready(jl.milp(**program.data))
        seconds, status = time.process_time() - start, jl.Status(int(result.status))
        right = miplib.is_solved(program, result)
        claims = status in (jl.Status.CONVERGED, jl.Status.INFEASIBLE, jl.Status.UNBOUNDED)
        proved, false = proved + (right and claims), false + (claims and not right)
        print(
            f"{name:8} {status.name:15} {int(result.nfev):7} nodes  f {result.fun:14.7e}  "
            f"gap {result.mip_gap:7.1e}  {seconds:5.1f} s of CPU, compilation included",
            flush=True,
        )
    print(f"{proved} of {len(names)} proved optimal, {false} false claims")


if __name__ == "__main__":
    main()

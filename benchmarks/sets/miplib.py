"""The mixed-integer programs of `miplib/SOURCE.md`, and its rule for judging a result."""

import numpy as np

from benchmarks.sets import DATA, netlib


def names():
    return list(netlib.optima("miplib"))


def load(name):
    data = netlib.read_mps(DATA / "miplib" / f"{name}.mps")
    return netlib.Program(data, netlib.optima("miplib")[name])


def is_whole(program: netlib.Program, x: np.ndarray) -> bool:
    integers = x[program.data["integrality"] == 1]
    return bool(np.all(integers == np.round(integers)))


def is_solved(program, result):
    """Judge the point itself: optimal, feasible and whole."""
    return netlib.is_solved(program, result) and is_whole(program, np.asarray(result.x))

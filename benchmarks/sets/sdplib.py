"""The semidefinite programs of `sdplib/SOURCE.md`, and its rule for judging a result."""

import re

import numpy as np

from benchmarks.sets import DATA
from benchmarks.sets.netlib import Program, optima
from jaxopt_lite import Status

LIMITS = (1e-4, 1e-6)
"""On the two `errors`. The published optima have as few as four digits."""


def names():
    return list(optima("sdplib"))


def load(name):
    lines = (DATA / "sdplib" / f"{name}.dat-s").read_text().splitlines()
    text = " ".join(line for line in lines if not line.startswith(('"', "*")))
    numbers = np.array(re.sub(r"[,(){}]", " ", text).split(), float)
    m, count = map(int, numbers[:2])
    sizes, b, entries = np.split(numbers[2:], [count, count + m])
    blocks = [np.zeros((m + 1, int(size), int(size))) for size in sizes]
    for *place, value in entries.reshape(-1, 5):
        matrix, block, i, j = map(int, place)
        blocks[block - 1][matrix, [i - 1, j - 1], [j - 1, i - 1]] = value
    data = {"C": [-block[0] for block in blocks], "A": [block[1:] for block in blocks], "b": b}
    return Program(data, -optima("sdplib")[name])


def errors(program: Program, X: list[np.ndarray]) -> np.ndarray:
    """Return the relative error of the objective, and the largest relative violation."""
    if not all(np.isfinite(x).all() for x in X):
        return np.full(2, np.inf)
    C, A, b = program.data.values()
    value = sum(np.sum(c * x) for c, x in zip(C, X, strict=True))
    terms = np.hstack([(a * x[None]).reshape(len(b), -1) for a, x in zip(A, X, strict=True)])
    sizes = np.maximum(1, np.maximum(np.abs(b), np.abs(terms).sum(axis=1)))
    violations = [np.max(np.abs(terms.sum(axis=1) - b) / sizes)]
    violations += [-np.linalg.eigvalsh(x)[0] / max(1, np.abs(x).max()) for x in X]
    return np.array([abs(value - program.optimum) / max(1, abs(program.optimum)), max(violations)])


def is_solved(program, result):
    """Judge the point itself; only infeasibility is read from the status."""
    if np.isnan(program.optimum):
        return bool(result.status == Status.INFEASIBLE)
    return bool(np.all(errors(program, [np.asarray(block) for block in result.x]) <= LIMITS))

"""The semidefinite programs of `sdplib/SOURCE.md`, and its rule for judging a result."""

import re

import numpy as np

from benchmarks.sets import DATA
from benchmarks.sets.netlib import Program, optima
from jaxopt_lite import Status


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


def is_solved(program, result):
    """Judge the point itself; only infeasibility is read from the status."""
    if np.isnan(program.optimum):
        return bool(result.status == Status.INFEASIBLE)
    C, A, b = program.data.values()
    X = [np.asarray(block) for block in result.x]
    value = sum(np.sum(c * x) for c, x in zip(C, X, strict=True))
    terms = np.hstack([(a * x[None]).reshape(len(b), -1) for a, x in zip(A, X, strict=True)])
    sizes = np.maximum(1, np.maximum(np.abs(b), np.abs(terms).sum(axis=1)))
    violations = [np.max(np.abs(terms.sum(axis=1) - b) / sizes)]
    violations += [-np.linalg.eigvalsh(x)[0] / max(1, np.abs(x).max()) for x in X]
    close = abs(value - program.optimum) <= 1e-4 * max(1, abs(program.optimum))
    return bool(close and max(violations) <= 1e-6)

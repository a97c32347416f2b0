"""The quadratic programs of `maros_meszaros/SOURCE.md`. Its rule is that of Netlib."""

import numpy as np
from scipy.io import loadmat

from benchmarks.sets import DATA
from benchmarks.sets.netlib import Program, is_solved, one_sided, optima

__all__ = ["is_solved", "load", "names"]


def names():
    return list(optima("maros_meszaros"))


def load(name):
    file = loadmat(DATA / "maros_meszaros" / f"{name}.mat")
    q, constant, low, high = (file[key].astype(float).ravel() for key in "qrlu")
    low[low <= -9e19], high[high >= 9e19] = -np.inf, np.inf
    n = q.size
    data = one_sided(file["A"].toarray().astype(float)[:-n], low[:-n], high[:-n])
    data |= {"P": file["P"].toarray().astype(float), "q": q, "lower": low[-n:], "upper": high[-n:]}
    return Program(data, optima("maros_meszaros")[name] - constant.item())

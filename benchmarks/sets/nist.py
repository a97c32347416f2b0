"""NIST's 27 nonlinear regression problems, with their certified values."""

import re
from typing import NamedTuple

import numpy as np

from benchmarks.sets import DATA


def _rational(x, *b):
    half = (len(b) + 1) // 2
    top = sum(c * x**k for k, c in enumerate(b[:half]))
    return top / (1 + sum(c * x ** (k + 1) for k, c in enumerate(b[half:])))


def models(xp):
    """Return the models by name, written with `xp`: NumPy or `jax.numpy`."""
    exp = xp.exp

    def rise(x, a, b):
        return a * (1 - exp(-b * x))

    def chwirut(x, a, b, c):
        return exp(-a * x) / (b + c * x)

    def lanczos(x, *b):
        return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))

    def gauss(x, *b):
        peaks = sum(b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
        return b[0] * exp(-b[1] * x) + peaks

    def enso(x, *b):
        waves = [(12.0, b[1], b[2]), b[3:6], b[6:9]]
        turn = 2 * np.pi * x
        return b[0] + sum(c * xp.cos(turn / t) + s * xp.sin(turn / t) for t, c, s in waves)

    return {
        "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
        "BoxBOD": rise,
        "Chwirut1": chwirut,
        "Chwirut2": chwirut,
        "DanWood": lambda x, a, b: a * x**b,
        "ENSO": enso,
        "Eckerle4": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
        "Gauss1": gauss,
        "Gauss2": gauss,
        "Gauss3": gauss,
        "Hahn1": _rational,
        "Kirby2": _rational,
        "Lanczos1": lanczos,
        "Lanczos2": lanczos,
        "Lanczos3": lanczos,
        "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
        "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
        "MGH17": lambda x, a, b, c, d, e: a + b * exp(-x * d) + c * exp(-x * e),
        "Misra1a": rise,
        "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
        "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
        "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
        "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
        "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
        "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
        "Roszman1": lambda x, a, b, c, d: a - b * x - xp.arctan(c / (x - d)) / np.pi,
        "Thurber": _rational,
    }


NAMES = list(models(np))


class Problem(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray


def load(name):
    lines = (DATA / "nist" / f"{name}.dat").read_text().splitlines()
    rows = [line.split()[2:] for line in lines[:60] if re.match(r"\s*b\d+ =", line)]
    table, data = np.array(rows, float).T, np.loadtxt(lines[60:]).T
    x, y = (data[1:], np.log(data[0])) if name == "Nelson" else (data[1], data[0])
    return Problem(x, y, table[:2], table[2], table[3])


def restated(model, problem, seed):
    """Return a model and its problem with parameters and data in random units, up to 1e8.

    A `seed` of `None` keeps the units.
    """
    reach = 0 if seed is None else 8
    units = 10.0 ** np.random.default_rng(seed).uniform(-reach, reach, len(problem.certified) + 2)
    per_x, per_y, per_p = units[0], units[1], units[2:]

    def scaled(x, *p):
        return per_y * model(
            x / per_x, *(value / unit for value, unit in zip(p, per_p, strict=True))
        )

    x, y, starts, certified, stderr = problem
    return scaled, Problem(x * per_x, y * per_y, starts * per_p, certified * per_p, stderr * per_p)


def digits(found, certified):
    """Return the number of correct digits in the worst entry."""
    return -np.log10(np.maximum(np.max(np.abs(found / certified - 1), axis=-1), 1e-16))

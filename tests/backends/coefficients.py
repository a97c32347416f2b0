"""Derive the polynomials of `backends/maths`. Run this file to write their tables again."""

import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 60

PACKAGE = Path(__file__).parents[2] / "jaxopt_lite" / "backends" / "maths"
GRID = 400


class Fit(NamedTuple):
    """A polynomial p for `target`, of the least degree with |weight (p - target)| <= tolerance.

    The weight turns that into the relative error of the function that p is part of. The tolerance
    is in units of u, half the dtype's epsilon.
    """

    formula: str
    interval: tuple[float, float]
    target: Callable
    weight: Callable
    tolerance: float = 0.3


def in_root(function):
    return lambda z: function(mp.sqrt(z))


def erfc_excess(t):
    a = 3 * (1 + t) / (1 - t)
    return (1 + 2 * a) * mp.exp(a * a) * mp.erfc(a) - 1


def erf_inv_ratio(w):
    x = mp.sqrt(-mp.expm1(-w))
    return mp.erfinv(x) / x


def scaled_bessel(order, a):
    return mp.besseli(order, a) * mp.exp(-a)


def far_bessel(order, variable, interval, argument):
    def target(t):
        return mp.sqrt(argument(t)) * scaled_bessel(order, argument(t))

    return Fit(
        f"sqrt(a) i{order}e(a), in t = {variable}", interval, target, lambda t: 1 / target(t)
    )


MIDDLE = ("(a - 3) / (a + 3)", (-0.5, 0.5), lambda t: 3 * (1 + t) / (1 - t))
TAIL = ("1 / a - 1 / 16", (-0.0625, 0.0487), lambda t: 1 / (t + 0.0625))

ELEMENTARY = {
    "EXP": Fit(
        "(e^r - 1) / r", (-0.3467, 0.3467), lambda r: mp.expm1(r) / r, lambda r: r / mp.exp(r), 1.6
    ),
    "EXP2": Fit("(2^r - 1) / r", (-0.5, 0.5), lambda r: (2**r - 1) / r, lambda r: r / 2**r, 1.6),
    "EXPM1": Fit(
        "(e^r - 1 - r) / r^2",
        (-0.3467, 0.3467),
        lambda r: (mp.expm1(r) - r) / r**2,
        lambda r: r**2 / mp.expm1(r),
    ),
    "SINH": Fit(
        "(sinh x - x) / x^3, in z = x^2",
        (0, 1),
        in_root(lambda x: (mp.sinh(x) - x) / x**3),
        in_root(lambda x: x**3 / mp.sinh(x)),
        0.5,
    ),
    "LOG": Fit(
        "(2 atanh s - 2 s) / s^3, in z = s^2",
        (0, 0.02944),
        in_root(lambda s: 2 * (mp.atanh(s) - s) / s**3),
        lambda z: z / 2,
    ),
    "POW_LOG": Fit(
        "(3 atanh s - 3 s - s^3) / s^5, in z = s^2",
        (0, 0.02944),
        in_root(lambda s: (3 * mp.atanh(s) - 3 * s - s**3) / s**5),
        lambda z: z**2 / 3,
        0.001,  # `pow` multiplies it by up to 710
    ),
    "POW_EXP": Fit(
        "(e^(2r/3) - 1 - 2r/3) / r^2",
        (-0.5201, 0.5201),
        lambda r: (mp.expm1(2 * r / 3) - 2 * r / 3) / r**2,
        lambda r: r**2 / mp.exp(2 * r / 3),
    ),
    "SIN": Fit(
        "(sin r - r) / r^3, in z = r^2",
        (0, 0.618),
        in_root(lambda r: (mp.sin(r) - r) / r**3),
        in_root(lambda r: r**3 / mp.sin(r)),
    ),
    "COS": Fit(
        "(cos r - 1 + r^2 / 2) / r^4, in z = r^2",
        (0, 0.618),
        in_root(lambda r: (mp.cos(r) - 1 + r**2 / 2) / r**4),
        in_root(lambda r: r**4 / mp.cos(r)),
    ),
    "ATAN": Fit(
        "(atan t - t) / t^3, in z = t^2",
        (0, 1),
        in_root(lambda t: (mp.atan(t) - t) / t**3),
        in_root(lambda t: t**3 / mp.atan(t)),
    ),
}
SPECIAL = {
    "ERF": Fit(
        "erf(x) / x - 1, in z = x^2", (0, 1), in_root(lambda x: mp.erf(x) / x - 1), lambda z: 1
    ),
    "ERFC": Fit(
        "(1 + 2a) exp(a^2) erfc(a) - 1, in t = (a - 3) / (a + 3)",
        (-0.715, 0.8),
        erfc_excess,
        lambda t: 1,
        0.15,
    ),
    "ERF_INV": Fit(
        "erf_inv(x) / x - 1, in t = w - 1.5, w = -ln(1 - x^2)",
        (-1.5, 1.5),
        lambda t: erf_inv_ratio(t + 1.5) - 1,
        lambda t: 1,
    ),
    "ERF_INV_TAIL": Fit(
        "erf_inv(x) / x - sqrt(w), in t = 1 / sqrt(w) - 0.375",
        (-0.209, 0.203),
        lambda t: erf_inv_ratio((t + 0.375) ** -2) - 1 / (t + 0.375),
        lambda t: t + 0.375,
    ),
    "DIGAMMA": Fit(
        "y^2 (ln y - 1 / 2y - psi(y)), in z = 1 / y^2",
        (0, 0.1112),
        in_root(lambda u: (-mp.log(u) - u / 2 - mp.digamma(1 / u)) / u**2),
        lambda z: z,
    ),
    "COTANGENT": Fit(
        "(1 / d - pi / tan(pi d)) / d, in z = d^2",
        (0, 0.25),
        in_root(lambda d: (1 / d - mp.pi * mp.cot(mp.pi * d)) / d),
        mp.sqrt,
    ),
    "TRIGAMMA": Fit(
        "y^3 (psi'(y) - 1 / y - 1 / 2y^2), in z = 1 / y^2",
        (0, 0.1112),
        in_root(lambda u: (mp.psi(1, 1 / u) - u - u**2 / 2) / u**3),
        lambda z: z,
    ),
    "COSECANT": Fit(
        "(pi / sin(pi d))^2 - 1 / d^2, in z = d^2",
        (0, 0.25),
        in_root(lambda d: (mp.pi / mp.sinpi(d)) ** 2 - 1 / d**2),
        in_root(lambda d: (mp.sinpi(d) / mp.pi) ** 2),
    ),
    "I0E": Fit(
        "(i0e(a) - 1) / a, in t = a - 0.5",
        (-0.5, 0.5),
        lambda t: (scaled_bessel(0, t + 0.5) - 1) / (t + 0.5),
        lambda t: 2,
    ),
    "I0E_MIDDLE": far_bessel(0, *MIDDLE),
    "I0E_TAIL": far_bessel(0, *TAIL),
    "I1E": Fit(
        "i1e(a) / a, in t = a - 0.5",
        (-0.5, 0.5),
        lambda t: scaled_bessel(1, t + 0.5) / (t + 0.5),
        lambda t: 4,
    ),
    "I1E_MIDDLE": far_bessel(1, *MIDDLE),
    "I1E_TAIL": far_bessel(1, *TAIL),
}
MODULES = {"tables.py": ("elementary", ELEMENTARY), "special_tables.py": ("special", SPECIAL)}


def samples(fit):
    """Return x, the target and the weight at Chebyshev points, which avoid 0 / 0 at the ends."""
    low, high = map(mp.mpf, fit.interval)
    xs = [low + (high - low) * mp.sinpi(mp.mpf(2 * k + 1) / (4 * GRID)) ** 2 for k in range(GRID)]
    return [(x, fit.target(x), abs(fit.weight(x))) for x in xs]


def errors(coefficients, points):
    def value(x):
        total = 0
        for c in reversed(coefficients):
            total = total * x + c
        return total

    return [weight * (value(x) - target) for x, target, weight in points]


def remez(points, terms, tolerance):
    """Return the minimax coefficients, by Remez's exchange, or None if they miss the tolerance."""
    # A little off centre, since a weight may vanish there.
    reference = [int((GRID - 1) * ((k + 0.3) / (terms + 0.8))) for k in range(terms + 1)]
    while True:
        chosen = [points[k] for k in reference]
        rows = [
            [*(x**j for j in range(terms)), (-1) ** k / w] for k, (x, _, w) in enumerate(chosen)
        ]
        *coefficients, level = mp.lu_solve(rows, [target for _, target, _ in chosen])
        if abs(level) > tolerance:  # a lower bound, by de la Vallee Poussin's theorem
            return None
        error = errors(coefficients, points)
        if max(map(abs, error)) < 1.001 * abs(level):
            return coefficients
        reference = peaks(error, abs(level), terms + 1)


def peaks(error, level, count):
    """Return where the error peaks above `level` with alternating signs, the highest among them."""
    found = []
    for k, e in enumerate(error):
        if abs(e) < 0.999 * level:
            continue
        if not found or e * error[found[-1]] < 0:
            found.append(k)
        elif abs(e) > abs(error[found[-1]]):
            found[-1] = k
    while len(found) > count:
        found.pop(0 if abs(error[found[0]]) < abs(error[found[-1]]) else -1)
    return found


def derive(points, tolerance, dtype):
    """Return the coefficients as a dtype rounds them, and the error in u that they then have."""
    u, terms = float(np.finfo(dtype).eps) / 2, 2
    while (exact := remez(points, terms, tolerance * u)) is None:
        terms += 1
    rounded = [dtype(float(c)) for c in exact]
    return rounded, float(max(map(abs, errors(list(map(float, rounded)), points)))) / u


def table_text(name, fit):
    points = samples(fit)
    tables = [derive(points, fit.tolerance, dtype) for dtype in (np.float32, np.float64)]
    lines = [
        f"# {fit.formula}, on {list(fit.interval)}. "
        f"Error {tables[0][1]:.2g} u, {tables[1][1]:.2g} u.",
        f"{name} = Polynomial(",
    ]
    for coefficients, _ in tables:
        text = f"({', '.join(map(str, coefficients))}),"
        lines += textwrap.wrap(
            text, 100, initial_indent=" " * 4, subsequent_indent=" " * 5, break_on_hyphens=False
        )
    return "\n".join([*lines, ")"])


def module_text(kind, fits):
    head = f'''"""Minimax polynomials for the {kind} functions, by `tests/backends/coefficients.py`.

The errors are those left in the function that a polynomial is part of, in exact arithmetic. They
are relative, in units of u = 2^-24 for float32 and u = 2^-53 for float64.
"""

from jaxopt_lite.backends.maths.polynomial import Polynomial

# fmt: off
'''
    return head + "\n\n".join(table_text(name, fit) for name, fit in fits.items()) + "\n"


if __name__ == "__main__":
    for file, contents in MODULES.items():
        (PACKAGE / file).write_text(module_text(*contents))

"""The systems of equations of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), as in MINPACK."""

import jax.numpy as jnp
import numpy as np

SOLVED = 1e-7
"""The residual norm below which a system counts as solved."""


def rosenbrock(x):
    return jnp.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def powell_singular(x):
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x):
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def wood(x):
    a, b, c, d = x
    left, right = b - a**2, d - c**2
    return jnp.stack(
        [
            -200 * a * left - (1 - a),
            200 * left + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * right - (1 - c),
            180 * right + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x):
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x):
    """Half the gradient of Watson's sum of squares."""
    degrees, t = np.arange(x.size)[None, :], np.arange(1, 30)[:, None] / 29
    powers = jnp.asarray(t**degrees, x.dtype)
    slopes = jnp.asarray(degrees * t ** (degrees - 1.0), x.dtype)
    value, last = powers @ x, x[1] - x[0] ** 2 - 1
    gradient = (slopes @ x - value**2 - 1) @ (slopes - 2 * value[:, None] * powers)
    return gradient.at[0].add(x[0] * (1 - 2 * last)).at[1].add(last)


def chebyquad(x):
    y = 2 * x - 1
    before, now, rows = jnp.ones_like(y), y, []
    for degree in range(1, x.size + 1):
        rows.append(now.mean() + (1 / (degree**2 - 1) if degree % 2 == 0 else 0))
        before, now = now, 2 * y * now - before
    return jnp.stack(rows)


def brown_almost_linear(x):
    return jnp.append(x[:-1] + x.sum() - (x.size + 1), x.prod() - 1)


def _grid(n):
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x):
    padded, t = jnp.pad(x, 1), jnp.asarray(_grid(x.size), x.dtype)
    return 2 * x - padded[:-2] - padded[2:] + (x + t + 1) ** 3 / (2 * (x.size + 1) ** 2)


def integral_equation(x):
    t = jnp.asarray(_grid(x.size), x.dtype)
    kernel = jnp.minimum(t[:, None], t[None, :]) * (1 - jnp.maximum(t[:, None], t[None, :]))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (x.size + 1))


def trigonometric(x):
    index = jnp.arange(1, x.size + 1, dtype=x.dtype)
    return x.size - jnp.cos(x).sum() + index * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x):
    index = jnp.arange(1, x.size + 1, dtype=x.dtype)
    total = index @ (x - 1)
    return x - 1 + index * total * (1 + 2 * total**2)


def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x):
    band = np.tri(x.size, k=1) - np.tri(x.size, k=-6) - np.eye(x.size)
    return x * (2 + 5 * x**2) + 1 - jnp.asarray(band, x.dtype) @ (x * (1 + x))


# Each with its standard start, and how many of 1, 10 and 100 times that are tried.
_SYSTEMS = [
    (rosenbrock, [-1.2, 1], 3),
    (powell_singular, [3, -1, 0, 1], 3),
    (powell_badly_scaled, [0, 1], 2),
    (wood, [-3, -1, -3, -1], 3),
    (helical_valley, [-1, 0, 0], 3),
    (watson, np.zeros(6), 2),
    (watson, np.zeros(9), 2),
    *((chebyquad, _grid(n), count) for n, count in [(5, 3), (6, 3), (7, 3), (8, 1), (9, 1)]),
    *((brown_almost_linear, np.full(n, 0.5), count) for n, count in [(10, 3), (30, 1), (40, 1)]),
    (boundary_value, _grid(10) * (_grid(10) - 1), 3),
    *((integral_equation, _grid(n) * (_grid(n) - 1), 3) for n in (1, 10)),
    (trigonometric, np.full(10, 0.1), 3),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10, 3),
    (broyden_tridiagonal, -np.ones(10), 3),
    (broyden_banded, -np.ones(10), 3),
]


def cases():
    """Yield a name, a function and a start, 55 times. Chebyquad in 8 variables has no root."""
    for fun, start, count in _SYSTEMS:
        start = np.asarray(start, float)
        for factor in (1, 10, 100)[:count]:
            far = factor * start if start.any() or factor == 1 else np.full_like(start, factor)
            yield f"{fun.__name__}({start.size}) x{factor}", fun, far

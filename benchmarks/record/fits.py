"""Copies of the NIST problems and of the dose-response curves."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxopt_lite as jl
from benchmarks.record.copies import Change, Copy, magnitude
from benchmarks.record.outcome import Outcome, outcome
from benchmarks.sets import nist
from benchmarks.sets.dose_response import REFERENCE

BLOCK = 732
"""The curves in one batch. It divides their number, so that all batches share a compilation."""
WORSE = 0.01
"""A cost counts as worse than another if it is higher by this fraction."""
DIGITS = {"float32": 2, "float64": 4}
PATIENT = {"ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-15, "max_nfev": 3000}
"""At its defaults SciPy gives up in the same curved valleys as the solver that it judges."""


class Curve(NamedTuple):
    """A fit in its own coordinates, in NumPy and float64, with the best parameters known."""

    model: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    reference: np.ndarray
    bounds: tuple[Any, Any] = (-np.inf, np.inf)

    def residuals(self, p: np.ndarray) -> np.ndarray:
        return (self.model(self.x, *p) - self.y)[~np.isnan(self.y)]

    def cost(self, p: np.ndarray) -> float:
        return float(np.sum(self.residuals(p) ** 2) / 2)

    def rounding_cost(self, copy: Copy, parameters: Change, data: Change) -> float:
        """Return the cost that rounding the copy's parameters and data can add at the optimum."""
        best = self.residuals(self.reference)
        steps = np.diag(copy.rounding(self.reference, parameters))
        noise = sum(np.abs(self.residuals(self.reference + step) - best) for step in steps)
        return float(np.sum((noise + copy.rounding(self.y[~np.isnan(self.y)], data)) ** 2) / 2)

    def is_improvable(self, p: np.ndarray, allowance: float) -> bool:
        """Say whether SciPy finds a lower cost from `p`. At another local minimum it does not."""
        if not np.isfinite(self.cost(p)):
            return True
        size = magnitude(p)  # SciPy's complex step is absolute for parameters below 1
        lower, upper = (bound / size for bound in self.bounds)
        start = np.clip(p / size, lower, upper)
        try:
            polished = least_squares(
                lambda u: self.residuals(u * size), start, "cs", (lower, upper), **PATIENT
            )
        except ValueError:  # the derivative overflows, which is no evidence against the point
            return False
        return bool(self.cost(p) > (1 + WORSE) * polished.cost + allowance)


def _fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any,
    changes: tuple[Change, Change],
    **options: Any,
) -> Any:
    parameters, data = changes

    def restated(x: jax.Array, *z: jax.Array) -> jax.Array:
        return data.apply(model(x, *parameters.undo(jnp.stack(z))))

    return jl.curve_fit(restated, x, y, p0, **options)


def nist_names() -> list[str]:
    return nist.NAMES


def solve_nist(name: str, copy: Copy, method: str | None) -> Iterator[Outcome]:
    problem, model = nist.load(name), nist.models(jnp)[name]
    curve = Curve(nist.models(np)[name], problem.x, problem.y, problem.certified)
    parameters, data = changes = copy.change(problem.certified), copy.change(abs(problem.y).max())
    allowance = curve.rounding_cost(copy, parameters, data)
    # The cost recognises the optimum where the terms of a model have changed places.
    enough = (1 + copy.precision.tolerance) * curve.cost(problem.certified) + allowance
    for number, start in enumerate(problem.starts, 1):
        given = problem.x, data.apply(problem.y), parameters.apply(copy.start(start)), changes
        with copy.solving():
            result = _fit(model, *copy.cast(given), method=method)
        found = parameters.undo(np.asarray(result.x, float))
        digits = nist.digits(found, problem.certified)
        solved = digits >= DIGITS[copy.dtype.name] or curve.cost(found) <= enough
        false = result.success and not solved and curve.is_improvable(found, allowance)
        yield outcome(f"start {number}", result, 10.0**-digits, solved, false)


def dose_response_names() -> list[str]:
    count = len(REFERENCE.load()[1])
    return [f"{first}-{min(first + BLOCK, count) - 1}" for first in range(0, count, BLOCK)]


@lru_cache(maxsize=1)
def _block(name: str) -> tuple[range, np.ndarray, np.ndarray, np.ndarray]:
    first, last = map(int, name.split("-"))
    x, ys = REFERENCE.load()
    ys = ys[first : last + 1]
    return range(first, last + 1), x, ys, REFERENCE.scipy_fits(x, ys)


@partial(jax.jit, static_argnames="method")
def _fit_block(
    x: Any, ys: Any, p0: Any, lower: Any, upper: Any, changes: Any, method: str | None
) -> Any:
    options = {"lower": lower, "upper": upper, "nan_policy": "omit", "method": method}
    return jax.vmap(lambda y: _fit(REFERENCE.model, x, y, p0, changes, **options))(ys)


def solve_dose_response(name: str, copy: Copy, method: str | None) -> Iterator[Outcome]:
    numbers, x, ys, references = _block(name)
    bounds = REFERENCE.lower, REFERENCE.upper
    parameters, data = changes = copy.change(REFERENCE.p0), copy.change(1.0)
    points = map(parameters.apply, (copy.start(REFERENCE.p0, *bounds), *bounds))
    with copy.solving():
        given = copy.cast((x, data.apply(ys), *points, changes))
        results = jax.device_get(_fit_block(*given, method=method))
    for k, number in enumerate(numbers):
        result, curve = results[k], Curve(REFERENCE.model, x, ys[k], references[k], bounds)
        found = parameters.undo(np.asarray(result.x, float))
        allowance = curve.rounding_cost(copy, parameters, data)
        excess = curve.cost(found) / (curve.cost(curve.reference) + allowance) - 1
        solved = excess <= WORSE
        false = result.success and not solved and curve.is_improvable(found, allowance)
        yield outcome(f"curve {number}", result, excess, solved, false)

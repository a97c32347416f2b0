"""Copies of the CUTEst problems."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import jax
import numpy as np

import jaxopt_lite as jl
from benchmarks.record.copies import Change, Copy
from benchmarks.record.outcome import Outcome, outcome
from benchmarks.sets import cutest


def names(*classes: str) -> list[str]:
    return [row["name"] for row in cutest.rows(*classes)]


@lru_cache(maxsize=1)
def _load(name: str, x64: bool) -> tuple[cutest.Problem, cutest.Problem, dict[str, str]]:
    """Return the problem for the judge, the one for the solver, and its row of the table."""
    rows = cutest.rows("unconstrained", "bounded", "constrained")
    row = next(row for row in rows if row["name"] == name)
    problem = cutest.load(row)
    with jax.enable_x64(x64):
        return problem, cutest.load(row), row


def solve(name: str, copy: Copy, method: str | None) -> Iterator[Outcome]:
    problem, posed, row = _load(name, copy.dtype == np.float64)
    variables = copy.change(problem.x0)
    changes = {
        "x": variables,
        "fun": copy.change(max(1, abs(problem.reference))),
        "eq": Change(copy.scales(int(row["n_eq"])), 0.0),
        "leq": Change(copy.scales(int(row["n_ineq"])), 0.0),
    }

    def restated(part: str) -> Callable[..., jax.Array] | None:
        function = getattr(posed, part)

        def evaluate(z: jax.Array, changes: dict[str, Any]) -> jax.Array:
            return changes[part].apply(function(changes["x"].undo(z)))

        return evaluate if function else None

    box = problem.lower, problem.upper
    x0, lower, upper = copy.cast([variables.apply(x) for x in (copy.start(problem.x0, *box), *box)])
    options = {"lower": lower, "upper": upper, "eq": restated("eq"), "leq": restated("leq")}
    with copy.solving():
        result = jl.minimize(restated("fun"), x0, (copy.cast(changes),), method=method, **options)
    x = variables.undo(np.asarray(result.x, float))
    verdict = cutest.judge(
        problem, x, result.success, copy.precision.tolerance, copy.rounding(x, variables)
    )
    yield outcome("", result, verdict.error, verdict.solved, verdict.false_success)

"""A sample of the CUTEst problems, against SciPy on the same budget of evaluations."""

from functools import cache

import pytest

from benchmarks.derivative_free import fewer_evaluations, problems, run
from tests.data import needs

pytestmark = [pytest.mark.slow, pytest.mark.optimized, needs("cutest")]
BUDGET = 1000


@cache
def runs(method):
    """Solve all the unconstrained problems of 4 or 5 variables."""
    chosen = [p for n in (4, 5) for p in problems("unconstrained", n)]
    return [run(method, "unconstrained", problem, BUDGET) for problem in chosen]


@pytest.mark.parametrize("method", ["nelder-mead", "powell"])
def test_solves_as_many_as_scipy(method):
    ours, theirs = runs(method), runs(f"scipy-{method}-tight")
    assert sum(r.solved for r in ours) >= sum(r.solved for r in theirs)


@pytest.mark.parametrize("method", ["nelder-mead", "powell", "newuoa"])
def test_claims_no_false_success(method):
    """Among these is a fit whose valley ends in a staircase of rounding errors."""
    assert not any(r.false_success for r in runs(method))
    assert any(r.success and r.solved for r in runs(method))


def test_newuoa_needs_fewer_evaluations_than_nelder_mead_on_most():
    assert fewer_evaluations(runs("newuoa"), runs("nelder-mead")) > len(runs("newuoa")) / 2

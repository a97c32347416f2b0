"""How the contract suite poses a problem to a method of any family.

Each module of `tests/contract/families` has a list `FAMILIES`. Every registered method must be
claimed by one of them, so a new method joins the suite by being registered.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

import jaxopt_lite  # noqa: F401  (registers the methods)
from jaxopt_lite.core.registry import METHODS


@dataclass(frozen=True)
class Family:
    """A small nonlinear problem with data `theta`, a vector that `solve` closes over.

    Attributes:
        entry: The entry point.
        solve: `solve(method, theta, **options)` gives a result whose `x` is one array of
            `theta`'s dtype. It passes `options` on to the entry point. The solution moves with
            `theta`, takes more than one iteration, and does not exist if `theta` is NaN.
            Outside the user's functions `theta` enters linearly, so that a NaN lane's zero
            gradient stays zero on its way back.
        sample: `sample(rng)` draws a `theta` in NumPy.
        exact: `exact(theta)` is the solution in float64, found without this library. It is
            accurate enough to be differenced twice.
        claims: Which method names the problem suits.
        accuracy: The error of `x` to allow, by dtype. Derivatives are allowed ten times that.
        variants: Settings objects, by label, that take another path and join the suite too.
    """

    entry: str
    solve: Callable
    sample: Callable
    exact: Callable
    claims: Callable = lambda name: True
    accuracy: dict = field(default_factory=lambda: {"float32": 2e-3, "float64": 1e-6})
    variants: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Case:
    """A method with a problem for it."""

    family: Family
    label: str
    method: object

    @property
    def name(self):
        return f"{self.family.entry}:{self.label}"

    def solve(self, theta, **options):
        return self.family.solve(self.method, theta, **options)

    def thetas(self, count, dtype, seed=0):
        rng = np.random.default_rng(seed)
        return np.stack([self.family.sample(rng) for _ in range(count)]).astype(dtype)

    def exact(self, theta):
        return np.asarray(self.family.exact(np.asarray(theta, np.float64)))

    def accuracy(self, dtype):
        return self.family.accuracy[np.dtype(dtype).name]

    def require(self, check):
        """Skip a check from which the registry exempts the method."""
        if reason := self.method.exempt.get(check):
            pytest.skip(reason)


CHECKS = {"derivatives", "second_derivatives", "unroll", "history", "iteration_limit", "callbacks"}
"""What a method's `exempt` may name."""


def all_cases():
    """Pair every registered method, and every variant, with the families that claim it."""
    cases = []
    for module in pkgutil.iter_modules([str(Path(__file__).parent / "families")]):
        for family in importlib.import_module(f"tests.contract.families.{module.name}").FAMILIES:
            named = {n: m() for n, m in METHODS[family.entry].items() if family.claims(n)}
            cases += [Case(family, *item) for item in (named | family.variants).items()]
    return cases

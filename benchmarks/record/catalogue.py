"""The sets that can be recorded."""

from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import NamedTuple

from benchmarks.record import equations, fits, minimization, programs
from benchmarks.record.copies import KINDS, Copy
from benchmarks.record.outcome import Outcome
from benchmarks.sets import cutest, dose_response, maros_meszaros, mgh, miplib, netlib, nist, sdplib


class ProblemSet(NamedTuple):
    """A public set.

    Attributes:
        names: Lists its problems.
        solve: Takes a problem's name, a copy and a method, and judges each case.
        sources: The modules that state and judge it. A change to one starts a new record.
        folder: Where its data lie, if it has any.
        kinds: The kinds of copy that it has.
    """

    names: Callable[[], list[str]]
    solve: Callable[[str, Copy, str | None], Iterator[Outcome]]
    sources: tuple[ModuleType, ...]
    folder: str | None
    kinds: tuple[str, ...] = KINDS


def _cutest(*classes: str) -> ProblemSet:
    names = partial(minimization.names, *classes)
    return ProblemSet(names, minimization.solve, (minimization, cutest), "cutest")


def _programs(reader: ModuleType, solve: Callable[..., Iterator[Outcome]]) -> ProblemSet:
    folder = reader.__name__.rpartition(".")[2]
    without_start = tuple(kind for kind in KINDS if kind != "restarted")
    return ProblemSet(reader.names, solve, (programs, netlib, reader), folder, without_start)


SETS = {
    "nist": ProblemSet(fits.nist_names, fits.solve_nist, (fits, nist), "nist"),
    "dose_response": ProblemSet(
        fits.dose_response_names, fits.solve_dose_response, (fits, dose_response), "dose_response"
    ),
    "cutest_smooth": _cutest("unconstrained", "bounded"),
    "cutest_constrained": _cutest("constrained"),
    "mgh": ProblemSet(equations.names, equations.solve, (equations, mgh), None),
    "netlib": _programs(netlib, partial(programs.solve, netlib, "linprog")),
    "maros_meszaros": _programs(
        maros_meszaros, partial(programs.solve, maros_meszaros, "quadprog")
    ),
    "sdplib": _programs(sdplib, programs.solve_semidefinite),
    "miplib": _programs(miplib, partial(programs.solve, miplib, "milp")),
}

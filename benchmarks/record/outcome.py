"""What is recorded of a solve."""

from typing import Any, NamedTuple

import jaxopt_lite as jl

UNFINISHED = ("ERROR", "CRASH", "TIMEOUT")
"""In place of a status, where the library returned no result."""


class Job(NamedTuple):
    """One copy of one problem."""

    problem: str
    kind: str
    seed: int


class Outcome(NamedTuple):
    """One solve. A job has several `case`s if its problem has several starts or curves."""

    case: str
    status: str
    evaluations: int = 0
    error: float = float("nan")
    solved: bool = False
    false_success: bool = False
    note: str = ""


def outcome(case: str, result: Any, error: Any, solved: Any, false_success: Any) -> Outcome:
    status = jl.Status(int(result.status)).name
    return Outcome(case, status, int(result.nfev), float(error), bool(solved), bool(false_success))

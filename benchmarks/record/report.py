"""The counts of one record, or of two side by side with the cases that changed."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from benchmarks.record.outcome import UNFINISHED, Job, Outcome

EVALUATION_RATIO = 2
"""A solved case is listed as changed if its evaluations grew or fell by more than this factor."""

COUNTS: dict[str, Callable[[Outcome], bool]] = {
    "solved": lambda each: each.solved,
    "`success`": lambda each: each.status == "CONVERGED",
    "false successes": lambda each: each.false_success,
    "no result": lambda each: each.status in UNFINISHED,
}


class Case(NamedTuple):
    """One solve, with its outcome in each record."""

    job: Job
    name: str
    outcomes: tuple[Outcome, ...]


def align(jobs: list[Job], records: list[dict[Job, list[Outcome]]]) -> list[Case]:
    """Return the cases of the jobs that all the records hold."""
    cases = []
    for job in (job for job in jobs if all(job in record for record in records)):
        by_name = [{each.case: each for each in record[job]} for record in records]
        # A job without a result has one nameless outcome, which stands for all its cases.
        for name in max(by_name, key=lambda outcomes: "" not in outcomes):
            outcomes = tuple(each[name] if name in each else each[""] for each in by_name)
            cases.append(Case(job, name, outcomes))
    return cases


def table(groups: dict[tuple[str, str], list[Case]]) -> Iterator[str]:
    """Yield a row for each set, dtype and kind of copy."""
    header = ["set", "dtype", "copy", "cases", *COUNTS, "evaluations"]
    yield _row(header)
    yield _row(["---"] * len(header))
    for group, cases in groups.items():
        for kind in dict.fromkeys(case.job.kind for case in cases):
            rows = [case.outcomes for case in cases if case.job.kind == kind]
            records = list(zip(*rows, strict=True))
            totals = [[sum(map(holds, record)) for record in records] for holds in COUNTS.values()]
            # Giving up early must not look like a saving.
            shared = [row for row in rows if all(each.solved for each in row)]
            totals.append([sum(row[k].evaluations for row in shared) for k in range(len(records))])
            cells = (" -> ".join(f"{n:,}" for n in dict.fromkeys(total)) for total in totals)
            yield _row([*group, kind, f"{len(rows):,}", *cells])


def listing(groups: dict[tuple[str, str], list[Case]], limit: int) -> Iterator[str]:
    """Yield the cases that changed or, of one record, that failed: the worst first."""
    for group, cases in groups.items():
        by_heading: dict[str, list[Case]] = {heading: [] for heading in _HEADINGS}
        for case in cases:
            if heading := _heading(*case.outcomes):
                by_heading[heading].append(case)
        for heading, found in by_heading.items():
            if found:
                yield f"\n{' '.join(group)}, {heading}: {len(found):,}"
            for (problem, kind, seed), name, outcomes in found[:limit]:
                label = ", ".join(filter(None, (problem, name, f"{kind} {seed}" if seed else kind)))
                yield f"- {label}: {' -> '.join(map(_described, outcomes))}"
            if len(found) > limit:
                yield f"- and {len(found) - limit:,} more: raise --list"


_HEADINGS = ("false success", "not solved", "worse", "better", "other status", "other evaluations")


def _heading(first: Outcome, second: Outcome | None = None) -> str | None:
    if second is None:
        return "false success" if first.false_success else None if first.solved else "not solved"
    if _rank(second) != _rank(first):
        return "worse" if _rank(second) < _rank(first) else "better"
    if second.status != first.status:
        return "other status"
    fewer, more = sorted((first.evaluations, second.evaluations))
    return "other evaluations" if first.solved and more > EVALUATION_RATIO * fewer else None


def _rank(outcome: Outcome) -> tuple[bool, ...]:
    is_claimed = outcome.solved and outcome.status == "CONVERGED"
    return not outcome.false_success, outcome.solved, is_claimed, outcome.status not in UNFINISHED


def _described(outcome: Outcome) -> str:
    if outcome.status in UNFINISHED:
        return f"{outcome.status} ({' '.join(outcome.note.split())})"
    verdict = "FALSE" if outcome.false_success else "solved" if outcome.solved else "not solved"
    return f"{outcome.status} ({verdict}, error {outcome.error:.1e}, nfev {outcome.evaluations:,})"


def _row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"

"""Record how a commit does on the public sets and on their perturbed copies, or compare two.

Only what is not yet on record is run, so the same command resumes a run that was stopped.
"""

import argparse
import sys
from itertools import product
from pathlib import Path

from benchmarks.record import report, store
from benchmarks.record.catalogue import SETS
from benchmarks.record.copies import KINDS, PRECISIONS
from benchmarks.record.outcome import Job
from benchmarks.record.runner import ROOT, fill
from benchmarks.record.snapshot import WORKING_TREE, snapshot
from benchmarks.sets import DATA


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.record", description=__doc__)
    add = parser.add_argument
    add("revision", nargs="?", default=WORKING_TREE, help="a commit, or . for the working tree")
    add("other", nargs="?", help="a later one, to compare with it")
    add("--sets", nargs="+", choices=SETS, default=list(SETS))
    add("--problems", nargs="+", metavar="NAME", help="by default, all those of the sets")
    add("--method", help="by default, the one that the library picks")
    add("--dtypes", nargs="+", choices=PRECISIONS, default=list(PRECISIONS))
    add("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    add("--copies", type=_positive, default=3, help="of each kind (%(default)s)")
    add("--timeout", type=_positive, default=300, help="seconds for one copy (%(default)s)")
    add("--retry", action="store_true", help="run again what raised, crashed or timed out")
    add("--no-run", action="store_true", help="report only what is on record")
    add("--list", type=_positive, default=10, help="cases under each heading (%(default)s)")
    add("--folder", type=Path, default=ROOT / ".records", help="where the records are kept")
    return parser


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def _chosen_jobs(options: argparse.Namespace) -> dict[str, list[Job]]:
    """Return each set's jobs, with the copies of a problem together: they share a compilation."""
    jobs, known = {}, []
    for name in options.sets:
        chosen = SETS[name]
        if chosen.folder and not (DATA / chosen.folder).is_dir():
            raise ValueError(
                f"the set {name} needs {DATA / chosen.folder}: set JAXOPT_LITE_DATA, or choose "
                "other --sets."
            )
        known += (problems := chosen.names())
        jobs[name] = [
            Job(problem, kind, seed)
            for problem, kind in product(problems, chosen.kinds)
            if problem in (options.problems or problems) and kind in options.kinds
            for seed in ([0] if kind == "original" else range(1, options.copies + 1))
        ]
    if unknown := [problem for problem in options.problems or () if problem not in known]:
        raise ValueError(f"--problems: no {' '.join(unknown)}. The sets have {' '.join(known)}.")
    if not any(jobs.values()):
        raise ValueError("--kinds: these problems have no start to move. Choose another kind.")
    return {name: chosen for name, chosen in jobs.items() if chosen}


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    revisions = list(filter(None, (options.revision, options.other)))
    try:
        chosen = _chosen_jobs(options)
        libraries = [snapshot(revision, ROOT, options.folder.resolve()) for revision in revisions]
    except ValueError as error:
        parser.error(str(error))
    groups, missing = {}, 0
    for (name, jobs), dtype in product(chosen.items(), options.dtypes):
        records = [store.Record(library, name, dtype, options.method) for library in libraries]
        for record in () if options.no_run else records:
            fill(record, jobs, options.timeout, options.retry)
        cases = report.align(jobs, [store.read(record.path()) for record in records])
        groups[name, dtype] = cases
        missing += len(jobs) - len({case.job for case in cases})
    titles = (f"{r} ({library.name})" for r, library in zip(revisions, libraries, strict=True))
    print(" -> ".join(titles), "", *report.table(groups), sep="\n")
    for line in report.listing(groups, options.list):
        print(line)
    if missing:
        print(f"\nLeft out, as not on record: {missing:,} copies. Drop --no-run to run them.")


if __name__ == "__main__":
    try:
        main()
    except ChildProcessError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes.")

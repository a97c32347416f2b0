"""Filling a record, with a new worker whenever the last has ended."""

import json
import os
import signal
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from benchmarks.record import store, worker
from benchmarks.record.outcome import UNFINISHED, Job, Outcome

ROOT = Path(__file__).resolve().parents[2]


def fill(record: store.Record, jobs: list[Job], timeout: int, retry: bool = False) -> None:
    """Run the jobs that the record lacks; with `retry`, also those that gave no result."""
    path = record.path()
    done = {
        job
        for job, outcomes in store.read(path).items()
        if not (retry and outcomes[0].status in UNFINISHED)
    }
    while pending := [job for job in jobs if job not in done]:
        for job, outcomes in _run_worker(record, pending, timeout):
            store.append(path, job, outcomes)
            done.add(job)
            statuses = Counter(each.status for each in outcomes)
            counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
            print(record.set, record.dtype, *job, counts, outcomes[0].note, file=sys.stderr)


def _run_worker(
    record: store.Record, jobs: list[Job], timeout: int
) -> Iterator[tuple[Job, list[Outcome]]]:
    """Yield the outcomes of the first jobs, and lastly of the one that killed the worker."""
    # -P keeps the current directory, and the library in it, from coming before the snapshot.
    command = [sys.executable, "-P", "-m", worker.__name__]
    paths = filter(None, (str(record.library), str(ROOT), os.environ.get("PYTHONPATH")))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    pipe, remaining = subprocess.PIPE, list(jobs)
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True) as process:
        assert process.stdin
        assert process.stdout
        try:
            with suppress(BrokenPipeError), process.stdin:  # reported below
                json.dump([record, jobs, timeout], process.stdin, default=str)
            if process.stdout.readline() != worker.READY:
                raise ChildProcessError(
                    f"the library in {record.library} does not start: see above."
                )
            for line in process.stdout:
                if line.endswith("\n"):
                    yield remaining.pop(0), store.decode(line)[1]
            code = process.wait()
        finally:
            process.kill()
    if code == -signal.SIGALRM and remaining:
        yield remaining[0], [Outcome("", "TIMEOUT", note=f"over {timeout} s")]
    elif remaining and (code or len(remaining) == len(jobs)):
        yield remaining[0], [Outcome("", "CRASH", note=f"exit code {code}")]

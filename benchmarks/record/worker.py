"""The process that solves. It reads a request from its input, and writes a line for each job."""

import json
import os
import signal
import sys
import warnings
from pathlib import Path

import jax

import jaxopt_lite as jl
from benchmarks.record import store
from benchmarks.record.catalogue import SETS
from benchmarks.record.copies import Copy
from benchmarks.record.outcome import Job, Outcome

READY = "ready\n"
MAX_MAPS = 25_000
"""Linux allows a process 65,530 memory maps, and each compiled kernel takes several."""


def solve(record: store.Record, job: Job) -> list[Outcome]:
    try:
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
            return list(
                SETS[record.set].solve(job.problem, Copy(*job, record.dtype), record.method)
            )
    except Exception as error:
        return [Outcome("", "ERROR", note=f"{type(error).__name__}: {error}"[:300])]


def _is_nearly_full() -> bool:
    maps = Path("/proc/self/maps")
    return maps.exists() and maps.read_bytes().count(b"\n") > MAX_MAPS


def main() -> None:
    (library, *settings), jobs, timeout = json.load(sys.stdin)
    record = store.Record(Path(library), *settings)
    if not Path(jl.__file__).is_relative_to(library):
        sys.exit(f"Imported {jl.__file__} in place of the snapshot in {library}.")
    # Whatever a solver prints goes to the error stream, and so cannot spoil a line.
    with os.fdopen(os.dup(1), "w", buffering=1) as replies:
        os.dup2(2, 1)
        replies.write(READY)
        for job in map(Job._make, jobs):
            signal.alarm(timeout)  # left unhandled, it ends even a loop in compiled code
            outcomes = solve(record, job)
            signal.alarm(0)
            replies.write(store.encode(job, outcomes) + "\n")
            if _is_nearly_full():
                return


if __name__ == "__main__":
    main()

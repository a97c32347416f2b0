"""Records on disk: a line of JSON for each finished job."""

import ast
import hashlib
import inspect
import json
import os
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.record import copies, outcome
from benchmarks.record.catalogue import SETS
from benchmarks.record.outcome import Job, Outcome


class Record(NamedTuple):
    """The outcomes of one snapshot of the library on one set."""

    library: Path
    set: str
    dtype: str
    method: str | None

    def path(self) -> Path:
        """Name the file for all that decides an outcome, so that a stale one is never read."""
        modules = (copies, outcome, *SETS[self.set].sources)
        code = [ast.dump(ast.parse(inspect.getsource(module))) for module in modules]
        settings = [os.environ.get(name) for name in ("XLA_FLAGS", "JAXOPT_LITE_BACKEND")]
        key = repr((code, settings, jax.__version__, jax.default_backend(), self.method))
        digest = hashlib.sha256(key.encode()).hexdigest()[:8]
        return self.library / f"{self.set}-{self.dtype}-{digest}.jsonl"


def encode(job: Job, outcomes: list[Outcome]) -> str:
    return json.dumps(job._asdict() | {"outcomes": [each._asdict() for each in outcomes]})


def decode(line: str) -> tuple[Job, list[Outcome]]:
    fields = json.loads(line)
    outcomes = [Outcome(**each) for each in fields.pop("outcomes")]
    return Job(**fields), outcomes


def read(path: Path) -> dict[Job, list[Outcome]]:
    """Return the latest outcomes of each job."""
    finished = {}
    for line in path.read_text().splitlines() if path.exists() else ():
        try:
            job, outcomes = decode(line)
        except json.JSONDecodeError:  # a run was killed while it wrote
            continue
        finished[job] = outcomes
    return finished


def append(path: Path, job: Job, outcomes: list[Outcome]) -> None:
    with path.open("ab+") as file:
        file.seek(max(file.tell() - 1, 0))
        is_torn = file.read(1) not in (b"", b"\n")
        file.write(b"\n" * is_torn + encode(job, outcomes).encode() + b"\n")

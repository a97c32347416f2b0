"""A frozen copy of the library, as of a commit or as it is in the working tree."""

import hashlib
import io
import subprocess
import tempfile
import zipfile
from pathlib import Path

PACKAGE = "jaxopt_lite"
WORKING_TREE = "."


def snapshot(revision: str, repository: Path, folder: Path) -> Path:
    """Return a directory in `folder` that holds the package, and is named for its contents.

    So an edit during a run does not reach the run, an edit after it starts a new record, and the
    record of a working tree serves the commit that is made of it.
    """
    files = _working_files(repository) if revision == WORKING_TREE else _files(revision, repository)
    target = folder / hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:12]
    if not target.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch, "draft")
            for name, content in files.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                (draft / name).write_bytes(content)
            try:
                draft.rename(target)
            except OSError:
                if not target.exists():  # else a run beside this one was first
                    raise
    return target


def _working_files(repository: Path) -> dict[str, bytes]:
    paths = (p for p in (repository / PACKAGE).rglob("*") if "__pycache__" not in p.parts)
    return {p.relative_to(repository).as_posix(): p.read_bytes() for p in paths if p.is_file()}


def _files(revision: str, repository: Path) -> dict[str, bytes]:
    command = ["git", "archive", "--format=zip", revision, PACKAGE]
    git = subprocess.run(command, cwd=repository, capture_output=True)
    if git.returncode:
        raise ValueError(
            f"git finds no {PACKAGE} at the revision {revision!r} ({git.stderr.decode().strip()}): "
            f"name a commit, or {WORKING_TREE!r} for the working tree."
        )
    with zipfile.ZipFile(io.BytesIO(git.stdout)) as archive:
        return {name: archive.read(name) for name in archive.namelist() if not name.endswith("/")}

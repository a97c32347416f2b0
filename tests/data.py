"""What tests read from outside the repository: public test sets, and a record of the release."""

import os
from pathlib import Path

import pytest

from benchmarks.sets import DATA

RELEASED = Path(
    os.environ.get("JAXOPT_LITE_RELEASED", Path(__file__).parents[2] / "shared" / "released")
)


def needs(name):
    """Mark a test to be skipped where a test set is absent."""
    return pytest.mark.skipif(
        not (DATA / name).exists(), reason=f"no test set {name!r}: set JAXOPT_LITE_DATA"
    )

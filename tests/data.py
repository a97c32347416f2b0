"""Where the public test sets are."""

import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("JAXOPT_LITE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def needs(name):
    """Mark a test to be skipped where a test set is absent."""
    return pytest.mark.skipif(
        not (DATA / name).exists(), reason=f"no test set {name!r}: set JAXOPT_LITE_DATA"
    )

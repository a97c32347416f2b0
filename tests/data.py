"""Tests that need a public test set."""

import pytest

from benchmarks.sets import DATA


def needs(name):
    """Mark a test to be skipped where a test set is absent."""
    return pytest.mark.skipif(
        not (DATA / name).exists(), reason=f"no test set {name!r}: set JAXOPT_LITE_DATA"
    )

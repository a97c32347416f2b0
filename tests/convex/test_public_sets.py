"""The hardest small members of the public sets. `benchmarks.convex` runs all of them."""

import pytest

from benchmarks.convex import run
from tests.data import needs

pytestmark = [pytest.mark.slow, pytest.mark.optimized]

CHOSEN = {
    ("netlib", "interior-point"): ["agg", "capri", "pilot4", "vtpbase", "ex72a", "itest6"],
    ("netlib", "simplex"): ["bore3d", "bgprtr", "scsd1"],
    ("maros_meszaros", "interior-point"): ["KSIP", "QFORPLAN", "QPCBOEI2", "QSCORPIO"],
    ("sdplib", "interior-point"): ["control1", "infd1", "qap5"],
}


@pytest.mark.parametrize(
    ("set_name", "method", "name"),
    [
        pytest.param(*key, name, marks=needs(key[0]))
        for key, names in CHOSEN.items()
        for name in names
    ],
)
def test_reaches_the_published_outcome(set_name, method, name):
    result, solved, _ = run(set_name, name, method)
    assert solved, result.message

"""Readers of the public test sets, shared by the tests and the benchmarks."""

import os
from pathlib import Path

DATA = Path(os.environ.get("JAXOPT_LITE_DATA", Path(__file__).parents[3] / "shared" / "data"))

"""Only float32 is part of the quick run, since each precision compiles its own solver."""

from tests.contract.conftest import dtype  # noqa: F401

from tests.contract.conftest import dtype  # noqa: F401  (only float32 is part of the quick run)

"""Linear, quadratic and semidefinite programs."""

__all__: list[str] = []

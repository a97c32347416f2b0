"""discrete."""

__all__: list[str] = []

"""global_search."""

__all__: list[str] = []

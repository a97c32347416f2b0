"""Step rules that combine with any direction."""

__all__: list[str] = []

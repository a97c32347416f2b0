"""Names for the top level."""

__all__: list[str] = []

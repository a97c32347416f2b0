"""derivative_free."""

__all__: list[str] = []

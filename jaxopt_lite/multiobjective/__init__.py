"""multiobjective."""

__all__: list[str] = []

"""nonsmooth."""

__all__: list[str] = []

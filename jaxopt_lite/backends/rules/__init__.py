"""From a jaxpr to a kernel's graph: a rule for each primitive, which computes what XLA does."""

from jaxopt_lite.backends.rules import (  # noqa: F401
    arithmetic,
    control_flow,
    factorizations,
    householder,
    indexing,
    movement,
    products,
    reductions,
    sorting,
    spectral,
    transcendental,
    triangular,
)

"""Convex terms with their proximal operators, for `ProximalGradient` and `primal_dual`.

Each function here but `moreau_envelope` returns a `Term`. Parameters may be traced.
"""

from jaxopt_lite.minimization.nonsmooth.prox.penalties import (
    elastic_net,
    group_l1,
    l1,
    l2,
    nuclear,
    squared_l2,
)
from jaxopt_lite.minimization.nonsmooth.prox.sets import (
    box,
    halfspace,
    hyperplane,
    indicator,
    l1_ball,
    l2_ball,
    non_negative,
    simplex,
)
from jaxopt_lite.minimization.nonsmooth.prox.term import Term, custom, moreau_envelope

__all__ = [
    "Term",
    "box",
    "custom",
    "elastic_net",
    "group_l1",
    "halfspace",
    "hyperplane",
    "indicator",
    "l1",
    "l1_ball",
    "l2",
    "l2_ball",
    "moreau_envelope",
    "non_negative",
    "nuclear",
    "simplex",
    "squared_l2",
]

"""The smooth family's problem under bounds, from values alone."""

from jaxopt_lite.core.registry import METHODS
from jaxopt_lite.minimization.derivative_free.iteration import DerivativeFree
from tests.contract.families import smooth
from tests.contract.harness import Family

FAMILIES = [
    Family(
        "minimize",
        smooth.solve_bounded,
        smooth.sample,
        lambda theta: smooth.exact(theta, bounded=True),
        claims=lambda name: issubclass(METHODS["minimize"][name], DerivativeFree),
    )
]

"""Global minimization within a box, with the designs and surrogate models that it uses."""

from jaxopt_lite.global_search import sample, surrogate
from jaxopt_lite.global_search.genetic import Genetic
from jaxopt_lite.global_search.grid import GridSearch
from jaxopt_lite.global_search.kriging import Kriging
from jaxopt_lite.global_search.minimize_global import minimize_global
from jaxopt_lite.global_search.multistart import Multistart
from jaxopt_lite.global_search.random_search import RandomSearch

__all__ = [
    "Genetic",
    "GridSearch",
    "Kriging",
    "Multistart",
    "RandomSearch",
    "minimize_global",
    "sample",
    "surrogate",
]

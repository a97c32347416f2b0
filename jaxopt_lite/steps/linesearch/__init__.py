"""Rules for the length of a step, one a file."""

from jaxopt_lite.steps.linesearch.armijo import Armijo
from jaxopt_lite.steps.linesearch.exact import ExactSearch
from jaxopt_lite.steps.linesearch.fixed_step import FixedStep
from jaxopt_lite.steps.linesearch.strong_wolfe import StrongWolfe
from jaxopt_lite.steps.linesearch.wolfe import Wolfe

__all__ = ["Armijo", "ExactSearch", "FixedStep", "StrongWolfe", "Wolfe"]

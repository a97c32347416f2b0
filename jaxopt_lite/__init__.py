"""Batched, differentiable optimization in JAX."""

from jaxopt_lite import derivatives, diagnostics, discrete, multiobjective, plot
from jaxopt_lite.backends.choice import backend
from jaxopt_lite.convex import lp
from jaxopt_lite.convex.active_set import ActiveSet
from jaxopt_lite.convex.interior_point import InteriorPoint
from jaxopt_lite.convex.primal_dual_active_set import PrimalDualActiveSet
from jaxopt_lite.convex.programs import linprog, quadprog
from jaxopt_lite.convex.results import ConvexResult
from jaxopt_lite.convex.semidefinite import sdp
from jaxopt_lite.convex.simplex import Simplex
from jaxopt_lite.convex.wolfe import WolfePivoting
from jaxopt_lite.core.solve_batch import solve_batch
from jaxopt_lite.discrete.branch_and_bound import BranchAndBound
from jaxopt_lite.discrete.mixed_integer import milp
from jaxopt_lite.discrete.results import MILPResult
from jaxopt_lite.discrete.rounding import RelaxAndRound
from jaxopt_lite.fitting import models, uncertainty
from jaxopt_lite.fitting.curve_fit import curve_fit
from jaxopt_lite.fitting.dogleg import Dogleg
from jaxopt_lite.fitting.gauss_newton import GaussNewton
from jaxopt_lite.fitting.global_analysis.global_fit import global_fit
from jaxopt_lite.fitting.global_analysis.results import GlobalFitResult
from jaxopt_lite.fitting.least_squares import least_squares
from jaxopt_lite.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxopt_lite.fitting.ransac import RansacResult, ransac
from jaxopt_lite.fitting.results import FitResult, LeastSquaresResult
from jaxopt_lite.global_search import sample, surrogate
from jaxopt_lite.global_search.genetic import Genetic
from jaxopt_lite.global_search.grid import GridSearch
from jaxopt_lite.global_search.kriging import Kriging
from jaxopt_lite.global_search.minimize_global import minimize_global
from jaxopt_lite.global_search.multistart import Multistart
from jaxopt_lite.global_search.random_search import RandomSearch
from jaxopt_lite.interface.result import History, Multipliers, Result
from jaxopt_lite.interface.status import Status
from jaxopt_lite.minimization.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxopt_lite.minimization.constrained.barrier import Barrier
from jaxopt_lite.minimization.constrained.dual_ascent import DualAscent
from jaxopt_lite.minimization.constrained.elimination import eliminate
from jaxopt_lite.minimization.constrained.filter_sqp import FilterSQP
from jaxopt_lite.minimization.constrained.interior_point import NonlinearInteriorPoint
from jaxopt_lite.minimization.constrained.lagrange_newton import LagrangeNewton
from jaxopt_lite.minimization.constrained.penalty import Penalty
from jaxopt_lite.minimization.constrained.sqp import SQP
from jaxopt_lite.minimization.constrained.trust_sqp import TrustSQP
from jaxopt_lite.minimization.derivative_free.coordinate import Coordinate
from jaxopt_lite.minimization.derivative_free.nelder_mead import NelderMead
from jaxopt_lite.minimization.derivative_free.newuoa.method import NEWUOA
from jaxopt_lite.minimization.derivative_free.powell import Powell
from jaxopt_lite.minimization.minimize import minimize
from jaxopt_lite.minimization.nonsmooth import prox
from jaxopt_lite.minimization.nonsmooth.proximal_gradient import ProximalGradient
from jaxopt_lite.minimization.nonsmooth.proximal_point import ProximalPoint
from jaxopt_lite.minimization.nonsmooth.saddle import PrimalDualResult
from jaxopt_lite.minimization.nonsmooth.splitting import primal_dual
from jaxopt_lite.minimization.nonsmooth.subgradient import Subgradient
from jaxopt_lite.minimization.nonsmooth.tikhonov import Tikhonov
from jaxopt_lite.minimization.results import MinimizeResult
from jaxopt_lite.minimization.smooth.bfgs import BFGS
from jaxopt_lite.minimization.smooth.cg import CG
from jaxopt_lite.minimization.smooth.gradient_descent import GradientDescent
from jaxopt_lite.minimization.smooth.lbfgs import LBFGS, LBFGSB
from jaxopt_lite.minimization.smooth.newton import Newton
from jaxopt_lite.minimization.smooth.newton_cg import NewtonCG
from jaxopt_lite.minimization.smooth.sgd import SGD
from jaxopt_lite.minimization.smooth.sr1 import SR1
from jaxopt_lite.minimization.smooth.trust_newton import TrustCauchy, TrustDogleg, TrustExact
from jaxopt_lite.minimization.smooth.trust_steihaug import TrustSteihaug
from jaxopt_lite.optimal_control.control import control
from jaxopt_lite.pickles import register_old_modules
from jaxopt_lite.roots.brent import BrentRoot
from jaxopt_lite.roots.broyden import Broyden
from jaxopt_lite.roots.fixed_point.anderson import Anderson
from jaxopt_lite.roots.fixed_point.entry import fixed_point
from jaxopt_lite.roots.fixed_point.iteration import FixedPointIteration
from jaxopt_lite.roots.newton import NewtonRoot
from jaxopt_lite.roots.newton_krylov import NewtonKrylov
from jaxopt_lite.roots.root import root
from jaxopt_lite.roots.semismooth import SemismoothNewton
from jaxopt_lite.scalar.brent import Brent
from jaxopt_lite.scalar.golden import Golden
from jaxopt_lite.scalar.lipschitz import Lipschitz
from jaxopt_lite.scalar.minimize_scalar import minimize_scalar
from jaxopt_lite.scalar.slopes import Bisection, Cubic, ScalarNewton, Secant
from jaxopt_lite.steps.linesearch.armijo import Armijo
from jaxopt_lite.steps.linesearch.exact import ExactSearch
from jaxopt_lite.steps.linesearch.fixed_step import FixedStep
from jaxopt_lite.steps.linesearch.strong_wolfe import StrongWolfe
from jaxopt_lite.steps.linesearch.wolfe import Wolfe

__all__ = [
    "BFGS",
    "CG",
    "LBFGS",
    "LBFGSB",
    "NEWUOA",
    "SGD",
    "SQP",
    "SR1",
    "ActiveSet",
    "Anderson",
    "Armijo",
    "AugmentedLagrangian",
    "Barrier",
    "Bisection",
    "BranchAndBound",
    "Brent",
    "BrentRoot",
    "Broyden",
    "ConvexResult",
    "Coordinate",
    "Cubic",
    "Dogleg",
    "DualAscent",
    "ExactSearch",
    "FilterSQP",
    "FitResult",
    "FixedPointIteration",
    "FixedStep",
    "GaussNewton",
    "Genetic",
    "GlobalFitResult",
    "Golden",
    "GradientDescent",
    "GridSearch",
    "History",
    "InteriorPoint",
    "Kriging",
    "LagrangeNewton",
    "LeastSquaresResult",
    "LevenbergMarquardt",
    "Lipschitz",
    "MILPResult",
    "MinimizeResult",
    "Multipliers",
    "Multistart",
    "NelderMead",
    "Newton",
    "NewtonCG",
    "NewtonKrylov",
    "NewtonRoot",
    "NonlinearInteriorPoint",
    "Penalty",
    "Powell",
    "PrimalDualActiveSet",
    "PrimalDualResult",
    "ProximalGradient",
    "ProximalPoint",
    "RandomSearch",
    "RansacResult",
    "RelaxAndRound",
    "Result",
    "ScalarNewton",
    "Secant",
    "SemismoothNewton",
    "Simplex",
    "Status",
    "StrongWolfe",
    "Subgradient",
    "Tikhonov",
    "TrustCauchy",
    "TrustDogleg",
    "TrustExact",
    "TrustSQP",
    "TrustSteihaug",
    "Wolfe",
    "WolfePivoting",
    "backend",
    "control",
    "curve_fit",
    "derivatives",
    "diagnostics",
    "discrete",
    "eliminate",
    "fixed_point",
    "global_fit",
    "least_squares",
    "linprog",
    "lp",
    "milp",
    "minimize",
    "minimize_global",
    "minimize_scalar",
    "models",
    "multiobjective",
    "plot",
    "primal_dual",
    "prox",
    "quadprog",
    "ransac",
    "root",
    "sample",
    "sdp",
    "solve_batch",
    "surrogate",
    "uncertainty",
]

register_old_modules()

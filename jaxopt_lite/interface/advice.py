"""What to write here in place of the habits of SciPy, NumPy, jaxopt and optimistix.

None of their names is an alias. Each stands for another algorithm or another convention, and to
accept it would hide the difference.
"""

from collections.abc import Collection, Mapping
from difflib import get_close_matches


def _table(rows: Mapping[str, str]) -> dict[str, str]:
    """Give each of the comma-separated names of a row its own entry."""
    return {name: advice for names, advice in rows.items() for name in names.split(", ")}


_BOUNDS = (
    "Write `lower=` and `upper=`, each a scalar or shaped like the variables. For SciPy's list of "
    "pairs, `lower, upper = zip(*bounds)`; for a `Bounds`, its `lb` and `ub`."
)
_ROWS = "Write `A_ub=` and `b_ub=` for `A x <= b`, and `A_eq=` and `b_eq=` for `A x == b`."
_CONSTRAINTS = (
    "Give `minimize` the functions `eq=` and `leq=`, for `eq(x) == 0` and `leq(x) <= 0`. SciPy's "
    "'ineq' means `>= 0`, so change its sign."
)
_BRACKET = "Write the ends as `lower=` and `upper=`, and a start as `x0=`."

# A name with its entry point, as `root.bracket`, comes before the bare name.
_KEYWORDS = _table(
    {
        "bounds, lb, ub, ranges": _BOUNDS,
        "curve_fit.bounds, least_squares.bounds, ransac.bounds": (
            "For `bounds=(a, b)` write `lower=a, upper=b`."
        ),
        "bracket, brack, minimize_scalar.bounds, root.a, root.b": _BRACKET,
        "root.bounds": "For a root within bounds use `least_squares`, with `lower=` and `upper=`.",
        "constraints, eq, leq, eqcons, ieqcons": _CONSTRAINTS,
        "linprog.constraints, quadprog.constraints, milp.constraints, G, h, A, b": _ROWS,
        "linprog.integrality": "Use `milp`, which takes the arguments of `linprog` too.",
        "jac, hess, hessp, fprime, fprime2, Dfun, grad, value_and_grad, diff_step, jac_sparsity": (
            "Leave it out, and return only the value: JAX derives the derivatives. To supply your "
            "own use `jax.custom_jvp`, and for differences `jl.derivatives.black_box`."
        ),
        "options, solver_options": (
            "Write `maxiter=` and `tol=` as keywords. A method's other settings go in its settings "
            "object, as in `method=jl.LBFGS(memory=20)`."
        ),
        "callback": (
            "The loop is compiled, and takes no callback. Pass `verbose=True` to watch it, or "
            "`history=True` and read `result.history`."
        ),
        "disp, iprint": "Write `verbose=True`.",
        "maxfev, max_nfev, maxfun, max_iter, max_steps, niter": "Write `maxiter=`.",
        "xtol, ftol, gtol, rtol, atol, xatol, fatol": (
            "Write `tol=`, the one relative tolerance, or leave it to the dtype's default."
        ),
        "x_scale": "Leave it out: the default method scales the variables itself.",
        "full_output": "Leave it out: the result holds `fun`, `status`, `nfev` and `message`.",
        "check_finite": "Leave it out. To drop the NaN points of a fit, write `nan_policy='omit'`.",
        "args, kwargs": "Close over the values, with a `lambda` or `functools.partial`.",
        "seed, rng, random_state": "Where a solve takes a seed, write `key=jax.random.key(seed)`.",
        "workers, vectorized": "Leave it out: for many problems use `jax.vmap` or `solve_batch`.",
        "solver": "Write `method=`.",
        "f, func, fn": "Pass the function as the first argument.",
        "curve_fit.x0, ransac.x0": "Write `p0=`.",
        "linprog.x0": "Leave it out: the methods find their own start.",
        "weights": "Write `sigma=1 / weights` in `curve_fit`, or scale the residuals.",
    }
)

_REQUIRED = _table(
    {
        "p0": (
            "A plain function cannot guess its start, as those of `jl.models` do: give one for "
            "each parameter. SciPy's default is all ones, as in `p0=[1, 1]`."
        ),
        "x0": "Give a start, which sets the shape and the float type of the variables.",
        "lower, upper": _BOUNDS,
        "key": "Write `key=jax.random.key(0)`.",
        "integrality": "Give 1 for each integer variable and 0 for the others, or use `linprog`.",
    }
)

_FITTING = _table({"trf": "'lm', which takes bounds and losses here", "dogbox": "'dogleg'"})
_LINEAR = _table({"highs, highs-ipm": "'interior-point'", "highs-ds, revised simplex": "'simplex'"})
_METHODS = {
    "curve_fit": _FITTING,
    "least_squares": _FITTING,
    "minimize": _table(
        {
            "slsqp": "'sqp'",
            "trust-constr, ipopt": "'interior-point'",
            "tnc, trust-ncg, trust-krylov": "'trust-steihaug'",
            "dogleg": "'trust-dogleg'",
            "cobyla, cobyqa": "'newuoa', or with constraints 'sqp' on a `jl.derivatives.black_box`",
            "adam, adamw, rmsprop": "an optax transformation, such as `optax.adam(1e-2)`",
        }
    ),
    "minimize_scalar": {"bounded": "'brent', with `lower` and `upper`"},
    "root": _table(
        {
            "hybr": "'newton'",
            "broyden1, broyden2, diagbroyden, linearmixing, excitingmixing": "'broyden'",
            "anderson": "'broyden', or `fixed_point` for `x = g(x)`",
            "krylov, df-sane": "'newton-krylov'",
            "brentq, brenth, bisect, ridder, toms748": "'brent', with `lower` and `upper`",
        }
    ),
    "fixed_point": {"del2": "'anderson'"},
    "linprog": _LINEAR,
    "quadprog": _table({"highs, osqp, clarabel, cvxopt": "'interior-point'"}),
    "milp": {"highs": "'branch-and-bound'"},
    "minimize_global": _table(
        {
            "differential_evolution, dual_annealing": "'genetic'",
            "basinhopping, shgo, direct": "'multistart'",
            "brute": "'grid'",
        }
    ),
}

_FIELDS = _table(
    {
        "jac, grad": "Compute it at `result.x`, with `jl.derivatives.jacobian(fun)` or `jax.grad`.",
        "hess, hess_inv": (
            "Compute `jl.derivatives.hessian(fun)(result.x)`, or for a likelihood's errors "
            "`jl.uncertainty.covariance(fun, result)`; a fit has `cov`."
        ),
        "njev, nhev, function_calls": "Read `nfev`, which counts a value with its derivatives.",
        "iterations": "Read `nit`.",
        "converged": "Read `success`.",
        "popt, params, root": "Read `x`.",
        "value": "Read `x` for the solution, or `fun` for the function's value.",
        "pcov, cov_x": "Read `cov`, of a result of `curve_fit`, or use `uncertainty.covariance`.",
        "nfree": "Read `dof`.",
        "redchi": "Read `reduced_chi2`.",
        "rsquared": "Read `r_squared`.",
        "covar": "Read `cov`.",
        "chisqr": "Compute `2 * cost`.",
        "fit_report": "Print the result.",
        "maxcv, constr_violation": "Read `violation`.",
        "slack, con": "Compute `b_ub - A_ub @ result.x`, or `b_eq - A_eq @ result.x`.",
        "ineqlin, eqlin, lower, upper": (
            "Read `multipliers`. SciPy's `marginals` are `jl.lp.shadow_prices(result)`."
        ),
        "active_mask": "Compare `x` with the bounds, which it meets exactly; a fit has `at_bound`.",
    }
)


def for_keyword(entry: str, name: str, known: Collection[str]) -> str:
    """Say what to write for a keyword that `entry` does not take."""
    advice = _KEYWORDS.get(f"{entry}.{name}") or _KEYWORDS.get(name) or _nearest(name, known)
    return advice or f"It takes {', '.join(known)}."


def for_missing(name: str) -> str:
    """Say what to give for a required argument."""
    return _REQUIRED.get(name, "")


def for_method(entry: str, name: str, methods: Mapping[str, Collection[str]]) -> str:
    """Say what to write for a method that `entry` does not have, if anything is known."""
    if nearest := _METHODS.get(entry, {}).get(name):
        return f"In its place use {nearest}."
    if others := [f"`{other}`" for other, names in methods.items() if name in names]:
        return f"It is a method of {' and '.join(others)}."
    return _nearest(name, methods[entry])


def for_field(name: str, known: Collection[str]) -> str:
    """Say what to read for a field that a result does not have."""
    return _FIELDS.get(name) or f"It has {', '.join(known)}."


def _nearest(name: str, known: Collection[str]) -> str:
    close = get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else ""

"""Seeded mixed-integer programs of one shape, and SciPy's verdict on them."""

import jax
import numpy as np
from scipy import optimize

import jaxopt_lite as jl

VARIABLES, INEQUALITIES, EQUALITIES = 8, 6, 2


def padded(c, A_ub=(), b_ub=(), A_eq=(), b_eq=(), *, integrality=1, lower=0, upper=np.inf):
    """Bring a program to the common shape, so that all share one compilation."""
    n = len(c)

    def vector(values, size, length, fill):
        values = np.broadcast_to(np.asarray(values, float), size)
        return np.pad(values, (0, length - size), constant_values=fill)

    def matrix(rows, length):
        rows = np.reshape(np.asarray(rows, float), (-1, n))
        return np.pad(rows, ((0, length - len(rows)), (0, VARIABLES - n)))

    columns = {"c": c, "integrality": integrality, "lower": lower, "upper": upper}
    return {name: vector(values, n, VARIABLES, 0) for name, values in columns.items()} | {
        "A_ub": matrix(A_ub, INEQUALITIES),
        "b_ub": vector(b_ub, len(b_ub), INEQUALITIES, np.inf),
        "A_eq": matrix(A_eq, EQUALITIES),
        "b_eq": vector(b_eq, len(b_eq), EQUALITIES, 0),
    }


def whole(rng):
    """Small whole numbers, so that ties and degenerate vertices abound."""
    n, m, p = rng.integers(2, 9), rng.integers(1, 7), rng.integers(0, 3)
    A = rng.integers(-9, 10, (m + p, n)) * (rng.random((m + p, n)) < 0.8)
    b = A @ rng.integers(0, 4, n) + rng.integers(-3, 8, m + p)
    kinds = rng.random(n) < rng.choice([0.6, 1])
    return padded(
        *(rng.integers(-9, 10, n), A[:m], b[:m], A[m:], b[m:]),
        integrality=kinds,
        lower=rng.choice([0, 0, -3], n),
        upper=rng.choice([1, 4, 10], n),
    )


def real(rng):
    """Real data, with fractional, absent and infinite bounds."""
    n, m, p = rng.integers(3, 9), rng.integers(3, 7), rng.integers(0, 2)
    A = rng.normal(size=(m + p, n))
    b = A @ rng.uniform(0, 3, n) + rng.uniform(-1, 2, m + p)
    kinds = (rng.random(n) < 0.7) & (np.arange(n) >= p)
    return padded(
        *(rng.normal(size=n), A[:m], b[:m], A[m:], b[m:]),
        integrality=kinds,
        lower=rng.choice([0, 0, 0, -2.5, -np.inf], n),
        upper=rng.choice([1, 5.5, 20, np.inf], n),
    )


def fixed_charge(rng):
    """Plants that cost something to open, each switched by a big M."""
    big = 10.0 ** rng.integers(2, 7)
    rates = rng.uniform(0.5, 2, (2, 4)) * (rng.random((2, 4)) < 0.8)
    rows = np.block([[np.eye(4), -big * np.eye(4)], [-rates, np.zeros((2, 4))]])
    return padded(
        np.concatenate([rng.uniform(1, 5, 4), rng.uniform(5, 50, 4)]),
        rows,
        np.concatenate([np.zeros(4), -rng.uniform(0.5, 10, 2)]),
        integrality=np.repeat([0, 1], 4),
        upper=np.repeat([rng.choice([8, np.inf]), 1], 4),
    )


def knapsack(rng):
    """Weights near a million, and a capacity that some subset misses by 1."""
    weights = rng.integers(10**5, 10**6, 8)
    capacity = weights @ (rng.random(8) < 0.5) + weights[0] - 1
    return padded(-(weights // 1000), [weights], [capacity], upper=1)


def in_other_units(program, rng, decades):
    """Scale the rows and the continuous variables. The optimal value stays."""
    columns = np.where(program["integrality"], 1, 10 ** rng.uniform(-decades, decades, VARIABLES))
    scaled = {name: program[name] / columns for name in ("lower", "upper")}
    for kind in ("ub", "eq"):
        rows = 10 ** rng.uniform(-decades, decades, len(program[f"b_{kind}"]))
        scaled[f"A_{kind}"] = rows[:, None] * program[f"A_{kind}"] * columns
        scaled[f"b_{kind}"] = rows * program[f"b_{kind}"]
    return program | scaled | {"c": program["c"] * columns}


def reference(program):
    """Return SciPy's optimal value: `inf` if infeasible, `-inf` if unbounded."""
    rows = [
        optimize.LinearConstraint(program["A_ub"], -np.inf, program["b_ub"]),
        optimize.LinearConstraint(program["A_eq"], program["b_eq"], program["b_eq"]),
    ]
    kinds = program["integrality"]
    lower = np.where(kinds, np.ceil(program["lower"]), program["lower"])
    upper = np.where(kinds, np.floor(program["upper"]), program["upper"])

    def solve(c, kinds):
        options = {"mip_rel_gap": 0, "presolve": False}
        return optimize.milp(
            c, integrality=kinds, bounds=(lower, upper), constraints=rows, options=options
        )

    if solve(program["c"], 0 * kinds).status == 3:
        return -np.inf if solve(0 * program["c"], kinds).success else np.inf
    result = solve(program["c"], kinds)
    assert result.status in (0, 2), result.message
    return result.fun if result.success else np.inf


def by_enumeration(program):
    """Return the optimum over all settings of the binary variables.

    SciPy's own search takes 1e-6 for a whole number, which a big M turns into a wrong answer.
    """
    binary, best = np.flatnonzero(program["integrality"]), np.inf
    limited = np.isfinite(program["b_ub"])
    rows, limits = program["A_ub"][limited], program["b_ub"][limited]
    for setting in np.ndindex((2,) * len(binary)):
        bounds = np.stack([program["lower"], program["upper"]], axis=1)
        bounds[binary] = np.array(setting)[:, None]
        if len(binary) == VARIABLES:
            value = program["c"] @ setting if np.all(rows @ setting <= limits) else np.inf
        else:
            result = optimize.linprog(program["c"], rows, limits, bounds=bounds)
            value = result.fun if result.success else np.inf
        best = min(best, value)
    return best


def solve(program, dtype, **options):
    arrays = {name: values.astype(dtype) for name, values in program.items()}
    with jax.enable_x64(dtype == np.float64):
        return jax.tree.map(np.asarray, jl.milp(**arrays, **options))


def assert_feasible(program, x, accuracy):
    assert np.all(x[program["integrality"] == 1] % 1 == 0)
    room = accuracy * np.abs(x)
    assert np.all((program["lower"] <= x + room) & (x - room <= program["upper"]))
    for kind in ("ub", "eq"):
        A, b = program[f"A_{kind}"], program[f"b_{kind}"]
        excess = A @ x - b if kind == "ub" else np.abs(A @ x - b)
        least = np.min(np.abs(A), axis=1, where=A != 0, initial=np.abs(A).max())
        assert np.all(excess <= accuracy * (np.abs(A) @ np.abs(x) + least))


def assert_agrees(program, result, optimum):
    expected = {np.inf: jl.Status.INFEASIBLE, -np.inf: jl.Status.UNBOUNDED}
    assert result.status == expected.get(optimum, jl.Status.CONVERGED), result.message
    single = result.x.dtype == np.float32
    if optimum < np.inf:
        assert_feasible(program, result.x, 2e-5 if single else 1e-9)
    if np.isfinite(optimum):
        # SciPy's point may break its rows by 1e-6, and gains by that.
        allowed = (5e-5 if single else 1e-5) * (1 + np.abs(program["c"]) @ np.abs(result.x))
        assert abs(result.fun - optimum) <= allowed
        assert abs(result.mip_dual_bound - optimum) <= allowed
    else:
        assert result.mip_dual_bound == optimum

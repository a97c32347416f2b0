"""The linear programs of `netlib/SOURCE.md`, and its rule for judging a result."""

import csv
from typing import NamedTuple

import numpy as np

from benchmarks.sets import DATA
from jaxopt_lite import Status


class Program(NamedTuple):
    """Keyword arguments of `linprog` or `quadprog`, and the optimum: NaN if infeasible."""

    data: dict
    optimum: float


def optima(folder):
    with open(DATA / folder / "optima.csv") as file:
        return {row["name"]: float(row["optimum"] or "nan") for row in csv.DictReader(file)}


def names():
    return list(optima("netlib"))


def load(name):
    return Program(read_mps(DATA / "netlib" / f"{name}.mps"), optima("netlib")[name])


def read_mps(path):
    """Return the arguments of `linprog`, or of `milp` if the file has integer columns."""
    import highspy
    from scipy.sparse import csc_array

    reader = highspy.Highs()
    reader.silent()
    reader.readModel(str(path))
    lp = reader.getLp()
    stored = lp.a_matrix_
    matrix = csc_array((stored.value_, stored.index_, stored.start_), (lp.num_row_, lp.num_col_))
    data = one_sided(matrix.toarray(), np.array(lp.row_lower_), np.array(lp.row_upper_))
    columns = {"c": lp.col_cost_, "lower": lp.col_lower_, "upper": lp.col_upper_}
    if lp.integrality_:
        columns["integrality"] = [int(kind) for kind in lp.integrality_]
    return data | {key: np.array(value) for key, value in columns.items()}


def one_sided(matrix, low, high):
    """Turn `low <= matrix x <= high` into equalities and upper limits."""
    equal = low == high
    below, above = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    return {
        "A_ub": np.vstack([matrix[below], -matrix[above]]),
        "b_ub": np.concatenate([high[below], -low[above]]),
        "A_eq": matrix[equal],
        "b_eq": high[equal],
    }


def errors(program: Program, x: np.ndarray, rounding: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the relative error of the objective, and the largest relative violation.

    What a change of each variable by its `rounding` would explain does not count.
    """
    data, rounding = program.data, np.broadcast_to(rounding, x.shape)
    value = data["c"] @ x if "c" in data else x @ (data["P"] @ x / 2 + data["q"])
    gradient = data["c"] if "c" in data else data["P"] @ x + data["q"]

    def relative(A: np.ndarray, b: np.ndarray) -> np.ndarray:
        size = np.maximum(1, np.maximum(np.abs(b), np.abs(A) @ np.abs(x)))
        return (A @ x - b - np.abs(A) @ rounding) / size

    violations = [
        relative(data["A_ub"], data["b_ub"]),
        relative(data["A_eq"], data["b_eq"]),
        relative(-data["A_eq"], -data["b_eq"]),
        (np.maximum(data["lower"] - x, x - data["upper"]) - rounding) / np.maximum(1, np.abs(x)),
    ]
    gap = abs(value - program.optimum) - np.abs(gradient) @ rounding
    return np.maximum([gap / max(1, abs(program.optimum)), np.concatenate(violations).max()], 0)


def is_solved(program, result):
    """Judge the point itself; only infeasibility is read from the status."""
    if np.isnan(program.optimum):
        return bool(result.status == Status.INFEASIBLE)
    return bool(np.all(errors(program, np.asarray(result.x)) <= 1e-6))

"""Copies of the linear, quadratic, mixed-integer and semidefinite programs."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

import jaxopt_lite as jl
from benchmarks.record.copies import Change, Copy, magnitude
from benchmarks.record.outcome import Outcome, outcome
from benchmarks.sets import miplib, netlib, sdplib


def restated(data: dict[str, Any], copy: Copy) -> tuple[dict[str, Any], Change]:
    """Return the copy of a linear, quadratic or mixed-integer program, and of its variables."""
    scale, shift = copy.change(np.ones_like(data["lower"]))
    integer = data.get("integrality", 0) == 1  # these stay whole numbers
    variables = Change(np.where(integer, 1.0, scale), np.where(integer, np.round(shift), shift))
    scale, shift = variables
    weight = copy.scales()
    new = {bound: variables.apply(data[bound]) for bound in ("lower", "upper")}
    if "P" in data:
        new["P"] = weight * data["P"] / np.outer(scale, scale)
        new["q"] = weight * (data["q"] - data["P"] @ shift) / scale
    else:
        new["c"] = weight * data["c"] / scale
    for A, b in (("A_ub", "b_ub"), ("A_eq", "b_eq")):
        rows = copy.scales(data[b].shape)
        new[A], new[b] = rows[:, None] * data[A] / scale, rows * (data[b] + data[A] @ shift)
    return data | copy.cast(new), variables


def solve(
    reader: ModuleType, entry: str, name: str, copy: Copy, method: str | None
) -> Iterator[Outcome]:
    program = reader.load(name)
    data, variables = restated(program.data, copy)
    with copy.solving():
        result = getattr(jl, entry)(**data, method=method)
    x = variables.undo(np.asarray(result.x, float))
    errors = netlib.errors(program, x, copy.rounding(x, variables))
    is_whole = reader is not miplib or miplib.is_whole(program, x)
    yield _judged(program, result, errors, is_whole and np.all(errors <= copy.precision.tolerance))


def solve_semidefinite(name: str, copy: Copy, method: str | None) -> Iterator[Outcome]:
    """Rescale by `Z = D X D`, which keeps the cone. A shift would not, so the multipliers shift."""
    program = sdplib.load(name)
    C, A, b = program.data.values()
    weight, rows = copy.scales(), copy.scales(b.shape)
    units = [np.outer(d, d) for d in (np.sqrt(copy.scales(len(c))) for c in C)]
    row_sizes = magnitude(np.max([np.abs(a).max(axis=(1, 2)) for a in A], axis=0))
    shift = copy.shifts(max(np.abs(c).max() for c in C) / row_sizes)
    data = {
        "C": [
            weight * (c + np.tensordot(shift, a, 1)) / u
            for c, a, u in zip(C, A, units, strict=True)
        ],
        "A": [rows[:, None, None] * a / u for a, u in zip(A, units, strict=True)],
        "b": rows * b,
    }
    with copy.solving():
        result = jl.sdp(**copy.cast(data), method=method)
    X = [np.asarray(z, float) / u for z, u in zip(result.x, units, strict=True)]
    errors, limits = sdplib.errors(program, X), np.maximum(sdplib.LIMITS, copy.precision.tolerance)
    terms = sum(np.abs(np.tensordot(shift, a, 1) * x).sum() for a, x in zip(A, X, strict=True))
    explained = np.finfo(copy.dtype).eps * terms / max(1, abs(program.optimum))
    errors[0] = np.maximum(errors[0] - explained, 0)  # by the rounding of the shifted costs
    yield _judged(program, result, errors, np.all(errors <= limits))


def _judged(program: netlib.Program, result: Any, errors: np.ndarray, is_optimal: Any) -> Outcome:
    """`INFEASIBLE` and `UNBOUNDED` are claims about a program too, and can be false."""
    status = jl.Status(int(result.status))
    if np.isnan(program.optimum):
        solved = is_right = status == jl.Status.INFEASIBLE
    else:
        solved, is_right = is_optimal, is_optimal and status == jl.Status.CONVERGED
    claims = status in (jl.Status.CONVERGED, jl.Status.INFEASIBLE, jl.Status.UNBOUNDED)
    return outcome("", result, errors.max(), solved, claims and not is_right)

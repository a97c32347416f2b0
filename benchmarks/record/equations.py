"""Copies of the Moré-Garbow-Hillstrom systems."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import jax
import numpy as np

import jaxopt_lite as jl
from benchmarks.record.copies import Change, Copy
from benchmarks.record.outcome import Outcome, outcome
from benchmarks.sets import mgh

System = Callable[[jax.Array], jax.Array]


@cache
def _systems() -> dict[str, tuple[System, dict[str, np.ndarray]]]:
    """Return each system with its starts, under a name that a shell leaves alone."""
    systems: dict[str, tuple[System, dict[str, np.ndarray]]] = {}
    for label, fun, start in mgh.cases():
        _, starts = systems.setdefault(f"{fun.__name__}-{start.size}", (fun, {}))
        starts[label.split()[-1]] = start
    return systems


def names() -> list[str]:
    return list(_systems())


def _restated(fun: System, z: jax.Array, variables: Change, scales: jax.Array) -> jax.Array:
    return scales * fun(variables.undo(z))


@partial(jax.jit, static_argnums=0)
def _linearized(fun: System, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return fun(x), jax.jacfwd(fun)(x)


def solve(name: str, copy: Copy, method: str | None) -> Iterator[Outcome]:
    fun, starts = _systems()[name]
    variables = copy.change(starts["x1"])
    args = copy.cast((variables, copy.scales(starts["x1"].shape)))
    limit = mgh.SOLVED if copy.dtype == np.float64 else copy.precision.tolerance
    for case, start in starts.items():
        x0 = copy.cast(variables.apply(copy.start(start)))
        with copy.solving():
            result = jl.root(partial(_restated, fun), x0, args, method=method)
        x = variables.undo(np.asarray(result.x, float))
        residuals, jacobian = jax.device_get(_linearized(fun, x))
        explained = np.nan_to_num(np.abs(jacobian), posinf=0) @ copy.rounding(x, variables)
        error = np.linalg.norm(np.maximum(np.abs(residuals) - explained, 0))
        solved = error < limit
        yield outcome(case, result, error, solved, result.success and not solved)

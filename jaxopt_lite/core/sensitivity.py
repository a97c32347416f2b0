"""Derivatives of a solve.

A solution `z` of the optimality conditions `F(z, data) = 0` moves with the data as
`dz = -(dF/dz)^-1 (dF/ddata) ddata`. That is a `custom_jvp` rule, linear in the tangents, so JAX
transposes it for reverse mode and differentiates it again for higher orders.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxopt_lite.backends.lanewise import lanewise
from jaxopt_lite.core.loop import Loop, Outcome, Task
from jaxopt_lite.core.problem import Problem, Solution
from jaxopt_lite.interface.status import has_solution
from jaxopt_lite.tracing.control import full_precision, select
from jaxopt_lite.tracing.garbage import uncollected
from jaxopt_lite.tracing.gate import gate, stand_in
from jaxopt_lite.tracing.program import guard_programs, is_inexact, programs_in


def run_differentiably(loop: Loop, diff: str, task: Task) -> Outcome:
    """Run the loop, and give the solution its derivative."""
    solve = jax.custom_jvp(lambda task: loop.run(task))

    @uncollected()
    @full_precision
    def rule(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Outcome, Outcome]:
        (task,), tangent = primals, perturbed(primals[0].problem, tangents[0].problem)
        outcome = solve(task)
        usable = has_solution(outcome.status)
        moved: Array | None
        if diff == "unroll":
            moved = _unrolled(loop, task, tangent, usable)
        else:
            moved = lanewise(_implicit, task.problem, tangent, outcome.solution, usable)
        still = zero_from_primal(outcome, symbolic_zeros=True)
        if moved is None:
            return outcome, still
        point = jnp.where(usable, moved, 0)
        return outcome, still._replace(solution=still.solution._replace(point=point))

    solve.defjvp(rule, symbolic_zeros=True)
    return solve(task)


@jax.custom_jvp
def as_solution(problem: Problem, point: Array, status: Array) -> Array:
    """Return `point`, at which a solve of `problem` has ended, with its implicit derivative."""
    return point


@full_precision
def _as_solution_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, point, usable = primals[0], as_solution(*primals), has_solution(primals[2])
    moved = lanewise(_implicit, problem, perturbed(problem, tangents[0]), Solution(point), usable)
    assert moved is not None
    return point, jnp.where(usable, moved, 0)


as_solution.defjvp(_as_solution_rule, symbolic_zeros=True)


@jax.custom_jvp
@full_precision
def report(problem: Problem, solution: Solution, status: Array) -> dict[str, Any]:
    """Return `problem.report(solution)`, with zero derivatives where there is no solution."""
    return lanewise(_report, problem, solution, status)


def _report(problem: Problem, solution: Solution, status: Array) -> dict[str, Any]:
    # The derivative of a constant field varies with `status`. Under `vmap`, JAX needs the field to
    # be batched wherever its derivative is.
    usable = has_solution(status)
    return jax.tree.map(
        lambda leaf: jnp.where(usable, leaf, leaf) if is_inexact(leaf) else leaf,
        problem.report(solution),
    )


@full_precision
def _report_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
    fields, tangent = report(*primals), perturbed(primals[:2], tangents[:2])
    moved = lanewise(_report_tangent, primals[:2], tangent, has_solution(primals[2]))
    still = zero_from_primal(fields, symbolic_zeros=True)
    return fields, jax.tree.map(lambda _, a, b: b if a is None else a, fields, moved, still)


def _report_tangent(primal: tuple[Problem, Solution], tangent: Any, usable: Array) -> Any:
    def afresh(both: tuple[Problem, Solution]) -> dict[str, Any]:
        return both[0].report(both[1]._replace(cache=None))

    return jax.tree.map(
        lambda leaf: None if leaf.dtype == jax.dtypes.float0 else jnp.where(usable, leaf, 0),
        push_forward(afresh, stand_in(usable, primal), gate(usable, tangent)),
    )


report.defjvp(_report_rule, symbolic_zeros=True)


def _implicit(problem: Any, tangent: Any, solution: Solution, usable: Array) -> Array | None:
    problem, solution = stand_in(usable, (problem, solution))
    point, fixed = solution.point, lax.stop_gradient(solution)
    change = push_forward(lambda p: p.conditions(point, fixed), problem, gate(usable, tangent))
    if change is None:
        return None
    change = jnp.where(usable, change, 0)
    return -problem.solve_conditions(fixed, point, change)


def _unrolled(loop: Loop, task: Task, tangent: Any, usable: Array) -> Array:
    task = stand_in(usable, task)

    def point(problem: Problem) -> Array:
        guarded = task._replace(problem=guard_programs(problem))
        return replace(loop, history=False).unroll(guarded).solution.point

    return push_forward(point, task.problem, gate(usable, tangent))


def gated(tree: Any, usable: Array) -> Any:
    """Return `tree`, such that no derivative reaches any of it unless `usable`.

    Unlike `stand_in` this keeps a failed lane's values, and so gives each lane its own copy.
    """
    return jax.tree.map(
        lambda leaf: select(usable, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf,
        tree,
    )


def push_forward(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """Return the directional derivative of `function`, in the perturbed leaves alone."""
    leaves, treedef = jax.tree.flatten(primal)
    tangents = treedef.flatten_up_to(tangent)
    moving = [i for i, direction in enumerate(tangents) if direction is not None]
    values, directions = [leaves[i] for i in moving], [tangents[i] for i in moving]

    def restricted(values: list[Array]) -> Any:
        changed = dict(zip(moving, values, strict=True))
        return function(treedef.unflatten(changed.get(i, leaf) for i, leaf in enumerate(leaves)))

    codes = [program.code for program in programs_in(primal)]
    if not moving or all(code.reverse or not code.forward for code in codes):
        return jax.jvp(restricted, (values,), (directions,))[1]
    # A `while_loop` in the user's function cannot be transposed, but its Jacobian matrix can.
    flat, unravel = ravel_pytree(values)
    direction = ravel_pytree(directions)[0]
    jacobian = jax.jacfwd(lambda flat: restricted(unravel(flat)))(flat)

    def along(block: Array) -> Any:
        if not is_inexact(block):
            return np.zeros(block.shape[:-1], jax.dtypes.float0)
        return (block @ direction).astype(block.dtype)

    return jax.tree.map(along, jacobian)


def perturbed(primal: Any, tangent: Any) -> Any:
    """Return the tangent with `None` for each leaf that does not move."""

    def moving(leaf: Array, direction: Any) -> Any:
        return direction if is_inexact(leaf) and not isinstance(direction, SymbolicZero) else None

    return jax.tree.map(moving, primal, tangent)

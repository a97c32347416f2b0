"""One limit of a profile as one lane of a pool, with its implicit derivative.

A step of the lane is a step of the current refit. When that ends, the search starts the next. So
all the limits of all the curves are one flat batch, in which none waits for another.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.backends.lanewise import run_loop
from jaxopt_lite.core.loop import Loop, Outcome, Run, Task
from jaxopt_lite.core.sensitivity import gated, perturbed, push_forward
from jaxopt_lite.fitting.linear_model import linearize
from jaxopt_lite.fitting.request import FitRequest
from jaxopt_lite.fitting.uncertainty import search
from jaxopt_lite.fitting.uncertainty.deviance import Profile
from jaxopt_lite.fitting.uncertainty.fitted import bounds_of
from jaxopt_lite.fitting.uncertainty.search import Ending, Refit, Search, Side
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.interface.status import RUNNING, Status, first_status, has_solution
from jaxopt_lite.linalg.norms import norm, safe_divide
from jaxopt_lite.steps.bounds import projected_gradient
from jaxopt_lite.tracing.control import full_precision, when


class Limit(NamedTuple):
    """The held parameter's `value`, all the parameters near there, and an `Ending`."""

    value: Array
    x: Array
    ending: Array


class Equation(NamedTuple):
    """All that `D(v) = t^2` depends on."""

    request: FitRequest
    best: Array
    dof: Array
    threshold: Array


class Query(NamedTuple):
    """The task of a lane. One that is not `wanted` takes no step."""

    profile: Profile
    side: Side
    tol: Array
    wanted: Array

    def task(self, state: Search) -> Task:
        """Return the refit at the search's trial."""
        refit = self.profile.holding(self.side.held, self.side.sign * state.trial, state.start)
        return Task(refit.formulate(), self.tol, first_status())


def find_limit(query: Query, maxiter: int) -> Limit:
    """Search for a limit, by refits of at most `maxiter` iterations. There is no derivative."""
    request = query.profile.request
    loop, problem = Loop(request.solver(maxiter), maxiter, history=False), request.problem

    def begin(query: Query) -> tuple[Array, tuple[Search, Run]]:
        state = search.begin(query.side, query.profile.best, bounds_of(query.profile.request))
        return query.wanted & (state.ending == RUNNING), (state, loop.begin(query.task(state)))

    def step(query: Query, carry: tuple[Search, Run]) -> tuple[Array, tuple[Search, Run]]:
        state, task = carry[0], query.task(carry[0])
        run = loop.advance(task, carry[1])

        def next_refit() -> tuple[Search, Run]:
            refit = _assess(query, task, loop.outcome(task, run))
            following = search.advance(query.side, state, refit, bounds_of(query.profile.request))
            return following, loop.begin(query.task(following))

        carry = when(~loop.is_running(run), next_refit, (state, run))
        return carry[0].ending == RUNNING, carry

    is_plain = problem.is_small and not request.is_constrained
    workspace = problem.workspace * problem.dtype.itemsize
    return run_loop(
        begin, step, _finish, lax.stop_gradient(query), workspace=workspace, is_plain=is_plain
    )


def _assess(query: Query, task: Task, outcome: Outcome) -> Refit:
    """Read the profile and its slope from a refit, and judge how far to trust them."""
    profile, side, status = query.profile, query.side, outcome.status
    step = jnp.where(side.held, side.sign * side.step, 0)
    deviance, slope = profile.with_slope(task.problem, outcome.solution, step)
    refit: Any = task.problem
    x, y = jnp.split(outcome.solution.point, [profile.best.size])
    feasible = has_solution(status)
    if profile.request.is_constrained:  # a violation lowers `D` by about this much
        feasible &= profile.per_cost * jnp.abs(y * refit.constraints(x)).sum() <= side.tolerance
    # Where two peaks or rates merge, the Jacobian is singular, and promises a step that is not
    # there. If no step helps, the gradient decides.
    is_stalled = status == Status.STALLED.value
    offset = when(is_stalled, lambda: _gradient_norm(refit, x, y), outcome.optimality)
    # One more step would lower `D` by about `offset^2` for each point.
    rest = offset**2 * profile.request.problem.data.y.size
    converged = (status == Status.CONVERGED.value) | (feasible & (rest <= side.tolerance))
    feasible |= converged
    finite = jnp.isfinite(deviance)
    infeasible = status == Status.INFEASIBLE.value
    return Refit(x, deviance, slope, feasible & finite, converged & finite, infeasible)


def _gradient_norm(refit: Any, x: Array, y: Array) -> Array:
    """Return that of the Lagrangian in the free variables, in units in which it has cosines."""
    fit = refit.fit if y.size else refit
    model = linearize(fit, x, jnp.full((), jnp.inf, x.dtype))
    cosines = model.cosines
    if y.size:
        forces = safe_divide(fit.unit * (y @ refit.normals(x)), model.columns)
        cosines += forces * safe_divide(fit.unit, model.norm)
    return jnp.where(model.columns.any(), norm(projected_gradient(fit.box, x, cosines)), 1)


def _finish(query: Query, carry: tuple[Search, Run]) -> Limit:
    side, state = query.side, carry[0]
    # Far down a valley the terms of a model cancel, and rounding alone can lift the profile.
    is_blurred = ~(query.profile.rounding(state.start) < side.threshold / 2)
    is_blurred &= state.trial - side.origin > side.step
    is_finite = (state.ending == Ending.CROSSED.value) | (state.ending == Ending.EDGE.value)
    ending = jnp.where(is_finite & is_blurred, Ending.FAILED.value, state.ending)
    return Limit(side.sign * state.trial, state.start, ending)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(maxiter: int, equation: Equation, limit: Limit, held: Array, tol: Array) -> Array:
    """Return the limit's value, which if it is `CROSSED` moves so that `D(v) = t^2` holds."""
    return limit.value


@full_precision
def _root_rule(maxiter: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    equation, limit, held, tol = primals
    value, usable = as_root(maxiter, *primals), limit.ending == Ending.CROSSED.value

    def excess(unknowns: tuple[Equation, Array]) -> Array:
        (request, best, dof, threshold), value = unknowns
        profile = Profile.of(request, best, dof)
        start = jnp.where(usable, limit.x, jnp.nan)  # which ends the refit at once
        refit = profile.holding(held, value, start).solve(tol=tol, maxiter=maxiter)
        return profile.deviance(ravel(refit.x, best.dtype)) - threshold**2

    moving = perturbed(equation, tangents[0])
    if not jax.tree.leaves(moving):
        return value, jnp.zeros_like(value)
    # Both derivatives go through the refit's own rule, so this one can be differentiated again.
    still, both = jax.tree.map(lambda _: None, equation), gated((equation, value), usable)
    moving = jax.tree.map(lambda direction: jnp.where(usable, direction, 0), moving)
    slope = push_forward(excess, both, (still, jnp.ones_like(value)))
    change = push_forward(excess, both, (moving, None))
    return value, safe_divide(-jnp.where(usable, change, 0), jnp.where(usable, slope, 0))


as_root.defjvp(_root_rule, symbolic_zeros=True)

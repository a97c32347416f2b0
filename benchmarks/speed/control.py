"""Optimal control beside Ipopt and fatrop. We run in float32 and in float64; they in float64."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.sets.control import BALANCE, OBSTACLE, squares
from benchmarks.sets.control_peers import peer
from benchmarks.speed.processes import in_process
from benchmarks.speed.timing import Entrant, Row, compiled, race, require

PEERS = {"Ipopt": "ipopt", "fatrop": "fatrop"}
BATCH, SAMPLE = 256, 16


def least_cost(task, state0, **options):
    result = task.posed(state0).solve(**options)
    return jnp.where(result.success, result.fun, jnp.nan)


def one_by_one(solve, starts):
    """Return an entrant that calls a compiled solve in a Python loop."""
    starts = [jnp.asarray(start) for start in starts]
    executable = jax.jit(solve).lower(starts[0]).compile()
    return Entrant(lambda: [executable(start).block_until_ready() for start in starts])


def against_peers(name, task):
    starts, solve = task.starts(BATCH), partial(least_cost, task)
    entrants = {"alone": one_by_one(solve, starts[:SAMPLE])}
    for dtype in ("float32", "float64"):
        entrants[dtype] = compiled(jax.vmap(solve), starts.astype(dtype))
    for label, solver in PEERS.items():
        theirs = peer(task, solver)
        entrants[label] = Entrant(lambda theirs=theirs: [theirs(x)[0] for x in starts[:SAMPLE]])
    times = race(entrants, rounds=3)
    each = {key: timed.seconds / len(timed.answer) for key, timed in times.items()}
    for key in ("alone", "float32", "float64"):  # round the obstacle, either way is a solution
        ours = np.asarray(times[key].answer)
        same = np.isclose(ours[:SAMPLE], times["Ipopt"].answer, rtol=1e-4)
        require(np.isfinite(ours).all() and same.mean() >= 0.75, f"{name}, {key}")
    for label in PEERS:
        for dtype in ("float32", "float64"):
            goal = 10 if label == "Ipopt" else None
            work = f"{BATCH} {name} problems, {dtype}"
            yield Row(work, each[label] / each[dtype], f"× {label}", goal)
        goal = 1 if label == "Ipopt" else None
        yield Row(f"One {name} problem", each[label] / each["alone"], f"× {label}", goal)


def horizons():
    def entrant(intervals):
        task = BALANCE._replace(intervals=intervals)
        return one_by_one(partial(least_cost, task), task.starts(SAMPLE))

    times = race({intervals: entrant(intervals) for intervals in (100, 1000)})
    require(np.allclose(times[1000].answer, times[100].answer, rtol=0.01), "the two horizons")
    growth = times[1000].seconds / times[100].seconds
    yield Row("1,000 intervals", growth, "× the time of 100", 12, at_most=True)


def warm_starts():
    """The next step of each closed loop, after a disturbance."""
    starts = BALANCE.starts(BATCH).astype(np.float32)
    last = jax.jit(jax.vmap(lambda x: BALANCE.posed(x).solve()))(starts)
    states = last.x["states"][:, 0] + 0.01
    cold = compiled(jax.vmap(partial(least_cost, BALANCE)), states)
    warm = compiled(jax.vmap(lambda x, old: least_cost(BALANCE, x, warm_start=old)), states, last)
    times = race({"cold": cold, "warm": warm})
    require(np.allclose(times["warm"].answer, times["cold"].answer, rtol=1e-4), "warm starts")
    lead = times["cold"].seconds / times["warm"].seconds
    yield Row(f"{BATCH} warm starts, float32", lead, "× cold ones", 1)


def _first_gradient():
    def loss(weights):
        task = BALANCE._replace(running_cost=lambda m, x, u: squares(weights, x) + 0.05 * u[0] ** 2)
        moves = jax.vmap(lambda x: task.posed(x).solve().x["controls"][0])(starts)
        return jnp.mean(moves**2)

    with jax.enable_x64(False):
        starts, weights = jnp.asarray(BALANCE.starts(BATCH)), jnp.array([1, 0.1, 5, 0.1])
        start = time.perf_counter()
        require(jnp.isfinite(jax.jit(jax.grad(loss))(weights)).all(), "the gradient")
        return time.perf_counter() - start


def optimal_control():
    yield from against_peers("cart-pole", BALANCE)
    yield from against_peers("obstacle", OBSTACLE)
    yield from horizons()
    yield from warm_starts()
    yield Row("First call of a control gradient", in_process(_first_gradient), "s", 10, True)

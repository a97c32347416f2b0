"""A training step through an equilibrium layer, beside optimistix with an iterative adjoint."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix

import jaxopt_lite as jl
from benchmarks.speed.processes import in_process
from benchmarks.speed.timing import Row, compiled, race, require

UNITS, BATCH, FEATURES = 256, 128, 16
FORMS = {"vmapped": True, "as one problem": False}
TRAINING_STEPS = 100
# Of lineax's iterative solvers, GMRES with a short restart is the quickest here whose gradient is
# as accurate as required. BiCGStab breaks down.
RESTART, ACCURACY = 7, 1e-4
# The peer adds its absolute and relative tolerances, and the units are at most 1.
TOLERANCE = 2e-5


def task():
    """Return the first weights, the inputs, and labels that no linear model can learn."""
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((BATCH, FEATURES), np.float32)
    weights = {
        "W": rng.standard_normal((UNITS, UNITS), np.float32) * 0.4 / UNITS**0.5,
        "U": rng.standard_normal((FEATURES, UNITS), np.float32) / FEATURES**0.5,
        "V": rng.standard_normal((UNITS, 2), np.float32) * 0.05,
    }
    return weights, inputs, (inputs[:, 0] * inputs[:, 1] > 0).astype(np.int32)


def cell(z, args):
    return jnp.tanh(z @ args[0] + args[1])


def ours(z, args):
    return jl.fixed_point(cell, z, (args,), tol=TOLERANCE).x


def with_optimistix(z, args):
    solver = optimistix.FixedPointIteration(TOLERANCE / 2, TOLERANCE / 2)
    adjoint = optimistix.ImplicitAdjoint(lineax.GMRES(1e-5, 1e-7, restart=RESTART))
    return optimistix.fixed_point(cell, solver, z, args, adjoint=adjoint, max_steps=1000).value


def unrolled(z, args):
    return jax.lax.scan(lambda z, _: (cell(z, args), None), z, length=120)[0]


def loss(solve, vmapped, weights, inputs, labels):
    def layer(drive):
        return solve(jnp.zeros_like(drive), (weights["W"], drive))

    z = (jax.vmap(layer) if vmapped else layer)(inputs @ weights["U"])
    return optax.softmax_cross_entropy_with_integer_labels(z @ weights["V"], labels).mean()


def gradient(solve, vmapped):
    return jax.grad(partial(loss, solve, vmapped))


def _first_call(solve, vmapped):
    jax.config.update("jax_enable_x64", False)
    data, start = jax.device_put(task()), time.perf_counter()
    jax.block_until_ready(jax.jit(gradient(solve, vmapped))(*data))
    return time.perf_counter() - start


def _trained(step, weights, *data):
    optimizer = optax.adam(1e-3)
    state, update = optimizer.init(weights), jax.jit(optimizer.update)
    for _ in range(TRAINING_STEPS):
        changes, state = update(step(weights, *data), state)
        weights = optax.apply_updates(weights, changes)
    return weights


def equilibria():
    """Training makes the layer contract more slowly, so it is timed before and after."""
    jax.config.update("jax_enable_x64", False)
    first, *data = jax.device_put(task())
    reference = jax.jit(gradient(unrolled, False))
    stages = {"untrained": first, "trained": _trained(reference, first, *data)}
    solvers = {"ours": ours, "optimistix": with_optimistix}
    for form, vmapped in FORMS.items():
        steps = {name: jax.jit(gradient(solve, vmapped)) for name, solve in solvers.items()}
        for stage, weights in stages.items():
            times = race(
                {name: compiled(step, weights, *data) for name, step in steps.items()}, rounds=15
            )
            exact = reference(weights, *data)["W"]
            for name, timed in times.items():
                error = np.linalg.norm(timed.answer["W"] - exact) / np.linalg.norm(exact)
                require(error < ACCURACY, f"the gradient of an equilibrium layer, {name}")
            lead = times["optimistix"].seconds / times["ours"].seconds
            yield Row(f"Equilibrium layer, {form}, {stage}", lead, "× optimistix", 1)
    for form, vmapped in FORMS.items():
        seconds, peer = (in_process(_first_call, solve, vmapped) for solve in solvers.values())
        work = f"First gradient of an equilibrium layer, {form}"
        yield Row(work, seconds / peer, "× optimistix's", 3, True, None, seconds)

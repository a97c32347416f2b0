"""A training step through a batch of quadratic programs that share their matrices."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import qpax

import jaxopt_lite as jl
from benchmarks.speed.processes import in_process
from benchmarks.speed.timing import Row, compiled, race, require

BATCH, FEATURES, PROCESSES = 256, 16, 2
# Variables, inequalities, equalities and the float type.
LAYERS = (
    (24, 48, 0, "float32"),
    (48, 48, 6, "float32"),
    (64, 128, 0, "float32"),
    (24, 48, 0, "float64"),
)
# In float32 some lane never meets qpax's tolerance, so the batch takes all its 30 iterations.
FEW_ITERATIONS = 10


def model(n, m, p, dtype):
    """Return the parameters, and a batch of features and targets."""
    rng = np.random.default_rng(0)

    def normal(rows, columns, variance):
        return rng.normal(0, variance**0.5, (rows, columns)).astype(dtype)

    shared = {"root": n, "G": m, "A": p}
    params = {name: normal(rows, n, 1 / n) for name, rows in shared.items()}
    heads = {"q": (n, 1), "h": (m, 1), "b": (p, 0.01)}
    params |= {name: normal(FEATURES, size, v / FEATURES) for name, (size, v) in heads.items()}
    return params, normal(BATCH, FEATURES, 1), normal(BATCH, n, 1)


def ours(P, q, A, b, G, h):
    return jl.quadprog(P, q, G, h, A, b).x


def loss(solve, params, features, targets):
    P = params["root"] @ params["root"].T + jnp.eye(len(params["root"])) / 10
    q, b, h = (features @ params[name] for name in "qbh")
    layer = jax.vmap(solve, (None, 0, None, 0, None, 0))
    x = layer(P, q, params["A"], b, params["G"], jax.nn.softplus(h) / 2)
    return jnp.mean((x - targets) ** 2), x


def training_step(solve):
    return jax.value_and_grad(partial(loss, solve), has_aux=True)


def check_gradient(gradient, params, *batch):
    """Compare the slope along each parameter's gradient with a central difference in float64."""
    params, batch, gradient = jax.tree.map(
        lambda leaf: np.asarray(leaf, float), (params, batch, gradient)
    )
    value = jax.jit(lambda params: loss(ours, params, *batch)[0])
    for name, slope in gradient.items():
        if slope.size:
            size = np.linalg.norm(slope)
            up, down = (
                value(params | {name: params[name] + h * slope / size}) for h in (1e-7, -1e-7)
            )
            require(abs((up - down) / 2e-7 / size - 1) < 1e-2, f"a QP layer's gradient in {name}")


def first_call(solve):
    with jax.enable_x64(False):
        data, start = model(*LAYERS[2]), time.perf_counter()
        jax.block_until_ready(jax.jit(training_step(solve))(*data))
        return time.perf_counter() - start


def training_steps():
    rows = []
    for n, m, p, dtype in LAYERS:
        data, solvers = model(n, m, p, dtype), {"ours": ours, "qpax": qpax.solve_qp_primal}
        if dtype == "float32":
            solvers["qpax tuned"] = partial(qpax.solve_qp_primal, max_iter=FEW_ITERATIONS)
        with jax.enable_x64(dtype == "float64"):
            times = race({key: compiled(training_step(f), *data) for key, f in solvers.items()})
        seconds, ((_, x), gradient), _ = times.pop("ours")
        work = f"Training a QP layer, {n} variables, {dtype}"
        if dtype == "float32":
            check_gradient(gradient, *data)
        for peer, timed in times.items():
            error = np.abs(x - timed.answer[0][1]).max(axis=1)
            require(np.mean(error < 1e-2) >= 0.95, f"{work}, {peer}")
            goal, rate = (1, BATCH / seconds) if peer == "qpax" else (None, None)
            rows.append(Row(work, timed.seconds / seconds, f"× {peer}", goal, rate=rate))
    return rows


def qp_layers():
    # On two cores, qpax's concurrent batched LAPACK calls can deadlock jaxlib's thread pool.
    yield from in_process(training_steps, cores=1)
    solvers = ours, qpax.solve_qp_primal
    runs = [[in_process(first_call, solve) for solve in solvers] for _ in range(PROCESSES)]
    first, peer = np.min(runs, axis=0)
    yield Row("First call of a QP layer's gradient", first / peer, "× qpax's", 3, True, None, first)

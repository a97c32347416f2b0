"""How global fits and errors in x scale, beside SciPy with a sparse Jacobian and beside ODRPACK."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import odrpack
from scipy.optimize import least_squares
from scipy.sparse import csr_array

import jaxopt_lite as jl
from benchmarks.speed.timing import Entrant, compiled, race

T = np.linspace(0, 10, 50)


def decays(t, fast, slow, a, b, offset, xp=jnp):
    return a * xp.exp(-fast * t) + b * xp.exp(-slow * t) + offset


def peak(t, width, slope, height, centre, offset, xp=jnp):
    return height * xp.exp(-0.5 * ((t - centre) / width) ** 2) + slope * t + offset


# The true shared values and their starts, then the ranges of the local ones and their starts.
WORKLOADS = {
    decays: (
        {"fast": (2, 1), "slow": (0.3, 0.1)},
        {"a": (0.5, 2, 1), "b": (0.5, 2, 1), "offset": (0, 1, 0)},
    ),
    peak: (
        {"width": (0.7, 1), "slope": (0.05, 0)},
        {"height": (0.5, 2, 1), "centre": (4, 6, 5), "offset": (0, 1, 0)},
    ),
}


def simulated(model, count):
    (shared, local), rng = WORKLOADS[model], np.random.default_rng(0)
    own = {name: rng.uniform(low, high, (count, 1)) for name, (low, high, _) in local.items()}
    truth = {name: value for name, (value, _) in shared.items()}
    return model(T, **truth, **own, xp=np) + rng.normal(0, 0.02, (count, T.size))


def starts(model):
    return [{name: float(v[-1]) for name, v in part.items()} for part in WORKLOADS[model]]


def by_scipy(model, y, tuned):
    """Return the least cost: at the defaults with the sparsity, or scaled and with exact slopes."""
    (shared, local), count = starts(model), len(y)
    own = 2 + 3 * np.arange(count)[:, None] + np.arange(3)
    columns = np.hstack([np.tile([0, 1], (count, 1)), own]).repeat(T.size, axis=0).ravel()

    def values(p, step=(0,) * 5):
        parts = [*p[:2], *p[2:].reshape(count, 3).T[..., None]]
        return model(T, *(part + h for part, h in zip(parts, step, strict=True)), xp=np)

    def matrix(entries):
        return csr_array((entries.ravel(), columns, np.arange(0, columns.size + 1, 5)))

    def jacobian(p):
        return matrix(np.stack([values(p, h).imag * 1e20 for h in 1e-20j * np.eye(5)], axis=-1))

    x0 = np.r_[list(shared.values()), np.tile(list(local.values()), count)]
    options = {"jac": jacobian, "x_scale": "jac"}
    options = options if tuned else {"jac_sparsity": matrix(np.ones(columns.size))}
    return least_squares(lambda p: (values(p) - y).ravel(), x0, **options).cost


def global_fits(model, dtype):
    def fit(y):
        return jl.global_fit(model, T, y, *starts(model))

    few, many, most = (simulated(model, count).astype(dtype) for count in (2_000, 20_000, 200_000))
    calls = {
        "few": partial(fit, few),
        "jitted": partial(jax.jit(fit), few),
        "plain": partial(by_scipy, model, few, tuned=False),
        "tuned": partial(by_scipy, model, few, tuned=True),
    }
    found = race({name: Entrant(call) for name, call in calls.items()})
    found |= race({len(y): compiled(fit, y) for y in (many, most)})
    assert all(found[name].answer.success for name in ("few", 20_000, 200_000))
    assert found["few"].answer.cost < (1 + 1e-5) * min(found[k].answer for k in ("plain", "tuned"))
    seconds = {name: timed.seconds for name, timed in found.items()}
    leads = (
        seconds[peer] / seconds[ours] for peer in ("plain", "tuned") for ours in ("few", "jitted")
    )
    print(
        f"{model.__name__}, {dtype}: 200,000 curves take {seconds[200_000]:.2f} s, "
        f"{seconds[200_000] / seconds[20_000]:.1f} times as long as 20,000. At 2,000, "
        "{:.0f} times SciPy's rate (jitted {:.0f}); if tuned, {:.0f} ({:.0f})".format(*leads)
    )


def errors_in_x():
    def model(t, height, rate, offset, xp=jnp):
        return height * xp.exp(-rate * t) + offset

    rng, calls, p0 = np.random.default_rng(0), [], np.array([1, 1, 0.1])
    for count in (10_000, 100_000):
        t = np.linspace(0, 4, count)
        x, y = rng.normal([t, model(t, 2.5, 1.3, 0.5, np)], 0.05)
        calls.append(lambda x=x, y=y: jl.curve_fit(model, x, y, p0, sigma_x=1.0))
    calls.append(lambda: odrpack.odr_fit(lambda t, p: model(t, *p, np), x, y, p0))
    fewer, more, peer = race(dict(enumerate(map(Entrant, calls)))).values()
    assert abs(2 * more.answer.cost / peer.answer.sum_square - 1) < 1e-6
    print(
        f"Errors in x: 100,000 points take {more.seconds / fewer.seconds:.1f} times as long as "
        f"10,000, at {peer.seconds / more.seconds:.1f} times ODRPACK's rate"
    )


if __name__ == "__main__":
    for dtype in ("float32", "float64"):
        jax.config.update("jax_enable_x64", dtype == "float64")
        for model in WORKLOADS:
            global_fits(model, dtype)
    errors_in_x()

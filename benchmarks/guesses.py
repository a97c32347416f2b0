"""How often a fit from a model's guess ends at or below the cost of the true parameters.

Also what a guess costs, and how `hill` and `logistic` fit the measured dose-response curves.
Arguments choose among the models and `doses`.
"""

import sys
import time

import jax
import numpy as np

import jaxopt_lite as jl
from benchmarks.sets import DATA, dose_response, random_curves

CURVES = 500  # of each length
POINTS = (12, 30, 100, 500)


def fitter(model, **options):
    """Return a function from batches of `x` and `y` to the parameters and `success`."""

    def fit(x, y):
        result = jl.curve_fit(model, x, y, nan_policy="omit", **options)
        return result.x, result.success

    return jax.jit(jax.vmap(fit))


def values(model, x, parameters):
    """Return the fitted curves, computed in float64."""
    with jax.enable_x64(True):
        columns = {name: np.float64(value)[:, None] for name, value in parameters.items()}
        return np.asarray(jax.jit(model)(np.float64(np.moveaxis(x, 0, -2)), **columns))


def trial(name, count, points, dtype, seed=0):
    """Say of each random curve whether its fit reaches the true cost, and whether it succeeds."""
    model, curves = (
        getattr(jl.models, name),
        random_curves.simulate(name, count, points, dtype, seed),
    )
    with jax.enable_x64(np.dtype(dtype) == "float64"):
        parameters, success = jax.device_get(fitter(model)(curves.x, curves.y))
    cost = random_curves.costs(curves, values(model, curves.x, parameters))
    return cost <= random_curves.costs(curves, curves.truth), success


def microseconds(name, points=100, count=2000):
    """Return the time for a curve of its guess, and of its fit from the true parameters."""
    model, curves = getattr(jl.models, name), random_curves.simulate(name, count, points, "float32")
    guess = jax.jit(jax.vmap(model.guess))
    fit = jax.jit(jax.vmap(lambda x, y, p0: jl.curve_fit(model, x, y, p0, nan_policy="omit").x))

    def once(function, *args):
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        return (time.perf_counter() - start) * 1e6 / count

    calls = (guess, curves.x, curves.y), (fit, curves.x, curves.y, curves.parameters)
    return [min(once(*call) for _ in range(5)) for call in calls]


# The reference bounds both levels. Their difference gets the range that those bounds allow.
_LEVELS = {"offset": (0, 3), "amplitude": (-3.5, 3)}
DOSE_RESPONSE = {
    "hill": (dose_response.HILL, _LEVELS | {"ec50": (1e-3, 1e6), "slope": (0.1, 10)}),
    "logistic": (
        dose_response.REFERENCE,
        _LEVELS | {"center": (-12, -3), "sigma": (0.1 / np.log(10), 10 / np.log(10))},
    ),
}


def compare_doses(name, bounded, control=False):
    """Return each curve's cost from the guess and from the reference start, and the parameters.

    The reference start is fitted in the reference's own form, within its bounds or not alike.
    """
    (form, box), model = DOSE_RESPONSE[name], getattr(jl.models, name)
    x, ys = form.load()
    if name == "hill" and not control:
        x, ys = x[1:], ys[:, 1:]
    lower, upper = ({key: pair[k] for key, pair in box.items()} for k in (0, 1))
    options = {"lower": lower, "upper": upper} if bounded else {}
    xs = np.broadcast_to(x, ys.shape)
    parameters, _ = jax.device_get(fitter(model, **options)(xs, ys))
    form = form if bounded else form._replace(lower=None, upper=None)
    with np.errstate(all="ignore"):
        reference = form.costs(x, ys, jax.jit(jax.vmap(lambda y: form.fit(x, y).x))(ys))
    return np.nansum((values(model, xs, parameters) - ys) ** 2, 1) / 2, reference, parameters


def show_rates(names):
    print(f"Of {CURVES} curves each of {POINTS} points: % at or below the true cost (the least")
    print("of any length) and % successful, in float32 | float64 | microseconds of guess and fit")
    for name in names:
        cells = []
        for dtype in ("float32", "float64"):
            reached, success = np.stack([trial(name, CURVES, n, dtype) for n in POINTS], 1) * 100
            cells.append(
                f"{reached.mean():5.1f} ({reached.mean(1).min():5.1f}) {success.mean():5.1f}"
            )
        cells.append("{:6.1f} {:6.1f}".format(*microseconds(name)))
        print(f"{name:22}", " | ".join(cells), flush=True)
        jax.clear_caches()


def show_doses():
    print("Dose-response: total cost from the guess and the reference start; better/worse by 1%")
    for name, control in (("hill", False), ("hill", True), ("logistic", False)):
        for bounded in (True, False):
            cells = []
            for x64 in (False, True):
                with jax.enable_x64(x64):
                    ours, reference, _ = compare_doses(name, bounded, control)
                better, worse = np.sum(ours < 0.99 * reference), np.sum(ours > 1.01 * reference)
                cells.append(f"{ours.sum():7.2f} {reference.sum():7.2f} {better:4}/{worse:<4}")
            label = name + " with dose 0" * control + (", bounded" if bounded else ", free")
            print(f"{label:26}", " | ".join(cells), flush=True)


if __name__ == "__main__":
    chosen = sys.argv[1:] or [*jl.models.__all__, "doses"]
    show_rates([name for name in chosen if name != "doses"])
    if "doses" in chosen and (DATA / "dose_response").exists():
        show_doses()

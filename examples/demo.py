"""Fit 100,000 simulated dose-response curves, or those of a table, and plot the outcome."""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxopt_lite as jl
from examples.table import Table, read_table

START = {"pec50": 7.0, "slope": 1.0, "front": 1.0, "back": 0.5}
LOWER = {"pec50": 3.0, "slope": 0.1, "front": 0.0, "back": -0.5}
UPPER = {"pec50": 12.0, "slope": 10.0, "front": 3.0, "back": 3.0}


def model(log_dose, pec50, slope, front, back):
    """Return the viability at a dose, given as log10 of mol/l."""
    return back + (front - back) * jax.nn.sigmoid(-np.log(10).item() * slope * (log_dose + pec50))


def simulate(count):
    """Return a table of noisy curves, and their true parameters."""
    rng = np.random.default_rng(0)
    ranges = {"pec50": (6, 8), "slope": (0.7, 2), "front": (0.9, 1.1), "back": (0, 0.4)}
    truth = {name: rng.uniform(*span, count) for name, span in ranges.items()}
    doses = 10_000 / 3.0 ** np.arange(10, -1, -1)
    clean = jax.vmap(lambda p: model(np.log10(doses * 1e-9), **p))(truth)
    values = np.asarray(clean) + 0.03 * rng.standard_normal(clean.shape)
    return Table([f"curve {k}" for k in range(count)], doses, values), truth


def fit_all(x, ys):
    """Fit every row of `ys`, and print the statuses and the rate."""

    def fit(y):
        return jl.curve_fit(model, x, y, START, lower=LOWER, upper=UPPER, nan_policy="omit")

    started = time.perf_counter()
    compiled = jax.jit(jax.vmap(fit)).lower(ys).compile()
    ready = time.perf_counter()
    fits = jax.device_get(compiled(ys))
    rate = len(ys) / (time.perf_counter() - ready)
    print(f"{len(ys):,} curves: {fits.message}")
    print(f"{rate:,.0f} fits a second, after {ready - started:.1f} s of compilation")
    return fits


def report(fits, truth):
    """Print the typical estimates and standard errors, and any error against the truth."""
    for name in START if fits.success.any() else ():
        found, stderr = fits.x[name][fits.success], fits.stderr[name][fits.success]
        line = f"{name:>6}: median {np.median(found):.3f}, standard error {np.median(stderr):.3f}"
        if truth:
            line += f", error against the truth {np.median(abs(fits.x[name] - truth[name])):.3f}"
        print(line)


def plot(names, x, ys, fits, truth, path):
    """Save a picture of a few fits, and of all the potencies."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    curves, potencies = figure.subplots(1, 2)
    fine = np.linspace(x.min(), x.max(), 200)
    for k in np.unique(np.linspace(0, len(ys) - 1, 5).astype(int)):
        fitted = model(fine, **{name: values[k] for name, values in fits.x.items()})
        (line,) = curves.plot(fine, fitted, label=names[k].replace("$", r"\$"))
        curves.plot(x, ys[k], "o", color=line.get_color(), markersize=4)
    curves.set(xlabel="log10 dose (mol/l)", ylabel="viability", title="Some fits")
    curves.legend(fontsize="small")
    if truth:
        potencies.hexbin(truth["pec50"], fits.x["pec50"], gridsize=70, mincnt=1, bins="log")
        potencies.set(xlabel="true pEC50", ylabel="fitted pEC50", title="All curves")
    else:
        potencies.hist(fits.x["pec50"][fits.success & (fits.stderr["pec50"] < 0.5)], bins=60)
        potencies.set(xlabel="pEC50", ylabel="curves", title="Potencies known to within 0.5")
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")


def main(arguments=None):
    """Run the demo."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", type=Path, help="CSV: `name`, then doses in nM")
    parser.add_argument("--curves", type=int, default=100_000, help="how many to simulate")
    parser.add_argument("--plot", type=Path, default=Path("demo.png"))
    options = parser.parse_args(arguments)
    if options.curves < 1:
        parser.error("--curves must be at least 1")
    try:
        table, truth = (
            (read_table(options.table), None) if options.table else simulate(options.curves)
        )
    except (OSError, ValueError) as error:
        sys.exit(f"{options.table}: {getattr(error, 'strerror', None) or error}")
    for note in table.notes:
        print(f"{options.table}: {note}", file=sys.stderr)
    dosed = table.doses > 0  # the control is no measurement, and has no logarithm
    x, ys = np.log10(table.doses[dosed] * 1e-9), table.values[:, dosed]
    fits = fit_all(x, ys)
    report(fits, truth)
    plot(table.names, x, ys, fits, truth, options.plot)


if __name__ == "__main__":
    main()

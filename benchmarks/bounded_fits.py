"""How often a bounded fit ends above SciPy's cost, and how often below."""

import jax
import numpy as np

from benchmarks.sets import bounded

CURVES = 300


def compare(family):
    """Return, for float32 and float64 and for each kind of start, the worse and the better fits."""
    simulated = [bounded.simulate(family, CURVES, start) for start in bounded.STARTS]
    ys, starts = map(np.concatenate, zip(*simulated, strict=True))
    reference = bounded.costs(family, ys, bounded.scipy_fits(family, ys, starts))
    counts = []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            ratio = bounded.costs(family, ys, bounded.fitter(family)(ys, starts).x) / reference
        counts.append([[np.sum(r > 1.01), np.sum(r < 0.99)] for r in ratio.reshape(-1, CURVES)])
    return np.array(counts)


def show(label, counts):
    cells = ("  ".join(f"{worse:3}/{better:<3}" for worse, better in row) for row in counts)
    print(f"{label:22}", " | ".join(cells), flush=True)


if __name__ == "__main__":
    print(f"Worse/better by 1%, of {CURVES}, from {bounded.STARTS} starts, in float32 | float64")
    total = 0
    for name, family in bounded.FAMILIES.items():
        show(name, counts := compare(family))
        total += counts
        jax.clear_caches()
    show("all", total)

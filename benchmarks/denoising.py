"""Total-variation denoising of a 512 by 512 image by `primal_dual`, in float32.

The duality gap is computed again in float64, from the returned points alone.
"""

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

WEIGHT = 0.1


def images(size):
    """Return a disc and a square on a ramp, clean and with noise of deviation 0.1."""
    u, v = np.mgrid[: 1 : size * 1j, : 1 : size * 1j]
    disc, square = np.hypot(u - 0.35, v - 0.35) < 0.2, np.maximum(abs(u - 0.7), abs(v - 0.7)) < 0.15
    clean = 0.3 * v + 0.5 * disc + 0.7 * square
    return clean, (clean + 0.1 * np.random.default_rng(0).normal(size=u.shape)).astype(np.float32)


def differences(image, xp=jnp):
    down, right = xp.diff(image, axis=0), xp.diff(image, axis=1)
    return xp.stack([xp.pad(down, ((0, 1), (0, 0))), xp.pad(right, ((0, 0), (0, 1)))])


def denoise(noisy, **options):
    misfit, variation = jl.prox.squared_l2().shifted(noisy), jl.prox.group_l1(WEIGHT, axis=0)
    return jl.primal_dual(misfit, variation, differences, noisy, **options)


def objectives(noisy, result):
    """Return the primal and the dual objective, between which the minimum lies."""
    x, y, noisy = (np.asarray(a, float) for a in (result.x, result.dual, noisy))
    y = y / np.maximum(1, np.hypot(*y) / WEIGHT)
    primal = np.sum((x - noisy) ** 2) / 2 + WEIGHT * np.hypot(*differences(x, np)).sum()
    pull = np.diff(y[0, :-1], axis=0, prepend=0, append=0)
    pull += np.diff(y[1, :, :-1], axis=1, prepend=0, append=0)
    return primal, -np.sum(pull * noisy + pull**2 / 2)


def main():
    clean, noisy = images(512)
    print("| tol | iterations | reported gap | recomputed gap | objective | rms error |")
    print("| --- " * 6 + "|")
    for tol in (1e-4, None):
        result = denoise(noisy, tol=tol)
        primal, dual = objectives(noisy, result)
        error = np.sqrt(np.mean((np.asarray(result.x) - clean) ** 2))
        print(
            f"| {tol or 'default'} | {result.nit} | {result.gap:.4f} | {primal - dual:.4f} "
            f"| {primal:.2f} | {error:.4f} |"
        )


if __name__ == "__main__":
    main()

"""What the families of seeded problems share: shifts, a batched solve, and the judged outcome."""

from typing import NamedTuple

import jax
import numpy as np

COUNT = 10_000
DECADES = {"float32": 5, "float64": 9}


class Trials(NamedTuple):
    """A family's results, with what an independent judge says of each problem.

    Attributes:
        wrong: Whether the returned point is no solution, by more than rounding forces.
        resolvable: Whether there is a solution, and the dtype leaves three digits of it.
    """

    result: object
    wrong: np.ndarray
    resolvable: np.ndarray


class Draws:
    """Seeded numbers that the dtype holds exactly, so that solver and judge see one problem."""

    def __init__(self, dtype, seed):
        self.dtype, self.rng = np.dtype(dtype), np.random.default_rng(seed)
        self.eps = float(np.finfo(dtype).eps)

    def rounded(self, array):
        return np.asarray(array, self.dtype).astype(float)

    def normal(self, *shape):
        return self.rounded(self.rng.normal(size=(COUNT, *shape)))

    def uniform(self, low, high, *shape):
        return self.rounded(self.rng.uniform(low, high, (COUNT, *shape)))

    def shifts(self, *shape):
        """Return shifts of any decade and sign. A third of the problems have none."""
        decades = self.rng.uniform(0, DECADES[self.dtype.name], COUNT)
        sizes = 10**decades * (self.rng.random(COUNT) > 1 / 3)
        signed = self.rng.uniform(0.3, 1, (*shape, COUNT)) * self.rng.choice([-1, 1], (*shape, 1))
        return self.rounded(np.moveaxis(signed * sizes, -1, 0))

    def matrices(self, n, condition):
        """Return square matrices with singular values from 1 down to at most `1 / condition`."""
        left, right = np.linalg.qr(self.rng.normal(size=(2, COUNT, n, n)))[0]
        values = condition ** -(self.uniform(0, 1, 1) * np.linspace(0, 1, n))
        return self.rounded(left * values[:, None, :] @ right)

    def solve(self, solver, *columns):
        """Solve all the problems as one batch in the dtype."""
        with jax.enable_x64(self.dtype == np.float64):
            arrays = (np.asarray(column, self.dtype) for column in columns)
            return jax.device_get(jax.jit(jax.vmap(solver))(*arrays))


def times(matrices, vectors):
    return (matrices * vectors[..., None, :]).sum(axis=-1)

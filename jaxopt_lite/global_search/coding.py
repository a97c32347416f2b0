"""How a genetic algorithm writes a point as genes, and crosses and mutates them.

Genes have an individual in each row and a variable in each column. Every operator takes its
chance as uniform numbers, since each call of a generator is slow to compile.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

# A child may lie beyond either parent by this fraction of their distance. Without it, crossing
# alone would shrink the population.
_OVERSHOOT = 0.5
_FINEST_MUTATION = 1e-3  # of the box; finer steps are left to crossover and the polish


@dataclass(frozen=True)
class Real:
    """A gene is the variable's place in the unit interval."""

    def encode(self, unit: Array) -> Array:
        """Return the genes of points in the cube."""
        return unit

    def decode(self, genes: Array, dtype: Any) -> Array:
        """Return the points of genes."""
        return genes

    def cross(self, mother: Array, father: Array, chance: Array) -> Array:
        """Blend the parents: half of the children gene by gene, and half along their line.

        The first suits variables that act apart, and the second valleys in any direction.
        """
        fraction = jnp.where(chance[1, :, :1] < 0.5, chance[0], chance[0, :, :1])
        return mother + ((1 + 2 * _OVERSHOOT) * fraction - _OVERSHOOT) * (father - mother)

    def mutate(self, genes: Array, hit: Array, chance: Array) -> Array:
        """Shift the genes that are `hit`, by steps that are as likely on every scale."""
        step = (2 * chance[0] - 1) * _FINEST_MUTATION ** (chance[1] ** 2)
        return jnp.clip(genes + jnp.where(hit, step, 0), 0, 1)


@dataclass(frozen=True)
class Binary:
    """A gene is a word of `bits` in Gray's code, where neighbouring values differ in one bit."""

    bits: int

    def encode(self, unit: Array) -> Array:
        """Return the genes of points in the cube."""
        levels = jnp.minimum((unit * 2**self.bits).astype(jnp.int32), 2**self.bits - 1)
        return levels ^ (levels >> 1)

    def decode(self, genes: Array, dtype: Any) -> Array:
        """Return the points of genes. Each binary digit is the parity of the bits down to it."""
        for shift in (1, 2, 4, 8, 16):
            genes ^= genes >> shift
        top = 2**self.bits - 1
        return jnp.where(genes == top, 1, genes.astype(dtype) / top)

    def cross(self, mother: Array, father: Array, chance: Array) -> Array:
        """Cut each word at a random place, and take either part from each parent."""
        tail = self._bit(chance[0]) - 1
        mask = jnp.where(chance[1] < 0.5, tail, ~tail)
        return (mother & mask) | (father & ~mask)

    def mutate(self, genes: Array, hit: Array, chance: Array) -> Array:
        """Flip a bit of each gene that is `hit`."""
        return genes ^ jnp.where(hit, self._bit(chance[0]), 0)

    def _bit(self, chance: Array) -> Array:
        return 1 << jnp.minimum((chance * self.bits).astype(jnp.int32), self.bits - 1)

"""The open nodes of a search, in a fixed number of slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.interface.bounds import Box


class Node(NamedTuple):
    """A part of the search space.

    Attributes:
        bounds: Those of the variables.
        basis: Which columns were basic at the parent's optimum.
        variable: The one that was branched on.
        shift: How far the branch moves it from the parent's optimum, in the user's units.
    """

    bounds: Box
    basis: Array
    variable: Array
    shift: Array


class Store(NamedTuple):
    """Nodes, each with a bound on its objective. That of a free slot is `inf`.

    Attributes:
        nodes: One for each slot, and a spare that takes the writes that are not wanted.
        stamps: When each node was added.
        discarded: The least bound of all that has left the search without being divided.
        lost: How many nodes have left it unsettled.
    """

    nodes: Node
    bounds: Array
    stamps: Array
    discarded: Array
    lost: Array

    @classmethod
    def empty(cls, like: Node, capacity: int) -> "Store":
        """Return a store with no nodes."""
        nodes = jax.tree.map(lambda leaf: jnp.zeros((capacity + 1, *leaf.shape), leaf.dtype), like)
        bounds, stamps = jnp.full(capacity, jnp.inf, like.shift.dtype), jnp.zeros(capacity, "int32")
        return cls(nodes, bounds, stamps, bounds[0], stamps[0])

    @property
    def occupied(self) -> Array:
        """The number of open nodes."""
        return jnp.sum(self.bounds < jnp.inf)

    def discarding(self, bound: Array, unsettled: Array) -> "Store":
        """Account for a node that is given up, so that the bound of the search stays true."""
        return self._replace(
            discarded=jnp.minimum(self.discarded, bound), lost=self.lost + unsettled
        )

    def without(self, settled: Array) -> "Store":
        """Free the slots of nodes that cannot matter any more."""
        least = jnp.min(jnp.where(settled, self.bounds, jnp.inf))
        kept = self._replace(bounds=jnp.where(settled, jnp.inf, self.bounds))
        return kept.discarding(least, jnp.asarray(False))

    def adding(self, node: Node, bound: Array, wanted: Array) -> "Store":
        """Add a node if it is `wanted`. In a full store it evicts the least promising one."""
        worst = jnp.argmax(self.bounds)
        evicted = jnp.where(wanted, self.bounds[worst], jnp.inf)
        # A slice is written in place, where XLA would spread a scatter over its threads.
        slot = jnp.where(wanted, worst, self.bounds.size)
        nodes = jax.tree.map(
            lambda slots, new: lax.dynamic_update_index_in_dim(slots, new, slot, 0),
            self.nodes,
            node,
        )
        filled = jnp.arange(self.bounds.size) == slot
        bounds = jnp.where(filled, bound, self.bounds)
        stamps = jnp.where(filled, self.stamps.max() + 1, self.stamps)
        added = self._replace(nodes=nodes, bounds=bounds, stamps=stamps)
        return added.discarding(evicted, evicted < jnp.inf)

    def taking(self, newest: Array) -> tuple["Store", Node, Array]:
        """Remove the `newest` node, or else that with the least bound; return it and its bound."""
        latest = jnp.argmax(jnp.where(self.bounds < jnp.inf, self.stamps, -1))
        slot = jnp.where(newest, latest, jnp.argmin(self.bounds))
        node = jax.tree.map(lambda slots: slots[slot], self.nodes)
        return self._replace(bounds=self.bounds.at[slot].set(jnp.inf)), node, self.bounds[slot]

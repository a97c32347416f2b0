"""A genetic algorithm on islands."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.registry import register
from jaxopt_lite.global_search.coding import Binary, Real
from jaxopt_lite.global_search.problem import Landscape
from jaxopt_lite.global_search.sampling import Sampling
from jaxopt_lite.interface.inputs import require_choice
from jaxopt_lite.interface.settings import require_count

_DEFAULT_BITS, _MAX_BITS = 16, 24  # float32 tells 2**24 levels apart
# A fall counts as progress if it is this fraction of all the fall since the first generation.
_PROGRESS = 1e-4


class Islands(NamedTuple):
    """The populations, and how the search fares.

    Attributes:
        genes: By island, individual and variable. The elite come first.
        values: By island and individual.
        first: The first finite best value.
        marked: The best value at the last progress.
        idle: The generations since then.
    """

    genes: Array
    values: Array
    first: Array
    marked: Array
    idle: Array


@register("minimize_global")
@dataclass(frozen=True, kw_only=True)
class Genetic(Sampling):
    """Breed populations of points by selection, crossover and mutation: `"genetic"`.

    Each parent wins a tournament of two, and the elite survive unchanged. One population soon
    settles in one basin, often the widest, so several evolve apart on islands. Pick it for a cheap
    function that is rough, has steps or has no derivative. Success means that the best value has
    stopped falling, and that the polish converged.

    Attributes:
        population: The individuals on each island; by default `16 + 4 n` for `n` variables.
        islands: The number of populations.
        elite: How many of each island's best survive a generation.
        crossover: The probability that a child has two parents.
        mutation: The probability that a variable of a child mutates; by default `1 / (2 n)`.
        coding: "real" blends numbers. "binary" cuts and flips words in Gray's code.
        bits: The length of those words: 16 by default, and 24 at most.
        patience: The generations without progress that end the search; by default `20 + 2 n`.
        polish: `True` for a local solve without derivatives, a method of `minimize`, or `False`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> stairs = lambda x: jnp.sum(jnp.abs(jnp.floor(x) - jnp.array([3, -2])))
        >>> method, key = jl.Genetic(coding="binary", polish=False), jax.random.key(0)
        >>> result = jl.minimize_global(stairs, lower=[-50, -50], upper=50, key=key, method=method)
        >>> print(jnp.floor(result.x), result.fun)
        [ 3. -2.] 0.0

    References:
        D. E. Goldberg, Genetic Algorithms in Search, Optimization, and Machine Learning,
        Addison-Wesley, 1989. L. J. Eshelman and J. D. Schaffer, Real-coded genetic algorithms and
        interval-schemata, Foundations of Genetic Algorithms 2, 1993.
    """

    name: ClassVar[str] = "genetic"

    population: Any = None
    islands: int = 8
    elite: int = 2
    crossover: float = 0.9
    mutation: Any = None
    coding: str = "real"
    bits: int | None = None
    patience: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_counts("population", "bits", "patience")
        require_count("islands", self.islands)
        require_choice("coding", self.coding, ("real", "binary"))
        if self.bits is not None and (self.coding == "real" or self.bits > _MAX_BITS):
            raise ValueError(f"`bits` needs `coding='binary'`, and is {_MAX_BITS} at most.")
        most = self.population or float("inf")
        if not isinstance(self.elite, numbers.Integral) or not 0 <= self.elite < most:
            raise ValueError(
                f"`elite` must be a whole number from 0 to below `population`, not {self.elite!r}."
            )
        rates = {"crossover": self.crossover, "mutation": self.mutation or 0}
        for name, rate in rates.items():
            if not isinstance(rate, numbers.Real) or not 0 <= float(rate) <= 1:
                raise ValueError(f"`{name}` must be a probability from 0 to 1, not {rate!r}.")

    def adapted(self, problem: Landscape) -> Self:
        """Scale the population, the mutation and the patience with the dimension."""
        n = problem.dimension
        return replace(
            super().adapted(problem),
            population=self.population or 16 + 4 * n,
            mutation=1 / (2 * n) if self.mutation is None else self.mutation,
            patience=self.patience or 20 + 2 * n,
        )

    @property
    def _code(self) -> Real | Binary:
        return Real() if self.coding == "real" else Binary(self.bits or _DEFAULT_BITS)

    def default_maxiter(self, problem: Landscape) -> int:
        """Allow for slow progress."""
        return max(1000, 50 * self.patience)

    def first_memory(self, problem: Landscape) -> Islands:
        """Return islands without a living individual."""
        unit = jnp.zeros((self.islands, self.population, problem.dimension), problem.dtype)
        unknown = jnp.full((), jnp.inf, problem.dtype)
        values = jnp.full(unit.shape[:2], unknown)
        return Islands(self._code.encode(unit), values, unknown, unknown, jnp.zeros((), jnp.int32))

    def propose(self, problem: Landscape, memory: Islands, iteration: Array) -> tuple[Array, Any]:
        """Replace all but the elite by children."""
        children, n = self.population - self.elite, problem.dimension
        shape = (self.islands, children, 5 + 5 * n)
        chance = jax.random.uniform(problem.key(iteration), shape, problem.dtype)
        genes, values = jax.vmap(self._breed)(memory.genes, memory.values, chance)
        unit = self._code.decode(genes[:, self.elite :].reshape(-1, n), problem.dtype)
        return unit, memory._replace(genes=genes, values=values)

    def _breed(self, genes: Array, values: Array, chance: Array) -> tuple[Array, Array]:
        """Return an island's next generation, with the values of its elite in front."""
        code, picks, mates = self._code, chance[:, :4].T, chance[:, 4:5] < self.crossover
        by_gene = jnp.stack(jnp.split(chance[:, 5:], 5, axis=1))

        rivals = jnp.minimum((picks * self.population).astype(jnp.int32), self.population - 1)
        winners = jnp.where(values[rivals[:2]] <= values[rivals[2:]], rivals[:2], rivals[2:])
        mother, father = genes[winners]
        children = jnp.where(mates, code.cross(mother, father, by_gene[:2]), mother)
        children = code.mutate(children, by_gene[2] < self.mutation, by_gene[3:])
        # Without a finite value there is nothing to inherit. So too in the first generation.
        children = jnp.where(values.min() < jnp.inf, children, code.encode(by_gene[0]))

        elite = jax.lax.top_k(-values, self.elite)[1]
        return jnp.concatenate([genes[elite], children]), values.at[: self.elite].set(values[elite])

    def learn(self, memory: Islands, values: Array, progress: Progress) -> Islands:
        """Give the children their values, and note whether the best has fallen."""
        values = memory.values.at[:, self.elite :].set(values.reshape(self.islands, -1))
        best = progress.value
        first = jnp.where(memory.first < jnp.inf, memory.first, best)
        fell = memory.marked - best > _PROGRESS * (first - best)
        marked, idle = jnp.where(fell, best, memory.marked), jnp.where(fell, 0, memory.idle + 1)
        return Islands(memory.genes, values, first, marked, idle)

    def remaining(self, memory: Islands, progress: Progress) -> Array:
        """Return the fraction of the patience that is left."""
        return (self.patience - memory.idle).astype(progress.x.dtype) / self.patience

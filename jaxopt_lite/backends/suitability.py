"""Which problems `auto` gives to a native kernel."""

import math
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.lane import Lane
from jaxopt_lite.tracing.primitives import equations, names

# In a batch the lanes fill the vectors, so a kernel leads until its arrays leave the cache. It
# holds the Jacobian of 16,000 points in 32 parameters.
_LARGEST_IN_A_BATCH = 2**20
# Alone a problem has one lane, while XLA fills the vectors along its arrays.
_LARGEST_ALONE = 2**12
# But not within a sequential loop whose arrays are no larger than this.
_LIGHT = 2**11
# From this side of a matrix on, LAPACK and Eigen are quicker than plain loops.
_BLOCKED_FROM = 65
# But LAPACK takes a batch one matrix at a time. With its vectors full, a kernel still eliminates
# twice as fast at this side.
_ELIMINATION_BLOCKED_FROM = 193
_FULL_VECTORS = 16
_ELIMINATIONS = names("cholesky lu triangular_solve")
_FACTORIZATIONS = names("eigh qr svd")
# From this side on, a matrix has left the cache, and a kernel reads it anew for each few lanes.
_UNCACHED_FROM = 400


def is_small(lane: Lane, count: float = math.inf) -> bool:
    """Say whether a kernel is the quicker way to run so many problems."""
    side = _ELIMINATION_BLOCKED_FROM if count >= _FULL_VECTORS else _BLOCKED_FROM
    largest = lane.derived(("largest", side), lambda: _largest_array(lane, side))
    if largest > _LARGEST_IN_A_BATCH:
        return False
    return largest <= _LARGEST_ALONE * count**2 * lane.derived("turns", lambda: _most_turns(lane))


def _most_turns(lane: Lane) -> int:
    """Return the length of the longest scan over small arrays. XLA pays dearly for each turn."""

    def turns(scan: JaxprEqn) -> int:
        results = (v for eqn in equations(scan.params["jaxpr"].jaxpr) for v in eqn.outvars)
        is_light = all(math.prod(_shape(variable)) <= _LIGHT for variable in results)
        is_known = not jax.export.is_symbolic_dim(scan.params["length"])
        return scan.params["length"] if is_light and is_known else 1

    return max([1, *(turns(eqn) for eqn in lane.equations if eqn.primitive.name == "scan")])


def _largest_array(lane: Lane, side: int) -> float:
    variables = [*lane.inputs, *(variable for eqn in lane.equations for variable in eqn.outvars)]
    sizes = [math.prod(_shape(variable)) for variable in variables]
    if any(map(jax.export.is_symbolic_dim, sizes)):
        return math.inf
    blocked = any(_is_blocked(eqn, side) for eqn in lane.equations)
    return math.inf if blocked else max(sizes, default=0)


def _is_blocked(eqn: JaxprEqn, elimination_side: int) -> bool:
    if eqn.primitive.name in _ELIMINATIONS:
        return min(_shape(eqn.invars[0])[-2:]) >= elimination_side
    if eqn.primitive.name in _FACTORIZATIONS:
        return min(_shape(eqn.invars[0])[-2:]) >= _BLOCKED_FROM
    if eqn.primitive.name == "dot_general":
        matrices = [sorted(_shape(atom))[-2:] for atom in (*eqn.invars, *eqn.outvars)]
        least = [sides[0] if len(sides) == 2 else 0 for sides in matrices]
        return min(least) >= _BLOCKED_FROM or max(least) >= _UNCACHED_FROM
    return False


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())

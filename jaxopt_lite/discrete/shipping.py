"""The transportation problem, by the simplex method on its table."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.convex.data import MAX_ORDER, real_array
from jaxopt_lite.core.driver import checked_maxiter
from jaxopt_lite.discrete.costs import checked_costs, priced_out, vogel_cell
from jaxopt_lite.discrete.relaxation import leniency, rounding
from jaxopt_lite.interface.inputs import is_traced, refuse_where, require_choice, solve_dtype
from jaxopt_lite.interface.status import Status, first_status, has_solution
from jaxopt_lite.tracing.control import fori_loop, full_precision, select, while_loop
from jaxopt_lite.tracing.manual_axes import restricted, varying_axes


class Shipment(NamedTuple):
    """A plan: `x[i, j]` goes from source `i` to destination `j`, at the total cost `fun`.

    Attributes:
        surplus: What stays at each source.
        nit: The pivots made after the start.
        status: `CONVERGED`, `MAX_ITERATIONS`, `INFEASIBLE` or `INVALID_INPUT`.
    """

    x: Array
    fun: Array
    surplus: Array
    nit: Array
    success: Array
    status: Array


class _Basis(NamedTuple):
    """A spanning tree of the sources and destinations, with one place for each of them.

    Attributes:
        cells: The flat index of each place's cell, or -1 while it holds its own line's remainder.
        inverse: That of the basis matrix. Its entries are 0, 1 and -1, so it is never rounded.
    """

    cells: Array
    inverse: Array

    def cycle(self, row: Array, column: Array, sources: int) -> Array:
        """Return by how much each place falls as a cell rises by 1."""
        return self.inverse[:, row] + self.inverse[:, sources + column]

    def exchange(self, place: Array, cell: Array, cycle: Array) -> "_Basis":
        """Put a cell in a place whose entry in its `cycle` is 1."""
        change = jnp.outer(cycle.at[place].set(0), self.inverse[place])
        return _Basis(self.cells.at[place].set(cell.astype(jnp.int32)), self.inverse - change)

    def at(self, table: Array) -> Array:
        """Return each place's entry in a table."""
        return jnp.where(self.cells >= 0, table.ravel()[self.cells], 0)


def transportation(
    cost: Any, supply: Any, demand: Any, *, start: str = "vogel", maxiter: int | None = None
) -> Shipment:
    """Meet every demand from the supplies, at the least total cost.

    A greedy rule gives a first plan. Each pivot then opens the route that is cheapest beside the
    potentials of its ends, and shifts goods around the cycle that it closes. Whole supplies and
    demands give a whole plan. Derivatives are those for the routes in use.

    Args:
        cost: The cost of a unit from each source (row) to each destination; `inf` forbids a route.
        supply: The most that each source can give. Their sum may exceed that of the demands.
        demand: What each destination needs.
        start: "vogel" for Vogel's approximation, or "north-west" for the north-west corner rule.
        maxiter: The most pivots. With 0 the result is the first plan.

    Examples:
        >>> import jaxopt_lite as jl
        >>> plan = jl.discrete.transportation([[4, 6, 9], [5, 3, 8]], [30, 40], [20, 25, 20])
        >>> print(plan.x.tolist(), plan.fun, plan.surplus)
        [[20.0, 0.0, 5.0], [0.0, 25.0, 15.0]] 320.0 [5. 0.]

    References:
        G. B. Dantzig, Linear Programming and Extensions, 1963, chapter 14.
    """
    require_choice("start", start, ("vogel", "north-west"))
    table = checked_costs(cost, solve_dtype("cost", (cost, supply, demand)))
    if (order := sum(table.shape)) > MAX_ORDER:
        raise ValueError(
            f"`cost` has {order:,} sources and destinations, past the limit of {MAX_ORDER:,}: use "
            "a sparse network solver."
        )
    supply = _checked_amounts("supply", supply, table, 0)
    demand = _checked_amounts("demand", demand, table, 1)
    limit = 100 + order**2 if maxiter is None else checked_maxiter(maxiter)
    return _ship(table, supply, demand, limit, start == "vogel")


def _checked_amounts(name: str, value: Any, cost: Any, axis: int) -> Any:
    amounts = real_array(name, value, cost.dtype)
    if amounts.shape != (cost.shape[axis],):
        raise ValueError(
            f"`{name}` has shape {amounts.shape} where `cost` has {cost.shape}: give an amount "
            f"for each {('row', 'column')[axis]}."
        )
    if not is_traced(amounts):
        refuse_where(
            ~np.isfinite(amounts) | (amounts < 0),
            f"`{name}` is negative, NaN or infinite at {{where}}: give finite amounts, 0 or more.",
        )
    return amounts


@partial(jax.jit, static_argnums=4)
@full_precision
def _ship(cost: Array, supply: Array, demand: Array, maxiter: Array, vogel: bool) -> Shipment:
    given = jnp.concatenate([supply, demand])
    valid = jnp.all(cost > -jnp.inf) & jnp.all((given >= 0) & (given < jnp.inf))
    # One more destination takes the surplus, for nothing.
    table = jnp.pad(jnp.where(valid, cost, 0), ((0, 0), (0, 1)))
    given, m = jnp.where(valid, given, 0), len(cost)
    fixed, held = lax.stop_gradient((table, given))
    basis = _first_basis(fixed, held, vogel)
    short = jnp.any(jnp.add(*_flows(basis, held))[:-1] < 0)
    basis, nit, optimal = _improved(basis, fixed, held, jnp.where(short, 0, maxiter))

    flows, noise = _flows(basis, given)
    closed = basis.at(jnp.isinf(fixed)) > 0
    misses = jnp.any(closed & (flows > noise))
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (short | (optimal & misses), Status.INFEASIBLE),
        (optimal, Status.CONVERGED),
        (True, Status.MAX_ITERATIONS),
    )
    # What is rounding goes from the value, but its derivative stays.
    flows -= lax.stop_gradient(jnp.where((flows < 0) | (closed & ~misses), flows, 0))
    plan = (
        jnp.zeros(table.size, cost.dtype).at[basis.cells].add(jnp.where(basis.cells < 0, 0, flows))
    )
    fun = jnp.sum(jnp.where(closed, 0, basis.at(table)) * flows) + jnp.where(misses, jnp.inf, 0)
    plan, fun = select(has_solution(status), (plan, fun), lax.stop_gradient((plan, fun)))
    plan, success = plan.reshape(m, -1), status == Status.CONVERGED.value
    result = Shipment(
        plan[:, :-1], jnp.where(valid, fun, jnp.nan), plan[:, -1], nit, success, status
    )
    return restricted(result, varying_axes((cost, supply, demand)))


def _flows(basis: _Basis, amounts: Array) -> tuple[Array, Array]:
    """Return what each place holds, and how much of that may be rounding.

    The last destination is the tree's root: its amount is never needed, and its place no cell's.
    """
    doubt = rounding(amounts.dtype) + leniency(amounts.dtype)
    inverse = basis.inverse[:, :-1]
    return inverse @ amounts, doubt * (jnp.abs(inverse) @ amounts)


def _first_basis(cost: Array, amounts: Array, vogel: bool) -> _Basis:
    """Fill one cell after another as far as it goes, and close the line that this exhausts."""
    (m, n), prices = cost.shape, priced_out(cost[:, :-1])

    def fill(_: Array, basis: _Basis) -> _Basis:
        is_open, left = basis.cells < 0, _flows(basis, amounts)[0]
        rows, columns = is_open[:m], is_open[m:-1]
        row, column = jnp.argmax(rows), jnp.argmax(is_open[m:])
        if vogel:
            row, column = select(columns.any(), vogel_cell(prices, rows, columns), (row, column))
        empties = (left[row] <= left[m + column]) & (rows.sum() > 1)
        place = jnp.where(empties | (column == n - 1), row, m + column)
        return basis.exchange(place, row * n + column, basis.cycle(row, column, m))

    empty = _Basis(jnp.full(m + n, -1, jnp.int32), jnp.eye(m + n, dtype=cost.dtype))
    return fori_loop(0, m + n - 1, fill, empty)


def _split(cost: Array) -> list[Array]:
    """Return three parts of the costs, of which the first two add up around a cycle exactly.

    Otherwise the rounding of one huge cost, even on a route that carries nothing, would hide the
    savings among all the others.
    """
    info, parts = jnp.finfo(cost.dtype), []
    digits = info.nmant - (2 * sum(cost.shape)).bit_length()
    for _ in range(2):
        exponent = jnp.maximum(jnp.frexp(jnp.abs(cost).max())[1] - digits, info.minexp)
        unit = jnp.ldexp(jnp.ones((), cost.dtype), exponent)
        parts.append(jnp.trunc(cost / unit) * unit)
        cost -= parts[-1]
    return [*parts, cost]


def _improved(
    basis: _Basis, cost: Array, amounts: Array, maxiter: Array
) -> tuple[_Basis, Array, Array]:
    """Pivot until no route is worth opening. Return the basis, the count, and whether none is."""
    (m, n), forbidden = cost.shape, jnp.isinf(cost)
    *exact, rest = _split(jnp.where(forbidden, 0, cost))

    def reduced(basis: _Basis, table: Array) -> Array:
        potentials = basis.at(table) @ basis.inverse
        return (table - potentials[:m, None] - potentials[None, m:]).ravel()

    def gains(basis: _Basis) -> Array:
        """Say what opening each route gains. Emptying forbidden ones comes before any saving."""
        relief = -reduced(basis, forbidden.astype(cost.dtype))
        saving = -(sum(reduced(basis, part) for part in exact) + reduced(basis, rest))
        terms = jnp.abs(basis.at(rest)) @ jnp.abs(basis.inverse)
        noise = rounding(cost.dtype) * (terms[:m, None] + terms[None, m:]).ravel()
        return jnp.where(
            relief.max() > 0, relief, jnp.where((relief == 0) & (saving > noise), saving, 0)
        )

    def pivot(carry: tuple[_Basis, Array, Array, Array]) -> tuple[_Basis, Array, Array, Array]:
        basis, gain, nit, in_place = carry
        # Bland's rule takes over while the plan stands still, so that pivots cannot cycle.
        cell = jnp.where(in_place > m + n, jnp.argmax(gain > 0), jnp.argmax(gain))
        cycle, (flows, noise) = basis.cycle(cell // n, cell % n, m), _flows(basis, amounts)
        room = jnp.where(cycle > 0, jnp.maximum(flows, 0), jnp.inf)
        place = jnp.argmin(jnp.where(room == room.min(), basis.cells, cost.size))
        basis = basis.exchange(place, cell, cycle)
        return basis, gains(basis), nit + 1, jnp.where(room[place] > noise[place], 0, in_place + 1)

    zero = jnp.zeros((), jnp.int32)
    basis, gain, nit, _ = while_loop(
        lambda carry: (carry[1].max() > 0) & (carry[2] < maxiter),
        pivot,
        (basis, gains(basis), zero, zero),
    )
    return basis, nit, gain.max() <= 0

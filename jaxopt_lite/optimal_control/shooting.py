"""The objective and the constraints of direct shooting, as a whole and stage by stage."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.linalg.stagewise import Blocks, Sizes
from jaxopt_lite.minimization.stages import InStages, Stages
from jaxopt_lite.optimal_control.dynamics import Continuous, Discrete
from jaxopt_lite.tracing.control import scan
from jaxopt_lite.tracing.program import Program, trace

Variables = dict[str, Any]


class Trajectory(NamedTuple):
    """The times and states at the ends of the intervals, the start included, and the controls."""

    times: Array
    states: Array
    controls: Array


@register_dataclass
@dataclass(frozen=True)
class Interval:
    """The cost and the end of an interval, from its local vector.

    Only the `plant` is a `Program`, so an integrator's evaluations share one derivative of it.
    """

    plant: Program
    state0: Any
    final_time: Any  # `None` if it is in the local vector
    scheme: Continuous | Discrete = field(metadata={"static": True})

    @jax.jit
    def __call__(self, k: Array, local: Array) -> tuple[Array, Array]:
        """Integrate over interval `k`."""
        n, is_free = self.state0.size, self.final_time is None
        final_time = local[n] if is_free else self.final_time
        x, u = jnp.where(k == 0, self.state0, local[:n]), local[n + is_free :]
        joined = self.scheme.advance(self.plant, k, final_time, x, u)
        return joined[0], joined[1:]


@dataclass(frozen=True, eq=False, kw_only=True)
class Shooting(InStages):
    """A control problem in the variables of `layout`: multiple shooting if they include states."""

    dynamics: Callable[..., Any]
    running_cost: Callable[..., Any] | None
    terminal_cost: Callable[..., Any] | None
    terminal: Callable[..., Any] | None
    path: Callable[..., Any] | None
    scheme: Continuous | Discrete
    state0: Any
    final_time: Any
    layout: Layout

    @property
    def shapes(self) -> dict[str, Any]:
        """The shape of each variable."""
        return self.layout.treedef.unflatten(self.layout.shapes)

    @property
    def functions(self) -> tuple[Any, Any, Any]:
        """`fun`, `eq` and `leq` for `minimize`."""
        has_equalities = "states" in self.shapes or self.terminal is not None
        return self.fun, self.eq if has_equalities else None, self.path and self.leq

    def trajectory(self, variables: Variables) -> Trajectory:
        """Return the trajectory of such variables."""
        return self._shoot(variables)[0]

    def fun(self, variables: Variables) -> Array:
        """Return the cost."""
        (times, states, _), _, cost = self._shoot(variables)
        return cost + self._final_cost(times[-1], states[-1], variables.get("time"))

    def eq(self, variables: Variables) -> dict[str, Any]:
        """Return the gaps between the intervals, and the terminal rows."""
        (times, states, _), ends, _ = self._shoot(variables)
        rows = {"continuity": ends - states[1:]} if "states" in variables else {}
        if self.terminal is not None:
            rows["terminal"] = self.terminal(times[-1], states[-1])
        return rows

    def leq(self, variables: Variables) -> Any:
        """Return the path's rows at the end of each interval."""
        times, states, u = self.trajectory(variables)
        return self.path and jax.vmap(self.path)(times[1:], states[1:], u)

    def _shoot(self, variables: Variables) -> tuple[Trajectory, Array, Array]:
        """Return the trajectory, the states that the intervals end in, and the running cost."""
        u = variables["controls"]
        final_time = jnp.asarray(variables.get("time", self.final_time), u.dtype)
        state0, k = jnp.asarray(self.state0, u.dtype), jnp.arange(len(u) + 1, dtype=jnp.int32)

        def interval(x: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            joined = self.scheme.advance(self._plant, now[0], final_time, x.ravel(), now[1].ravel())
            end = joined[1:].reshape(x.shape)
            return end, (joined[0], end)

        if "states" in variables:
            states = jnp.concatenate([state0[None], variables["states"]])
            costs, ends = jax.vmap(interval)(states[:-1], (k[:-1], u))[1]
        else:
            costs, ends = scan(interval, state0, (k[:-1], u))[1]
            states = jnp.concatenate([state0[None], ends])
        return Trajectory(self.scheme.time(k, final_time), states, u), ends, jnp.sum(costs)

    def _plant(self, t: Array, x: Array, u: Array) -> Array:
        x, u = x.reshape(self.state0.shape), u.reshape(self.shapes["controls"][1:])
        value = jnp.asarray(self.dynamics(t, x, u))
        if value.shape != x.shape:
            raise ValueError(f"`dynamics` returns shape {value.shape} for `state0`'s {x.shape}.")
        cost = jnp.asarray(0 if self.running_cost is None else self.running_cost(t, x, u))
        return jnp.concatenate([cost.ravel(), value.ravel()]).astype(x.dtype)

    def _final_cost(self, t: Array, x: Array, final_time: Any) -> Array:
        if self.terminal_cost is not None:
            return jnp.asarray(self.terminal_cost(t, x)).reshape(()).astype(x.dtype)
        return final_time if self.running_cost is None else jnp.zeros((), x.dtype)

    def stages(self, functions: tuple, bounds: tuple, layout: Layout, dtype: Any) -> Stages | None:
        """Trace the functions of one stage."""
        shapes = self.shapes
        if functions != self.functions or layout != self.layout or "states" not in shapes:
            return None
        (count, *state), (_, *control) = shapes["states"], shapes["controls"]
        n, m = math.prod(state), math.prod(state) + ("time" in shapes)
        state0 = self.state0.astype(dtype).ravel()
        widths: list[int] = []

        def parts(local: Array) -> tuple[Array, Array]:
            final_time = local[n] if m > n else jnp.asarray(self.final_time, dtype)
            return final_time, local[:n].reshape(state)

        def plant(t: Array, x: Array, u: Array) -> Array:
            # As a constant, the first state may lie where the dynamics have no derivative.
            return self._plant(t, jnp.where(t == 0, state0, x), u)

        def path(k: Array, local: Array) -> tuple[Array, Array]:
            (final_time, x), u = parts(local), local[m:].reshape(control)
            groups = _groups(self.path and self.path(self.scheme.time(k + 1, final_time), x, u))
            widths[:] = [group.size for group in groups]
            rows = jnp.concatenate([local[:0], *groups], dtype=dtype)
            return jnp.zeros((), dtype), jnp.where(rows == -jnp.inf, -1, rows)

        def terminal(k: Array, local: Array) -> tuple[Array, Array]:
            final_time, x = parts(local)
            t = self.scheme.time(k, final_time)
            groups = _groups(self.terminal and self.terminal(t, x))
            rows = jnp.concatenate([local[:0], *groups], dtype=dtype)
            return self._final_cost(t, x, final_time), rows

        k, local = np.zeros((), np.int32), np.zeros(m + math.prod(control), dtype)
        known = None if m > n else self.final_time.astype(dtype)
        time = k if isinstance(self.scheme, Discrete) else np.zeros((), dtype)
        dynamics = trace("dynamics", plant, time, local[:n], local[m:])
        programs = Blocks(
            Interval(dynamics, state0, known, self.scheme),
            trace("path", path, k, local),
            trace("terminal", terminal, k, local[:m]),
        )
        sizes = Sizes(
            stages=count,
            states=n,
            controls=math.prod(control),
            parameters=m - n,
            terminal=programs.terminal.output[1].size,
            path=tuple(widths),
            bounds_states=any(map(_reaches_states, bounds)),
        )
        return Stages(programs, sizes)


def _reaches_states(bound: Any) -> bool:
    return (bound.get("states") if isinstance(bound, Mapping) else bound) is not None


def _groups(rows: Any) -> list[Array]:
    """Return the leaves of a pytree of rows as vectors, but for empty ones."""
    return [jnp.ravel(leaf) for leaf in jax.tree.leaves(rows) if jnp.size(leaf)]

"""A user's function as data: a traced program, and the values that it closes over.

A `Program` is a pytree whose leaves are those values. So JAX can batch and differentiate them
as it would arguments, and two closures with the same code share one compilation.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr
from jax.sharding import AbstractMesh, use_abstract_mesh
from jax.tree_util import PyTreeDef, register_dataclass

from jaxopt_lite.tracing import advice
from jaxopt_lite.tracing.context import is_staging
from jaxopt_lite.tracing.control import all_finite, select
from jaxopt_lite.tracing.custom_rules import describe_rules
from jaxopt_lite.tracing.draws import draw_by_lane
from jaxopt_lite.tracing.fingerprint import fingerprint, primitive_names
from jaxopt_lite.tracing.gate import stand_in
from jaxopt_lite.tracing.manual_axes import in_global_mesh, manual_axes, varying
from jaxopt_lite.tracing.primitives import (
    CUSTOM_RULES,
    UNDERFLOWING,
    equations,
    is_plain,
    is_smooth,
)
from jaxopt_lite.tracing.rewrite import hoist_literals, make_varying
from jaxopt_lite.tracing.safe.evaluation import evaluate_safely
from jaxopt_lite.tracing.surroundings import hoist_surroundings

_CALLBACKS = frozenset({"pure_callback", "io_callback"})
_LOOPS = frozenset({"while", "scan"})
# All other primitives differentiate in both modes, or fail with a clear error of JAX's own.
_ONE_WAY = _CALLBACKS | {"while", "custom_vjp_call"}
_SHARDING = frozenset({"sharding_constraint", "reshard", "shard_map"})
# What forward mode through a `custom_vjp` leaves in a trace, to fail on compilation.
_UNDEFINED_TANGENTS = frozenset({"custom_lin", "call_hi_primitive_linearized"})
_CACHED_CODES = 256


class Code:
    """The static part of a `Program`. Two are equal if they compute the same thing."""

    def __init__(
        self, jaxpr: Jaxpr, in_tree: PyTreeDef, output: Any, are_data: tuple[bool, ...]
    ) -> None:
        self._traced = jaxpr
        self.in_tree = in_tree
        self.output = output
        self.are_data = are_data
        self.out_tree = jax.tree.structure(output)
        self.primitives = frozenset(primitive_names(jaxpr))
        key: Hashable = (fingerprint(jaxpr), in_tree, self.out_tree, are_data)
        if self.primitives & CUSTOM_RULES:
            # A custom rule shows only in the derivative, and it too may read a changed global.
            key = (key, describe_rules(jaxpr, in_tree.num_leaves))
        self._key, self._hash = key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)

    @cached_property
    def jaxpr(self) -> Jaxpr:
        """The operations, in a form that computes in a batch what it does alone."""
        return draw_by_lane(self._traced)

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is all plain arithmetic, with no loop, callback or library call."""
        return all(map(is_plain, equations(self._traced)))

    @cached_property
    def may_kink(self) -> bool:
        """Whether it has an operation that is not known to keep a slope continuous."""
        return not all(map(is_smooth, equations(self._traced)))

    @cached_property
    def largest_array(self) -> int:
        """The size of the largest array that it computes."""
        results = (var.aval for eqn in equations(self._traced) for var in eqn.outvars)
        return max((getattr(result, "size", 1) for result in results), default=1)

    @property
    def has_callback(self) -> bool:
        """Whether it computes on the host, where each call is costly."""
        return bool(self.primitives & _CALLBACKS)

    @property
    def may_underflow(self) -> bool:
        """Whether a slope of zero may be one that has left the dtype's range."""
        return bool(self.primitives & (UNDERFLOWING | _CALLBACKS))

    @property
    def has_loop(self) -> bool:
        """Whether it has a loop."""
        return bool(self.primitives & _LOOPS)

    @property
    def is_sharded(self) -> bool:
        """Whether it spreads its own work over a mesh."""
        return bool(self.primitives & _SHARDING)

    @cached_property
    def forward(self) -> bool:
        """Whether forward mode works. It does not through a `custom_vjp`."""
        return not self.primitives & _ONE_WAY or self._differentiates(_forward)

    @cached_property
    def reverse(self) -> bool:
        """Whether reverse mode works. It does not through a `while_loop`."""
        return not self.primitives & _ONE_WAY or self._differentiates(_reverse)

    @property
    def has_hessian(self) -> bool:
        """Whether forward mode passes through the gradient, as it may not with a custom rule."""
        return not self.primitives & CUSTOM_RULES or _has_hessian(self)

    def _differentiates(self, mode: Callable[..., Any]) -> bool:
        """Say whether JAX can take this derivative in the floating-point arguments."""

        def differentiate(consts: list[Any], args: list[Any]) -> Any:
            def run(floats: list[Any]) -> list[Any]:
                merged = (a if f is None else f for a, f in zip(args, floats, strict=True))
                outputs = jax.core.eval_jaxpr(self.jaxpr, consts, *merged)
                return [out for out in outputs if is_inexact(out)]

            return mode(run, [arg if is_inexact(arg) else None for arg in args])

        consts, args = (_shapes(vs) for vs in (self.jaxpr.constvars, self.jaxpr.invars))
        try:
            derivative = jax.make_jaxpr(lambda *a: differentiate(*varying(a)))(consts, args)
        except Exception:  # a user's rule may refuse with any error, which shows where it is used
            return False
        return _UNDEFINED_TANGENTS.isdisjoint(primitive_names(derivative.jaxpr))


@register_dataclass
@dataclass(frozen=True)
class Program:
    """A traced function. Call it with arguments of the types that it was traced with.

    Attributes:
        consts: All that the function closes over.
        code: The operations.
        guarded: Whether a call with a non-finite value has a zero derivative instead of NaN.
    """

    consts: list[Any]
    code: Code = field(metadata={"static": True})
    guarded: bool = field(default=False, metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        """Evaluate the function."""
        inputs = (self.consts, self.code.in_tree.flatten_up_to(args))
        if not self.guarded:
            return self._run(*inputs)
        held = self._run(*lax.stop_gradient(inputs))
        finite = all_finite(held)
        return select(finite, self._run(*stand_in(finite, inputs)), held)

    def inlined(self, *args: Any) -> Any:
        """Evaluate the user's operations as they are, without the safe derivatives."""
        leaves = self.code.in_tree.flatten_up_to(args)
        return self.code.out_tree.unflatten(
            jax.core.eval_jaxpr(self.code.jaxpr, self.consts, *leaves)
        )

    def _run(self, consts: list[Any], args: list[Any]) -> Any:
        try:
            outputs = _evaluator(self.code)(varying(consts), varying(args))
        except TypeError as error:
            if "custom_vjp" in str(error):
                raise TypeError(advice.REVERSE_ONLY) from error
            raise
        return self.code.out_tree.unflatten(map(jnp.asarray, outputs))

    @property
    def output(self) -> Any:
        """The shapes and dtypes of what the function returns."""
        return self.code.output


@lru_cache(maxsize=_CACHED_CODES)
def _has_hessian(code: Code) -> bool:
    first = _reverse if code.reverse else _forward
    return code._differentiates(lambda f, x: _forward(partial(first, f), x))


@lru_cache(maxsize=_CACHED_CODES)
def _evaluator(code: Code) -> Callable[[list[Any], list[Any]], list[Any]]:
    """Return a function of constants and arguments, which JAX traces only once for equal codes."""
    return jax.jit(lambda consts, args: evaluate_safely(code.jaxpr, consts, args, code.are_data))


def trace(
    name: str, function: Callable[..., Any], *args: Any, in_loop: bool = True, data: Any = False
) -> Program:
    """Trace `function(*args)`. Only the shapes and dtypes of `args` matter.

    `name` is the argument through which the user gave the function, for error messages.
    `in_loop` says that a solver will call it, which rules out some operations. `data` is a
    prefix of `args` that marks those which are no variables, and so count as constants do.
    """
    shapes = jax.tree.map(lambda arg: jax.ShapeDtypeStruct(arg.shape, arg.dtype), args)
    try:
        closed, output = _trace(function, shapes)
    except (TypeError, ValueError, IndexError) as error:
        if remedy := advice.for_untraceable(error):
            raise TypeError(f"`{name}` {remedy}") from error
        raise
    if in_loop:
        closed = hoist_surroundings(name, closed, jax.tree.leaves(shapes))
    jaxpr, consts = closed.jaxpr, list(closed.consts)
    if manual_axes():
        jaxpr, consts = make_varying(jaxpr, consts, jax.tree.leaves(shapes))
    elif not is_staging():  # under `jit`, a Python number is best left for XLA to fold
        jaxpr, consts = hoist_literals(jaxpr, consts)
    are_data = tuple(jax.tree.leaves(jax.tree.broadcast(data, args)))
    return Program(consts, Code(jaxpr, jax.tree.structure(args), output, are_data))


def _trace(function: Callable[..., Any], shapes: Any) -> tuple[Any, Any]:
    def afresh() -> tuple[Any, Any]:
        # The fresh lambda defeats JAX's own trace cache, which would miss a changed global.
        return jax.make_jaxpr(lambda *a: function(*varying(a)), return_shape=True)(*shapes)

    closed, output = afresh()
    if not in_global_mesh() or any(map(_needs_mesh, equations(closed.jaxpr))):
        return closed, output
    # An equation keeps its mesh. Without one it can run under `shard_map` too.
    with use_abstract_mesh(AbstractMesh((), ())), suppress(ValueError):  # it may name a `P()`
        return afresh()
    return closed, output


def _needs_mesh(eqn: Any) -> bool:
    shardings = (getattr(atom.aval, "sharding", None) for atom in [*eqn.invars, *eqn.outvars])
    return eqn.primitive.name in _SHARDING or any(s and any(s.spec) for s in shardings)


def programs_in(tree: Any) -> list[Program]:
    """Return the programs that a pytree holds."""
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=_is_program) if _is_program(leaf)]


def guard_programs(tree: Any) -> Any:
    """Make every program in a pytree `guarded`."""
    return jax.tree.map(
        lambda leaf: replace(leaf, guarded=True) if _is_program(leaf) else leaf,
        tree,
        is_leaf=_is_program,
    )


def is_inexact(value: Any) -> bool:
    """Say whether a value has a dtype that carries derivatives."""
    return jax.dtypes.issubdtype(jax.typeof(value).dtype, jnp.inexact)


def _is_program(node: Any) -> bool:
    return isinstance(node, Program)


def _shapes(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in variables]


def _forward(function: Callable[[Any], Any], x: Any) -> Any:
    return jax.jvp(function, (x,), (x,))


def _reverse(function: Callable[[Any], Any], x: Any) -> Any:
    value, pull_back = jax.vjp(function, x)
    return pull_back(value)

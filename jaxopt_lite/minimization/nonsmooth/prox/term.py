"""A convex function given by its value and its proximal operator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.interface.inputs import as_arrays, require_callable, solve_dtype
from jaxopt_lite.interface.modules import has_sealed, sealed, unsealed
from jaxopt_lite.minimization.nonsmooth.prox.parameters import length, parameter, total
from jaxopt_lite.tracing.control import full_precision

Step = Callable[[Any, Any], Any]


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """A convex function `g` of a pytree. `term(x)` is its value, `term.prox(v, step)` its operator.

    Make one with a function of `jl.prox`. The attributes are for the solvers.

    Attributes:
        evaluate: The value.
        shrink: The proximal operator.
        dual_shrink: That of the conjugate `g*`, where Moreau's identity would lose digits.
        fenchel_gap: `g(x) + g*(slope) - slope'x`, where that is finite for every slope.
        convexity: The modulus of strong convexity, given any `x`.
        separable: Whether `g` is a sum over the entries, so that it combines with bounds.
        is_set: Whether it is 0 on a set and infinite outside.
        valid: Whether its traced parameters are in range.

    Examples:
        >>> import jaxopt_lite as jl
        >>> term = jl.prox.l1(2.0)
        >>> print(term([3.0, -0.5]), term.prox([3.0, -0.5], 0.5))
        7.0 [2. 0.]
    """

    evaluate: Callable[[Any], Array]
    shrink: Step
    dual_shrink: Step | None = None
    fenchel_gap: Callable[[Any, Any], Array] | None = None
    convexity: Callable[[Any], Array] | None = None
    separable: bool = False
    is_set: bool = False
    valid: Any = True

    @full_precision
    def __call__(self, x: Any) -> Array:
        """Return `g(x)`."""
        return self.evaluate(_floats("x", x))

    @full_precision
    def prox(self, v: Any, step: Any = 1.0) -> Any:
        """Return the `x` that minimises `g(x) + |x - v|^2 / (2 step)`."""
        given, v = v, _floats("v", v)
        return _as_given(_matching(self.shrink(v, length("step", step).scalar(v)), v), given)

    @full_precision
    def conjugate_prox(self, v: Any, step: Any = 1.0) -> Any:
        """Return the proximal point of the convex conjugate of `g`."""
        given, v = v, _floats("v", v)
        step = length("step", step).scalar(v)
        if self.dual_shrink is not None:
            return _as_given(self.dual_shrink(v, step), given)
        near = self.prox(jax.tree.map(lambda a: a / step, v), 1 / step)
        return _as_given(jax.tree.map(lambda a, b: step * (a / step - b), v, near), given)

    def __add__(self, other: Any) -> NoReturn:
        raise TypeError(
            "A sum of terms has no known operator. Give a box as `lower` and `upper`, or use "
            "`jl.prox.elastic_net`, or `jl.primal_dual` for any two terms."
        )

    def shifted(self, center: Any) -> "Term":
        """Return the term `g(x - center)`."""
        shift = parameter("center", center)

        def moved(x: Any, times: Any = -1) -> Any:
            return jax.tree.map(lambda a, c: a + times * c, x, shift.like(x))

        gap = self.fenchel_gap
        return replace(
            self,
            evaluate=lambda x: self.evaluate(moved(x)),
            shrink=lambda v, step: moved(self.prox(moved(v), step), 1),
            dual_shrink=lambda v, step: self.conjugate_prox(moved(v, -step), step),
            fenchel_gap=None if gap is None else lambda x, slope: gap(moved(x), slope),
            valid=self.valid & shift.valid,
        )


def custom(value: Callable[[Any], Any], prox: Step, *, separable: bool = False) -> Term:
    """Make a term from your own convex function and its proximal operator.

    Args:
        value: `value(x)` returns one number. It is finite at all that `prox` returns.
        prox: `prox(v, step)` minimises `value(x) + |x - v|^2 / (2 step)`.
        separable: Whether `value` is a sum over the entries. Only then may bounds be added.
    """
    require_callable("value", value)
    require_callable("prox", prox)

    def evaluate(x: Any) -> Array:
        result = jnp.asarray(value(x), jax.tree.leaves(x)[0].dtype)
        if result.size != 1:
            raise ValueError(f"`value` must return one number, not shape {result.shape}: sum them.")
        return result.reshape(())

    return Term(evaluate, prox, separable=separable)


def moreau_envelope(term: Term, step: Any = 1.0) -> Callable[[Any], Array]:
    """Return the smooth function `x -> min over u of term(u) + |u - x|^2 / (2 step)`.

    It has the term's minimisers, and the gradient `(x - term.prox(x, step)) / step`.

    Examples:
        >>> import jax, jaxopt_lite as jl
        >>> huber = jl.prox.moreau_envelope(jl.prox.l1(), 1.0)
        >>> print(huber(0.5), huber(3.0), jax.grad(huber)(3.0))
        0.125 2.5 1.0

    References:
        N. Parikh and S. Boyd, Proximal algorithms, Foundations and Trends in Optimization 1, 2014.
    """
    require_term("term", term)
    width = length("step", step)

    def envelope(x: Any) -> Array:
        x = _floats("x", x)
        near = term.prox(x, step)
        distance = total(lambda a, b: (a - b) ** 2, x, near) / (2 * width.scalar(x))
        return distance if term.is_set else distance + term(near)

    return envelope


def require_term(name: str, term: Any) -> None:
    """Refuse what is not a `Term`."""
    if not isinstance(term, Term):
        raise TypeError(
            f"`{name}` must be a term such as `jl.prox.l1(0.1)`, not {type(term).__name__}. "
            "`jl.prox.custom` and `jl.prox.indicator` make one from your own functions."
        )


def _floats(name: str, tree: Any) -> Any:
    """Convert the variables. As in a solve, the settings of a module are none."""
    tree = jax.tree.map(lambda a: sealed(name, a) if callable(a) else a, tree, is_leaf=callable)
    if not jax.tree.leaves(tree):
        raise TypeError(f"`{name}` holds no numbers: pass an array, or a pytree of them.")
    dtype = solve_dtype(name, tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), as_arrays(name, tree))


def _as_given(output: Any, given: Any) -> Any:
    """Put back the settings that `_floats` sealed. Those that a solve sealed stay so."""
    return output if has_sealed(given) else unsealed(output)


def _matching(output: Any, v: Any) -> Any:
    """Check what an operator returned, and keep the dtype that it was given."""
    expected, found = jax.tree.map(jnp.shape, (v, output))
    if found != expected:
        raise ValueError(f"`prox` must return the shape that it is given, {expected}, not {found}.")
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), output, v)

"""The curves of a global fit: what each has of its own, and each as a problem by itself."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.backends.lanewise import lanewise
from jaxopt_lite.fitting.curve_problem import CurveFit
from jaxopt_lite.fitting.observations import Observations
from jaxopt_lite.fitting.orthogonal import OrthogonalFit
from jaxopt_lite.fitting.x_errors import XErrors
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.tracing.program import Program


class Own(NamedTuple):
    """What differs between the curves, with a leading axis for them.

    Attributes:
        given: The model's constants by name: the fixed local parameters, and any `xdata`.
        start: The other local parameters, flat.
        box: Their bounds.
    """

    data: Observations
    x_errors: XErrors | None
    given: dict[str, Any]
    start: Array
    box: Box | None


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Curves:
    """All the curves, or inside `each` one of them.

    Attributes:
        function: The model of one curve, as `CurveFit` has it.
        shared_box: The bounds of the shared parameters.
        local: The layout of one curve's variables.
        shared: That of the shared parameters.
    """

    function: Program
    own: Own
    shared_box: Box | None
    f_scale: Array
    local: Layout = field(metadata={"static": True})
    shared: Layout = field(metadata={"static": True})
    loss: str = field(metadata={"static": True})
    absolute_sigma: bool = field(metadata={"static": True})

    def map(self, function: Callable[..., Any], common: Any, *rows: Any) -> Any:
        """Stack `function(curve, common, *row)` over the curves."""
        return jax.vmap(lambda own, *row: function(replace(self, own=own), common, *row))(
            self.own, *rows
        )

    def each(self, function: Callable[..., Any], common: Any, *rows: Any) -> Any:
        """Do what `map` does in one kernel. `function` closes over no traced value."""
        return self.map(lambda *args: lanewise(function, *args), common, *rows)

    def alone(self, shared: Array, start: Array) -> CurveFit:
        """Return one curve's fit of its local parameters, for these shared ones."""
        given = self.own.given | self.shared.unravel(shared)
        return self._fit(start, self.own.box, given, self.local)

    def held(self, shared: Array, local: Array) -> CurveFit:
        """Return one curve's fit of the shared parameters, for these local ones."""
        return self._fit(shared, None, self.own.given | self.local.unravel(local), self.shared)

    def joint(self, shared: Array, local: Array) -> CurveFit:
        """Return one curve's fit of the local and then the shared parameters, from these."""
        box, boxes = None, (self.own.box, self.shared_box)
        if any(part is not None for part in boxes):
            parts = (_or_endless(*pair) for pair in zip(boxes, (local, shared), strict=True))
            box = Box(*map(jnp.concatenate, zip(*parts, strict=True)))
        x = jnp.concatenate([local, shared])
        return self._fit(x, box, self.own.given, self.local, self.shared)

    def _fit(self, x0: Array, box: Box | None, given: dict[str, Any], *parts: Layout) -> CurveFit:
        layout = Layout.of(tuple(part.unravel(x0[: part.size]) for part in parts))
        fit = CurveFit(
            function=self.function,
            x0=x0,
            box=box,
            f_scale=self.f_scale,
            layout=layout,
            arguments=layout,
            loss=self.loss,
            matrix_free=False,
            data=self.own.data,
            absolute_sigma=self.absolute_sigma,
            given=given,
        )
        return fit if self.own.x_errors is None else OrthogonalFit.of(fit, self.own.x_errors)


def _or_endless(box: Box | None, like: Array) -> Box:
    return Box(jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf)) if box is None else box

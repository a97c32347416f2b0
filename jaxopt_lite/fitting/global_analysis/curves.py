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
from jaxopt_lite.fitting.statistics import Noise
from jaxopt_lite.fitting.x_errors import XErrors
from jaxopt_lite.interface.bounds import Box, or_endless
from jaxopt_lite.interface.layout import Layout, ravel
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

    @property
    def has_data(self) -> Array:
        """Whether a curve has any point. One that has none is left out."""
        kept = self.own.data.kept
        return jnp.ones_like(self.own.start[..., 0], bool) if kept is None else kept.any(axis=-1)

    @property
    def noise(self) -> Noise:
        """Where the size of the noise comes from."""
        return Noise.of(self.loss, self.absolute_sigma)

    @property
    def whole_box(self) -> Box | None:
        """The bounds of the local parameters, curve by curve, and then of the shared ones."""
        boxes, sizes = (self.own.box, self.shared_box), (self.own.start.size, self.shared.size)
        if all(box is None for box in boxes):
            return None
        parts = (or_endless(*pair, self.own.start.dtype) for pair in zip(boxes, sizes, strict=True))
        return Box(*(ravel(ends, self.own.start.dtype) for ends in zip(*parts, strict=True)))

    def by_name(self, shared: Array, local: Array, others: dict[str, Any]) -> dict[str, Any]:
        """Return one dict of all parameters. `others` names the local ones, and has those fixed."""
        fitted = self.local.unravel(local)
        return self.shared.unravel(shared) | {k: fitted.get(k, v) for k, v in others.items()}

    def are_valid(self, shared: Array) -> Array:
        """Say whether any curve has data, and all such data make sense."""
        return jnp.all(self.each(_is_valid, shared) | ~self.has_data) & jnp.any(self.has_data)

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
        x = jnp.concatenate([local, shared])
        return self._fit(x, self.whole_box, self.own.given, self.local, self.shared)

    def problem_in(self, x0: Array, box: Box | None, layout: Layout) -> dict[str, Any]:
        """Return the fields of a `LeastSquares` in some of the parameters."""
        return {
            "function": self.function,
            "x0": x0,
            "box": box,
            "f_scale": self.f_scale,
            "layout": layout,
            "arguments": layout,
            "loss": self.loss,
            "matrix_free": False,
        }

    def _fit(self, x0: Array, box: Box | None, given: dict[str, Any], *parts: Layout) -> CurveFit:
        layout = Layout.of(tuple(part.unravel(x0[: part.size]) for part in parts))
        fit = CurveFit(
            **self.problem_in(x0, box, layout),
            data=self.own.data,
            absolute_sigma=self.absolute_sigma,
            given=given,
        )
        return fit if self.own.x_errors is None else OrthogonalFit.of(fit, self.own.x_errors)


def _is_valid(curve: Curves, shared: Array) -> Array:
    return curve.alone(shared, curve.own.start).is_valid()

"""A call of `curve_fit`, checked and traced."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from jax.tree_util import register_dataclass

from jaxopt_lite.core.driver import inner_loop, solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.fitting.constrained.multipliers import MethodOfMultipliers
from jaxopt_lite.fitting.constrained.problem import ConstrainedFit, trace_rows
from jaxopt_lite.fitting.curve_problem import CurveFit
from jaxopt_lite.fitting.diagnosis import described
from jaxopt_lite.fitting.least_squares import checked_scale
from jaxopt_lite.fitting.losses import ROBUST
from jaxopt_lite.fitting.observations import check_counts, explaining_frames, observe
from jaxopt_lite.fitting.orthogonal import OrthogonalFit
from jaxopt_lite.fitting.parameters import (
    argument_layout,
    call,
    check_signature,
    fixed_mask,
    pin,
    start_of,
    with_constants,
)
from jaxopt_lite.fitting.prediction import like_data, on_device, trace_model
from jaxopt_lite.fitting.x_errors import MARKS, XErrors, corrected
from jaxopt_lite.interface.bounds import make_box
from jaxopt_lite.interface.inputs import require_callable, require_choice
from jaxopt_lite.interface.layout import flatten_start
from jaxopt_lite.tracing.program import Program


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class FitRequest:
    """A fit with its constraints and its method. To refit, replace parts of `problem`."""

    problem: CurveFit
    eq: Program | None
    leq: Program | None
    method: Any = field(metadata={"static": True})

    @property
    def is_constrained(self) -> bool:
        """Whether the fit has `eq` or `leq`."""
        return self.eq is not None or self.leq is not None

    def formulate(self) -> Any:
        """Return the problem for the driver."""
        if self.is_constrained:
            return ConstrainedFit.of(self.problem, self.eq, self.leq)
        return self.problem

    def solver(self, maxiter: int | None) -> Method:
        """Return the method for that problem. Under constraints `maxiter` limits each round too."""
        if not self.is_constrained:
            return self.method
        return MethodOfMultipliers(inner_loop(self.method, maxiter))

    def solve(self, maxiter: int | None = None, **options: Any) -> Any:
        """Fit, with the options of the driver."""
        return solve(self.formulate(), self.solver(maxiter), maxiter=maxiter, **options)


def pose(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any,
    *,
    sigma: Any = None,
    sigma_x: Any = None,
    absolute_sigma: bool = False,
    lower: Any = None,
    upper: Any = None,
    eq: Callable[..., Any] | None = None,
    leq: Callable[..., Any] | None = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    nan_policy: str = "raise",
    fixed: Any = None,
    method: Any = None,
) -> tuple[FitRequest, Any, Callable[[Any], Any]]:
    """Check the arguments of `curve_fit`.

    Returns the request, which flat parameters are `fixed`, and what gives a result the names of
    its parameters and the cause of its failure.
    """
    require_callable("model", model)
    require_choice("loss", loss, ("linear", *ROBUST, "poisson"))
    chosen = resolve("curve_fit", method, "lm")
    start, layout = flatten_start("p0", start_of(model, xdata, ydata, p0), (xdata, ydata))
    with explaining_frames(xdata):
        x, y, data = observe(xdata, ydata, sigma, nan_policy, start.dtype)
    if loss == "poisson":
        check_counts(y, sigma)
    errors = None if sigma_x is None else XErrors.of(sigma_x, x, y, data, loss)

    arguments = argument_layout(layout)
    initial = arguments.unravel(start)
    check_signature(model, initial)
    held = fixed_mask(fixed, layout)

    def predict(argument: Any, integers: Any) -> Any:
        correction, parameters = argument
        parameters = with_constants(parameters, initial, arguments.unravel(held))
        return like_data(call(model, corrected(on_device(x, integers), correction), parameters), y)

    unmoved = None if errors is None else errors.blank()
    with explaining_frames(xdata):
        function = trace_model(
            predict, (unmoved, initial), x, start.dtype, (unmoved and MARKS, False)
        )
    problem = CurveFit(
        function=function,
        x0=start,
        box=pin(make_box(lower, upper, layout, start.dtype, "p0"), start, held),
        f_scale=checked_scale(f_scale, start.dtype),
        layout=layout,
        arguments=arguments,
        loss=loss,
        matrix_free=chosen.is_matrix_free(layout.size, data.y.size),
        data=data,
        absolute_sigma=bool(absolute_sigma),
    )
    request = FitRequest(
        problem=problem if errors is None else OrthogonalFit.of(problem, errors),
        eq=trace_rows("eq", eq, arguments, start),
        leq=trace_rows("leq", leq, arguments, start),
        method=chosen,
    )

    return (
        request,
        held,
        partial(
            described,
            model=model,
            x=x,
            problem=request.problem,
            rows={"eq": request.eq, "leq": request.leq},
        ),
    )

"""`primal_dual`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import as_array, as_arrays, require_finite
from jaxopt_lite.interface.layout import Layout, flatten_start, ravel
from jaxopt_lite.minimization.nonsmooth.chambolle_pock import ChambollePock
from jaxopt_lite.minimization.nonsmooth.flat_term import flatten_term
from jaxopt_lite.minimization.nonsmooth.prox.term import Term, require_term
from jaxopt_lite.minimization.nonsmooth.saddle import PrimalDualResult, Saddle
from jaxopt_lite.tracing.control import full_precision
from jaxopt_lite.tracing.program import trace


@entry_point
def primal_dual(
    f: Term,
    g: Term,
    K: Any,
    x0: Any,
    *,
    dual0: Any = None,
    method: Any = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    verbose: bool = False,
) -> PrimalDualResult:
    """Minimise `f(x) + g(Kx)`, for two convex terms and a linear map.

    Pick it where `g(Kx)` has no simple proximal operator but `g` has, as in total-variation
    denoising. An iteration takes one product with `K`, one with its transpose, and each operator
    once. The step sizes are found automatically, and accelerated if `f` is strongly convex.

    Args:
        f: A term of `jl.prox`.
        g: Likewise.
        K: A matrix, or a linear function from the pytree `x` to any pytree.
        x0: The start. Its float type is that of the solve.
        dual0: The dual start, shaped like `Kx`, such as an earlier result's `dual`.
        method: "chambolle-pock", the only one.
        tol: The limit on the duality gap as a fraction of the objective or, where the terms give no
            gap, on the relative residuals. The default is 1e-6, and 1.2e-5 in float32.
        maxiter: The most iterations; 20,000 by default.
        history: Whether to record the iterates.
        diff: "implicit" differentiates the optimality conditions, "unroll" the steps.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> noisy = jnp.array([0.1, -0.1, 0.0, 1.1, 0.9, 1.0])
        >>> misfit = jl.prox.squared_l2().shifted(noisy)
        >>> result = jl.primal_dual(misfit, jl.prox.l1(0.3), jnp.diff, noisy)
        >>> print(*(f"{x:.2f}" for x in result.x))
        0.10 0.10 0.10 0.90 0.90 0.90

    References:
        A. Chambolle and T. Pock, A first-order primal-dual algorithm for convex problems with
        applications to imaging, Journal of Mathematical Imaging and Vision 40, 2011.
    """
    require_term("f", f)
    require_term("g", g)
    start, layout = flatten_start("x0", x0)
    dtype, apply = start.dtype, K if callable(K) else _product(K, layout, start.dtype)
    images = Layout.of(trace("K", lambda x: apply(layout.unravel(x)), start).output)
    if images.size == 0:
        raise ValueError("`K` returns no numbers: check its `return`, or its rows.")

    def operator(x: Array) -> Array:
        image = apply(layout.unravel(x))
        if any(map(jnp.iscomplexobj, jax.tree.leaves(image))):
            raise TypeError("`K` returns complex numbers: stack their real and imaginary parts.")
        return ravel(image, dtype)

    def of_vectors(function: Callable[..., Array] | None, count: int) -> Any:
        return function and trace(
            "f", lambda *vectors: function(*map(layout.unravel, vectors)), *[start] * count
        )

    problem = Saddle(
        f=flatten_term("f", f, layout, dtype),
        g=flatten_term("g", g, images, dtype, conjugate=True),
        operator=trace("K", full_precision(operator), start),
        fenchel_gap=None if g.is_set else of_vectors(f.fenchel_gap, 2),
        convexity=of_vectors(f.convexity, 1),
        x0=start,
        y0=_dual_start(dual0, images, dtype),
        layouts=(layout, images),
    )
    chosen = resolve("primal_dual", method, ChambollePock.name)
    return solve(
        problem, chosen, tol=tol, maxiter=maxiter, history=history, diff=diff, verbose=verbose
    )


def _product(K: Any, layout: Layout, dtype: Any) -> Callable[[Array], Array]:
    matrix = as_array("K", K)
    require_finite("K", matrix)
    shape = layout.shapes[0] if jax.tree_util.treedef_is_leaf(layout.treedef) else ()
    if matrix.ndim != 2 or len(shape) not in (1, 2) or matrix.shape[1] != shape[0]:
        raise ValueError(
            f"`K` has shape {matrix.shape} where `x0` has {layout.treedef.unflatten(layout.shapes)}"
            ": give a matrix with a column for each entry of a vector, or a linear function."
        )
    matrix = matrix if np.iscomplexobj(matrix) else matrix.astype(dtype)
    return lambda x: jnp.matmul(matrix, x)


def _dual_start(dual0: Any, images: Layout, dtype: Any) -> Any:
    if dual0 is None:
        return np.zeros(images.size, dtype)
    tree = as_arrays("dual0", dual0)
    if Layout.of(tree) != images:
        expected = images.treedef.unflatten(images.shapes)
        raise ValueError(f"`dual0` must be shaped like `Kx`, {expected}: or leave it out.")
    return ravel(tree, dtype)

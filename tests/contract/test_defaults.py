"""The methods that CI treats as defaults are those that `method=None` picks."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.core.registry import METHODS
from tests.contract import test_contract
from tests.contract.harness import all_cases
from tests.contract.selection import COSTLIEST, DEFAULTS, ONE_IN, SPECIAL_DEFAULTS

FEW, MANY = np.ones(2), np.ones(5000)
CALLS = {
    "curve_fit:lm": lambda: jl.curve_fit(jnp.multiply, FEW, FEW, [1.0]),
    "fixed_point:anderson": lambda: jl.fixed_point(jnp.cos, FEW),
    "least_squares:lm": lambda: jl.least_squares(jnp.sin, FEW),
    "least_squares:lm-matrix-free": lambda: jl.least_squares(jnp.sin, MANY),
    "linprog:interior-point": lambda: jl.linprog(FEW, lower=0),
    "milp:branch-and-bound": lambda: jl.milp(FEW, integrality=1, lower=0),
    "minimize:trust-exact": lambda: jl.minimize(jnp.sum, FEW),
    "minimize:l-bfgs": lambda: jl.minimize(jnp.sum, MANY),
    "minimize:l-bfgs-b": lambda: jl.minimize(jnp.sum, MANY, lower=0),
    "minimize:interior-point": lambda: jl.minimize(jnp.sum, FEW, eq=jnp.prod),
    "minimize:augmented-lagrangian-matrix-free": lambda: jl.minimize(jnp.sum, MANY, eq=jnp.sum),
    "minimize_global:multistart": lambda: jl.minimize_global(
        jnp.sum, lower=-FEW, upper=FEW, key=jax.random.key(0)
    ),
    "minimize_scalar:brent": lambda: jl.minimize_scalar(jnp.cos),
    "primal_dual:chambolle-pock": lambda: jl.primal_dual(jl.prox.l2(), jl.prox.l1(), jnp.diff, FEW),
    "quadprog:interior-point": lambda: jl.quadprog(np.eye(2), FEW),
    "root:newton": lambda: jl.root(jnp.sin, FEW),
    "root:newton-krylov": lambda: jl.root(jnp.sin, MANY),
    "root:brent": lambda: jl.root(jnp.sin, 0.0, lower=-1, upper=1),
    "root:semismooth-newton": lambda: jl.root(jnp.sin, FEW, lower=0),
    "sdp:interior-point": lambda: jl.sdp(np.eye(2), np.eye(2)[None], [1]),
}


class Picked(Exception):
    """Ends a call once its method is known, before anything compiles."""


def test_every_entry_point_has_a_default_under_contract():
    assert {name.split(":")[0] for name in DEFAULTS} == set(METHODS)
    assert set(CALLS) == DEFAULTS | SPECIAL_DEFAULTS
    assert set(CALLS) <= {case.name for case in all_cases()}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_without_a_method_picks_the_listed_default(name, monkeypatch):
    def stop(method, problem):
        matrix_free = hasattr(method, "matrix_free") and problem.matrix_free
        raise Picked(f"{method.name}-matrix-free" if matrix_free else method.name)

    entry, label = name.split(":")
    for method in METHODS[entry].values():
        monkeypatch.setattr(method, "default_maxiter", stop)
    with pytest.raises(Picked, match=f"^{label}$"):
        CALLS[name]()


def test_the_thinning_names_each_check_that_compiles_and_no_other():
    checks = {
        name
        for name, check in vars(test_contract).items()
        if name.startswith("test_") and "dtype" in inspect.signature(check).parameters
    }
    assert set(ONE_IN["float32"]) == checks
    assert set(ONE_IN["float64"]) | COSTLIEST <= checks

"""The manual's calls of other libraries give the same answers as ours beside them."""

import re
from importlib import import_module
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lite as jl

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[1] / "docs"
TABLE = re.compile(r"^\| `([\w.]+)` \| `jl` \|\n.*\n((?:\|.*\n)+)", re.MULTILINE)
CALLS = [
    pytest.param(library, theirs, ours, id=f"{library}.{theirs.split('(')[0]}")
    for page in ("from_scipy.md", "from_jax.md")
    for library, rows in TABLE.findall((DOCS / page).read_text("utf-8"))
    for theirs, ours in re.findall(r"\| `(.+)` \| `(.+)` \|", rows)
]


def symbols():
    """Return the names that the tables use. Each constraint and some bounds are active."""
    t, A = np.linspace(0, 2, 8), np.array([[3.0, 1.0], [1.0, 2.0]])
    return {
        "jl": jl, "optax": import_module("optax"), "key": jax.random.key(0),
        "f": lambda t, a, k: a * jnp.exp(-k * t), "t": t, "y": 12 * np.exp(-t), "p0": [1, 1],
        "g": lambda x, a=1.5: jnp.sum((x - a) ** 2 + 0.1 * x**4),
        "r": lambda x, a=1.5: A @ x + 0.1 * x**3 - a,
        "s": lambda x, a=1.5: x**3 - x - a,
        "T": lambda x, a: jnp.cos(x) / a,
        "x0": jnp.array([0.5, 0.5]), "a": 1.5, "lo": jnp.zeros(2), "hi": jnp.array([1.0, 2.0]),
        "A": A, "b": np.array([7.5, 5.5]), "c": [-1, -1.5], "rtol": 1e-8, "atol": 1e-8,
    }  # fmt: skip


@pytest.mark.parametrize(("library", "theirs", "ours"), CALLS)
def test_a_call_agrees_with_the_one_beside_it(library, theirs, ours):
    peer, names = pytest.importorskip(library), symbols()
    names["h"] = lambda x: 1 - x @ x
    if "OSQP" in theirs:
        names |= {"P": jnp.eye(2), "q": jnp.ones(2), "G": jnp.eye(2), "h": jnp.array([1.0, 9.0])}
        names |= {"A": jnp.ones((1, 2)), "b": jnp.array([4.0])}
    with jax.numpy_rank_promotion("allow"):
        expected = eval(theirs, vars(peer) | names)
    assert_allclose(eval(ours, vars(jl) | names), expected, atol=5e-3)


@pytest.mark.filterwarnings("ignore:delta_grad")  # SciPy, of a linear constraint
@pytest.mark.parametrize(("method", "sign"), [("SLSQP", 1), ("trust-constr", -1)])
def test_the_signs_of_scipys_multipliers(method, sign):
    def fun(x):
        return x @ x

    def level(x):
        return x[0] - 1

    def at_least(x):
        return x[1] - 2

    rules = [{"type": "eq", "fun": level}, {"type": "ineq", "fun": at_least}]
    theirs = scipy.optimize.minimize(fun, [3.0, 3.0], method=method, constraints=rules)
    ours = jl.minimize(fun, [3.0, 3.0], eq=level, leq=lambda x: -at_least(x)).multipliers
    given = theirs.multipliers if method == "SLSQP" else np.concatenate(theirs.v)
    assert_allclose(given, [-sign * ours.eq, sign * ours.leq], atol=5e-3)

"""What the entry points accept, and how they refuse the rest."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxopt_lite as jl

GOOD = {"P": np.eye(2), "q": [1, 1], "A_ub": [[1, 1]], "b_ub": [1], "A_eq": [[1, -1]], "b_eq": [0]}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("P", np.eye(3)),
        ("P", [[1, 0], [0, np.nan]]),
        ("q", [[1, 1]]),
        ("q", [np.inf, 1]),
        ("A_ub", [1, 1]),
        ("A_ub", [[1, np.nan]]),
        ("A_ub", None),
        ("b_ub", [1, 2]),
        ("b_ub", [np.nan]),
        ("b_ub", [-np.inf]),
        ("A_eq", [[1, 1, 1]]),
        ("b_eq", [np.inf]),
        ("b_eq", None),
        ("lower", [0, 0, 0]),
        ("upper", np.nan),
        ("x0", [0]),
        ("x0", [0, np.nan]),
        ("smoothing", -1),
        ("method", "simplex"),
    ],
)
def test_bad_data_are_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        jl.quadprog(**GOOD | {name: value})


@pytest.mark.parametrize("name", ["q", "A_ub"])
def test_complex_data_are_named(name):
    with pytest.raises(TypeError, match=f"`{name}` is complex"):
        jl.quadprog(**GOOD | {name: np.array(GOOD[name]) * 1j})


def test_linprog_calls_its_cost_c():
    with pytest.raises(ValueError, match="`c` is NaN"):
        jl.linprog([np.nan])


@pytest.mark.parametrize("P", [[[1, 2], [2, 1]], [[1e8, 0], [0, -1]], [[0, 1e-9], [1e-9, 0]]])
def test_an_indefinite_matrix_points_to_minimize(P):
    with pytest.raises(ValueError, match=r"`P` is not positive semidefinite.*`minimize`"):
        jl.quadprog(P, [0, 0])


def test_sparse_unsymmetric_and_barely_semidefinite_matrices_are_accepted():
    rows = {"A_eq": scipy.sparse.csr_array([[1.0, -1]]), "b_eq": [1]}
    triangular = jl.quadprog(scipy.sparse.coo_matrix([[2.0, 2], [0, 2]]), [-3, -3], **rows)
    assert_allclose(triangular.x, [1.5, 0.5])
    rounded = jl.quadprog([[1, 1 + 1e-9], [1 + 1e-9, 1]], [-3, -3], **rows)
    assert_allclose(rounded.x, [2, 1])


def test_a_large_program_is_refused_before_it_is_expanded():
    n = 10**6
    with pytest.raises(ValueError, match=r"too large.*augmented-lagrangian"):
        jl.linprog(np.ones(n), scipy.sparse.eye_array(n), np.ones(n))
    with pytest.raises(ValueError, match=r"too large.*augmented-lagrangian"):
        jl.sdp(scipy.sparse.eye_array(n), [scipy.sparse.eye_array(n)], [1])


def test_a_setting_that_cannot_be_honoured_is_an_error():
    with pytest.raises(ValueError, match="`x0`"):
        jl.quadprog(**GOOD, x0=[0, 0], method="wolfe")
    with pytest.raises(ValueError, match="`centering`"):
        jl.InteriorPoint(centering=0.5)
    with pytest.raises(ValueError, match="`centering`"):
        jl.InteriorPoint(rule="path-following", centering=1)
    with pytest.raises(ValueError, match="`rule`"):
        jl.Simplex(rule="devex")


@pytest.mark.parametrize(
    ("name", "C", "A", "b"),
    [
        ("C", np.ones((2, 3)), np.ones((1, 2, 3)), [1]),
        ("A", np.eye(2), np.ones((2, 2, 2)), [1]),
        ("A", [np.eye(2), np.eye(1)], [np.ones((1, 2, 2))], [1]),
        (r"A\[1\]", [np.eye(2), np.eye(1)], [np.ones((1, 2, 2)), [[[np.nan]]]], [1]),
        ("b", np.eye(2), np.ones((1, 2, 2)), [[1]]),
    ],
)
def test_bad_semidefinite_data_are_named(name, C, A, b):
    with pytest.raises(ValueError, match=f"`{name}`"):
        jl.sdp(C, A, b)


def test_a_list_may_hold_traced_numbers():
    def least(level):
        return jl.quadprog([[level, 0], [0, level]], [0, 0], [[-1, -1]], [-level]).fun

    assert jax.jit(least)(2.0) == pytest.approx(2.0)

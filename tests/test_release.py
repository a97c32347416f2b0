"""What worked with the release still works: its calls, and the results that it pickled."""

import dataclasses
import inspect
import json
import pickle
from functools import reduce
from inspect import Parameter

import chex
import jax
import numpy as np
import pytest

import jaxopt_lite as jl
from tests.data import RELEASED

pytestmark = pytest.mark.skipif(
    not RELEASED.exists(), reason="no record of the release: set JAXOPT_LITE_RELEASED"
)
RECORD = json.loads((RELEASED / "signatures.json").read_bytes()) if RELEASED.exists() else {}
STATUSES = [name for name in RECORD if name.startswith("Status.")]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# The record says only "object" for these.
LINE_SEARCHES = {
    "BFGS": jl.StrongWolfe(),
    "CG": jl.StrongWolfe(curvature=0.1),
    "GradientDescent": jl.Armijo(),
    "LBFGS": jl.StrongWolfe(),
    "LBFGSB": jl.StrongWolfe(),
    "Newton": jl.Armijo(),
    "NewtonCG": jl.StrongWolfe(),
}


def exported(name):
    """Look up a dotted name through `__all__`, which is what makes it public."""

    def member(owner, part):
        assert not inspect.ismodule(owner) or part in owner.__all__
        return getattr(owner, part)

    return reduce(member, name.split("."), jl)


def broken_calls(released, function):
    """List what makes a call that fitted the `released` parameters fail or mean something else."""
    parameters = inspect.signature(function).parameters
    faults = []
    for name, kind, default in released:
        now = parameters.get(name)
        if now is None:
            faults.append(f"{name} is gone")
        elif now.kind.name != kind:
            faults.append(f"{name} has another kind")
        elif default not in ("required", repr(now.default)):
            faults.append(f"{name} has another default")

    known = [name for name, _, _ in released]
    if [name for name in parameters if name in known] != [n for n in known if n in parameters]:
        faults.append("the order differs")
    # A new positional parameter is harmless only past the last argument that a call could have.
    taken = sum(kind in POSITIONAL for _, kind, _ in released)
    unlimited = any(kind == "VAR_POSITIONAL" for _, kind, _ in released)
    for position, (name, now) in enumerate(parameters.items()):
        if name in known or now.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            continue
        if now.default is Parameter.empty:
            faults.append(f"{name} is new and required")
        elif now.kind.name in POSITIONAL and (unlimited or position < taken):
            faults.append(f"{name} takes another's position")
    return faults


@pytest.mark.parametrize("name", [name for name in RECORD if name not in STATUSES])
def test_every_released_call_is_still_valid(name):
    released = [
        (parameter, kind, repr(LINE_SEARCHES[name]) if default == "object" else default)
        for parameter, kind, default in RECORD[name]
    ]
    assert broken_calls(released, exported(name)) == []


@pytest.mark.parametrize("name", STATUSES)
def test_a_status_keeps_its_number(name):
    assert [exported(name)] == RECORD[name]


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=1, *, c=None: 0, []),
        (lambda a=0, b=1, d=2, *, e=3, c=None, **options: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, *, b=1, c=None: 0, ["b has another kind"]),
        (lambda a, b=1.0, *, c: 0, ["b has another default", "c has another default"]),
        (lambda b=1, a=0, *, c=None: 0, ["the order differs"]),
        (lambda a, b=1, *, c=None, d: 0, ["d is new and required"]),
        (lambda a, d=2, b=1, *, c=None: 0, ["d takes another's position"]),
    ],
)
def test_the_comparison_tells_an_extension_from_a_break(function, faults):
    released = [
        ("a", "POSITIONAL_OR_KEYWORD", "required"),
        ("b", "POSITIONAL_OR_KEYWORD", "1"),
        ("c", "KEYWORD_ONLY", "None"),
    ]
    assert broken_calls(released, function) == faults


@pytest.fixture(params=sorted(RELEASED.glob("*.pickle")), ids=lambda path: path.stem)
def path(request):
    return request.param


@pytest.fixture
def result(path):
    return pickle.loads(path.read_bytes())[0]


def test_a_pickle_opens_with_its_values(path):
    result, values = pickle.loads(path.read_bytes())
    found = {name: getattr(result, name) for name in values}
    chex.assert_trees_all_equal(found, values, strict=True)


def test_a_pickle_opens_whole_and_as_public_classes(path):
    """The listed values leave out `history` and `multipliers`, so compare with the raw state."""

    class State:
        def __new__(cls, *items):
            state = super().__new__(cls)
            state.items = items  # of a named tuple
            return state

    class RawUnpickler(pickle.Unpickler):
        def find_class(self, module, name):
            if not module.startswith("jaxopt_lite"):
                return super().find_class(module, name)
            assert super().find_class(module, name) is exported(name)
            return State

    with path.open("rb") as file:
        stored = vars(RawUnpickler(file).load()[0])
    result = pickle.loads(path.read_bytes())[0]
    del stored["items"]
    for name, value in stored.items():
        found = getattr(result, name)
        if isinstance(value, State):
            found, value = tuple(found)[: len(value.items)], value.items
        chex.assert_trees_all_equal(found, value, strict=True)
    # A field that is newer than the release needs a default, since the pickle cannot set it.
    assert [f.name for f in dataclasses.fields(result) if not hasattr(result, f.name)] == []


def test_a_pickled_result_is_displayed(result):
    assert "CONVERGED" in result.message
    assert repr(result).startswith(type(result).__name__)
    assert result.message in repr(result)
    assert "CONVERGED" in result._repr_html_()


def test_a_pickled_result_makes_a_table(result):
    frame = result.to_frame()
    assert list(frame["status"]) == ["CONVERGED"] * result.status.size
    columns = [name for name in frame if name.startswith("x")]
    entries = [leaf.reshape(len(frame), -1) for leaf in jax.tree.leaves(result.x)]
    chex.assert_trees_all_equal(frame[columns].to_numpy(), np.hstack(entries))


def test_a_pickled_result_is_a_pytree(result):
    copy = jax.jit(lambda traced: traced)(result)
    chex.assert_trees_all_equal(copy, result)
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(result)), result, strict=True)
    chex.assert_trees_all_equal(jax.tree.map(lambda *a: np.stack(a), result, result)[1], result)


def test_a_pickled_batch_is_indexed():
    batch, values = pickle.loads((RELEASED / "curve_fit_batch.pickle").read_bytes())
    for index in (1, slice(1), np.array([False, True])):
        found = {name: getattr(batch[index], name) for name in values}
        chex.assert_trees_all_equal(found, {name: value[index] for name, value in values.items()})
    assert batch[1].message.startswith("CONVERGED: ")

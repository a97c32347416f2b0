"""Imports point one way, and knowledge of jaxprs stays in two folders."""

import ast
from pathlib import Path

import jaxopt_lite

PACKAGE = Path(jaxopt_lite.__file__).parent

# A folder may import from itself and from those before it.
BASE = "tracing", "backends", "interface", "linalg", "core", "steps", "derivatives"
SOLVERS = "scalar", "roots", "convex", "minimization", "fitting", "optimal_control"
OTHERS = "global_search", "multiobjective", "discrete", "diagnostics", "plot"
ORDER = BASE + SOLVERS + OTHERS
FAMILIES = "smooth", "constrained", "nonsmooth", "derivative_free"


def imports():
    """Yield the parts of each module's path, and of each name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((parts, [*node.module.split("."), a.name]) for a in node.names)
            elif isinstance(node, ast.Import):
                yield from ((parts, alias.name.split(".")) for alias in node.names)


def test_every_folder_has_its_place_in_the_order():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)


def test_a_folder_imports_only_from_those_before_it():
    backward = [
        (source, name)
        for source, name in imports()
        if source[0] in ORDER
        and name[0] == "jaxopt_lite"
        and name[1] not in ORDER[: ORDER.index(source[0]) + 1]
    ]
    assert not backward


def test_a_family_of_minimize_imports_only_from_those_before_it():
    backward = [
        (source, name)
        for source, name in imports()
        if source[0] == "minimization"
        and source[1] != "minimize"
        and name[:2] == ["jaxopt_lite", "minimization"]
        and name[2] in FAMILIES
        and not (source[1] in FAMILIES and FAMILIES.index(name[2]) <= FAMILIES.index(source[1]))
    ]
    assert not backward


def test_only_tracing_and_the_back_ends_reach_into_jax():
    for source, name in imports():
        assert name[:2] != ["jax", "_src"], source
        if name[:2] in (["jax", "extend"], ["jax", "interpreters"]):
            assert source[0] in ("tracing", "backends"), source

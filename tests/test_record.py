"""`python -m benchmarks.record`: its copies, its judges, and runs on libraries that misbehave."""

import subprocess
from types import SimpleNamespace

import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxopt_lite as jl
from benchmarks.record import __main__ as command
from benchmarks.record import fits, programs, report, store
from benchmarks.record.catalogue import SETS
from benchmarks.record.copies import KINDS, Copy
from benchmarks.record.outcome import Job, Outcome
from benchmarks.sets import netlib
from tests.compilations import count_compilations
from tests.data import needs

# A stand-in for the library that knows the root of Rosenbrock's system.
LIBRARY = """
import enum, os, time, types
Status = enum.IntEnum("Status", "CONVERGED", start=0)

def root(fun, x0, args, method):
    print("chatter")
    variables, scales = args
    x = variables.apply(1.0)
    {fault}
    return types.SimpleNamespace(x=x, status=0, success=True, nfev=7)
"""
ROSENBROCK = "--sets mgh --problems rosenbrock-2 --dtypes float64 --copies 1"


@pytest.fixture
def repository(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "ROOT", tmp_path)
    (tmp_path / "jaxopt_lite").mkdir()
    write_library(tmp_path, "")
    identity = "-c user.name=Test -c user.email=test@example.com -c commit.gpgsign=false"
    for words in ("init", "add .", f"{identity} commit -m First"):
        subprocess.run(["git", *words.split()], cwd=tmp_path, check=True, capture_output=True)
    return tmp_path


def write_library(repository, fault):
    (repository / "jaxopt_lite" / "__init__.py").write_text(LIBRARY.format(fault=fault))


def test_a_commit_runs_its_own_library_and_is_not_run_twice(repository, capsys):
    command.main(f"HEAD {ROSENBROCK}".split())
    assert "| mgh | float64 | shifted | 3 | 3 | 3 | 0 | 0 | 21 |" in capsys.readouterr().out
    command.main(f". HEAD {ROSENBROCK}".split())
    printed = capsys.readouterr()
    assert "| mgh | float64 | shifted | 3 | 3 | 3 | 0 | 0 | 21 |" in printed.out
    assert not printed.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "counts", "change"),
    [
        ("x = x0", "3 -> 0 | 3 | 0 -> 3 | 0", "CONVERGED (FALSE"),
        ("os._exit(3)", "3 -> 0 | 3 -> 0 | 0 | 0 -> 3", "CRASH (exit code 3)"),
        ("time.sleep(60)", "3 -> 0 | 3 -> 0 | 0 | 0 -> 3", "TIMEOUT"),
        ("1 / 0", "3 -> 0 | 3 -> 0 | 0 | 0 -> 3", "ERROR (ZeroDivisionError"),
    ],
)
def test_a_fault_is_listed_and_the_run_goes_on(fault, counts, change, repository, capsys):
    write_library(repository, f"if scales[0] != 1: {fault}")
    command.main(f"HEAD . {ROSENBROCK} --timeout 5".split())
    printed = capsys.readouterr().out
    assert f"| rescaled | 3 | {counts} |" in printed
    assert "| restarted | 3 | 3 | 3 | 0 | 0 | 21 |" in printed
    assert "mgh float64, worse: 3" in printed
    assert f"nfev 7) -> {change}" in printed


@pytest.mark.slow
def test_a_worker_that_runs_short_of_memory_maps_is_replaced(repository, capsys):
    write_library(repository, "import __main__; __main__.MAX_MAPS = 0")
    command.main(f"{ROSENBROCK} --kinds original shifted".split())
    assert capsys.readouterr().out.count("| 3 | 3 | 3 | 0 | 0 | 21 |") == 2


@pytest.mark.slow
def test_a_library_that_cannot_be_imported_stops_the_run(repository):
    write_library(repository, "(")
    with pytest.raises(ChildProcessError, match="does not start"):
        command.main(ROSENBROCK.split())
    assert not list(repository.rglob("*.jsonl"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("v99 --sets mgh", "revision 'v99'"),
        ("--sets mgh --problems HS71", "no HS71. The sets have rosenbrock-2"),
        ("--copies 0", "at least 1"),
    ],
)
def test_bad_input_is_named(arguments, message, repository, capsys):
    with pytest.raises(SystemExit):
        command.main(arguments.split())
    assert message in capsys.readouterr().err


def test_a_record_that_was_cut_short_can_be_continued(tmp_path):
    path, outcomes = tmp_path / "record", [Outcome("", "STALLED", 5, 0.1)]
    first, second = Job("a", "original", 0), Job("b", "original", 0)
    for job in (first, second):
        store.append(path, job, outcomes)
    path.write_bytes(path.read_bytes()[:-9])
    assert store.read(path) == {first: outcomes}
    store.append(path, second, outcomes)
    assert store.read(path) == {first: outcomes, second: outcomes}


def test_giving_up_early_saves_no_evaluations():
    job = Job("a", "original", 0)
    before = [Outcome(case, "CONVERGED", 10, 0, solved=True) for case in "xy"]
    after = [before[0]._replace(evaluations=30), Outcome("y", "STALLED", 1, 1)]
    groups = {("set", "float32"): report.align([job], [{job: before}, {job: after}])}
    assert list(report.table(groups))[-1].endswith("| 2 -> 1 | 2 -> 1 | 0 | 0 | 10 -> 30 |")
    listed = [line.split(":")[0].strip() for line in report.listing(groups, 10)]
    assert listed == [
        *("set float32, worse", "- a, y, original"),
        *("set float32, other evaluations", "- a, x, original"),
    ]


@pytest.mark.parametrize("kind", ["rescaled", "shifted"])
def test_the_copy_of_a_program_has_the_same_solution(kind):
    rows = netlib.one_sided(np.array([[1.0, 2, 0], [1, 1, 1]]), *np.array([[-np.inf, 3], [4, 3]]))
    data = rows | {"c": np.array([-2.0, -3, 0]), "lower": np.zeros(3), "upper": np.full(3, 2.5)}
    copy, variables = programs.restated(data, Copy("a", kind, 1, "float32"))
    chex.assert_type(list(copy.values()), np.float32)
    bounds = np.c_[copy.pop("lower"), copy.pop("upper")]
    z = linprog(**copy, bounds=bounds).x
    assert np.abs(z - [2, 1, 0]).max() > 0.5
    assert_allclose(variables.undo(z), [2, 1, 0], atol=1e-4)


def test_a_fit_may_end_at_another_local_minimum_but_not_on_a_slope():
    t = np.linspace(0, 6, 20)
    curve = fits.Curve(lambda t, w: np.sin(w * t), t, np.sin(t), np.ones(1))
    grid = np.linspace(2, 2.8, 801)[:, None]
    local = min(grid, key=curve.cost)
    assert curve.cost(local) > 1
    assert not curve.is_improvable(local, 0)
    assert curve.is_improvable(local + 0.2, 0)


SMALL = [
    pytest.param(name, problem, marks=needs(SETS[name].folder or ""), id=name)
    for name, problem in {
        "nist": "Misra1a",
        "dose_response": "0-3",
        "cutest_smooth": "PALMER5D",
        "cutest_constrained": "HS71",
        "mgh": "rosenbrock-2",
        "netlib": "sc50a",
        "maros_meszaros": "HS21",
        "sdplib": "truss4",
    }.items()
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "problem"), SMALL)
def test_copies_are_solved_without_compiling_again(name, problem):
    def solve(kind):
        return list(SETS[name].solve(problem, Copy(problem, kind, 1, "float64"), None))

    outcomes = solve("original")
    with count_compilations() as compilations:
        outcomes += [each for kind in SETS[name].kinds[1:] for each in solve(kind)]
    assert not compilations
    # A wrong change of coordinates would leave an error of order 1.
    assert [each for each in outcomes if not (each.solved or each.error < 1e-3)] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "problem"),
    [each for each in SMALL if each.id in ("nist", "cutest_smooth", "cutest_constrained", "mgh")],
)
def test_success_at_the_start_is_judged_false(name, problem, kind, monkeypatch):
    def stay(start):
        chex.assert_type(start, np.float32)
        return SimpleNamespace(x=start, status=0, success=True, nfev=1)

    monkeypatch.setattr(jl, "curve_fit", lambda model, x, y, p0, **_: stay(p0))
    for entry in ("minimize", "root"):
        monkeypatch.setattr(jl, entry, lambda fun, x0, *_, **__: stay(x0))
    outcomes = SETS[name].solve(problem, Copy(problem, kind, 1, "float32"), None)
    assert {(each.solved, each.false_success) for each in outcomes} == {(False, True)}

"""The examples of the README and the manual run, and the manual is complete and builds."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxopt_lite as jl
from jaxopt_lite.core.registry import METHODS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PEERS = ("diffrax", "equinox", "jaxopt")  # these may lag behind the newest JAX


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.parent == ROOT else pytest.mark.slow)
        for page in PAGES
        if blocks(page)
    ],
)
def test_examples_run_as_a_reader_would_run_them(page, monkeypatch):
    source = "\n".join(blocks(page))
    # A page may turn float64 on for itself, which must not outlast it, and change nothing else.
    assert set(re.findall(r"config\.update\((.*)\)", source)) <= {'"jax_enable_x64", True'}
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    for name in PEERS:
        if re.search(rf"^import .*\b{name}\b", source, re.MULTILINE):
            pytest.importorskip(name)
    with jax.enable_x64("jax_enable_x64" in source), jax.numpy_rank_promotion("allow"):
        exec(compile(source, page.name, "exec"), {})


def table(page):
    """Return the cells of each row of a page's only table."""
    lines = (ROOT / "docs" / page).read_text("utf-8").splitlines()
    return [line.split("|")[1:-1] for line in lines if line.startswith("|")][2:]


def names(*cells):
    return re.findall("`(.+?)`", " ".join(cells))


def test_the_table_of_methods_has_all_that_are_registered_and_no_other():
    listed = {
        (entry, method)
        for _, entries, *methods in table("choosing.md")
        for entry in names(entries)
        for method in names(*methods)
    }
    assert listed == {(entry, method) for entry in METHODS for method in METHODS[entry]}


def test_the_table_of_statuses_has_a_remedy_for_each():
    explained = [names(status)[0] for status, _, remedy in table("statuses.md") if remedy.strip()]
    assert explained == [status.name for status in jl.Status]


@pytest.mark.slow
def test_the_site_builds_with_every_link_and_every_public_name(tmp_path):
    pytest.importorskip("mkdocstrings")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    reference = (tmp_path / "reference.html").read_text("utf-8")
    assert [name for name in jl.__all__ if not re.search(rf'id="[\w.]*{name}"', reference)] == []

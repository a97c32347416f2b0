"""The Python examples of the README and the manual run, each page as one program."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    # A page may turn float64 on for itself, which must not outlast it.
    monkeypatch.setattr(jax.config, "update", lambda name, value: settings.append((name, value)))
    source, settings = "\n".join(blocks(page)), []
    with jax.enable_x64("jax_enable_x64" in source), jax.numpy_rank_promotion("allow"):
        exec(compile(source, page.name, "exec"), {})
    assert settings in ([], [("jax_enable_x64", True)] * len(settings))

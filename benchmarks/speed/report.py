"""The table and the plot in the manual, from the last run on each version of JAX."""

import json
import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.speed.timing import Row

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[2] / "docs"
MARK = "<!-- written by benchmarks.speed -->"


def rows_of(part):
    """Run a part of the benchmark."""
    return list(part())


def updated(label, rows):
    """Return the kept rows of a run, with these in their places or at the end."""
    path = RESULTS / f"{label}.jsonl"
    kept = _read(path) if path.exists() else []
    return list({(row.work, row.unit): row for row in [*kept, *rows]}.values())


def save(label, rows):
    """Keep a run's rows, and rewrite the manual from all that are kept."""
    RESULTS.mkdir(exist_ok=True)
    lines = (json.dumps(_rounded(row), ensure_ascii=False) + "\n" for row in rows)
    (RESULTS / f"{label}.jsonl").write_text("".join(lines), "utf-8")
    runs = {path.stem.replace("-", " "): _read(path) for path in sorted(RESULTS.glob("*.jsonl"))}
    page = DOCS / "benchmarks.md"
    before, _, after = page.read_text("utf-8").split(MARK)
    page.write_text(f"{before}{MARK}\n\n{table(runs)}\n\n{MARK}{after}", "utf-8")
    plot(runs).savefig(DOCS / "speed.png", dpi=100)


def table(runs):
    """Return Markdown with a column for each run. A figure that misses its goal is bold."""
    lines = [["work", "measure", "goal", *runs], ["---"] * (3 + len(runs))]
    for row, found in _lines(runs):
        goal = "" if row.goal is None else f"{'≤' if row.at_most else '≥'} {row.goal:g}"
        lines.append([row.work, row.unit, goal, *(cell(r) if r else "" for r in found)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def cell(row):
    figure = f"{row.figure:.2f}" if row.figure < 3 else f"{row.figure:,.{int(row.figure < 100)}f}"
    notes = [f"{row.rate / 1e3:,.0f}k/s"] if row.rate else []
    notes += [f"{row.first_call:.1f} s"] if row.first_call else []
    figure = f"**{figure}**" if row.goal and _share(row) < 1 else figure
    return f"{figure} ({', '.join(notes)})" if notes else figure


def plot(runs):
    """Draw each figure that has a goal as a multiple of that goal."""
    lines = [(row, found) for row, found in _lines(runs) if row.goal]
    figure = Figure(figsize=(9.5, 1.2 + 0.33 * len(lines)), layout="constrained")
    axes, height = figure.subplots(), 0.8 / len(runs)
    for k, label in enumerate(runs):
        shares = np.array([_share(found[k]) if found[k] else np.nan for _, found in lines])
        places = np.arange(len(lines)) + (k + 0.5) * height - 0.4
        axes.barh(places, shares - 1, height, left=1, label=label)
    names = (f"{row.work}: {row.goal:g} {row.unit}" for row, _ in lines)
    axes.set_yticks(range(len(lines)), [re.sub("[`*]| (?=×)", "", name) for name in names])
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="performance as a multiple of the goal", ylim=(len(lines) - 0.4, -0.6))
    axes.axvline(1, color="black", linewidth=1)
    axes.legend()
    return figure


def _read(path):
    return [Row(*json.loads(line)) for line in path.read_bytes().splitlines()]


def _lines(runs):
    """Yield each row, with its counterpart in every run."""
    indexed = [{(row.work, row.unit): row for row in rows} for rows in runs.values()]
    for key, row in {key: row for rows in indexed for key, row in rows.items()}.items():
        yield row, [rows.get(key) for rows in indexed]


def _share(row):
    return row.goal / row.figure if row.at_most else row.figure / row.goal


def _rounded(row):
    return [float(f"{v:.4g}") if isinstance(v, float | np.floating) else v for v in row]

"""One fit as a report for a lab book: its status, statistics, parameters and correlations."""

import math
import re
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_lite.fitting.statistics import Noise
from jaxopt_lite.interface.display import entry_labels, is_concrete, leaf_labels

_STRONG = 0.5  # from here on, to know one parameter removes a quarter of the other's variance
_MOST_CORRELATIONS = 10
_LONGEST_ARRAY = 12  # a longer one is summarised in one row
_MOST_ROWS = 60
# Digits are written out from 0.0001 to 999,999, as in `%g`.
_PLAIN_EXPONENTS = range(-4, 6)

Rows = list[tuple[str, str]]


class Report(NamedTuple):
    """Rows of a label and its text, in sections."""

    title: str
    summary: Rows
    sections: dict[str, Rows]


class Entries(NamedTuple):
    """One array of parameters, flat. What a result does not have is NaN, or false."""

    value: np.ndarray
    stderr: np.ndarray
    at_bound: np.ndarray
    fixed: np.ndarray
    low: np.ndarray
    high: np.ndarray


def of_fit(fit: Any, intervals: tuple[Any, Any, float] | None = None) -> Report:
    """Describe one concrete `FitResult`, with the limits `low` and `high` at a level if given."""
    heading = "Parameters" if fit.stderr is None else "Parameters (value ± standard error)"
    if intervals is not None:
        heading = f"Parameters (value ± standard error, {100 * intervals[2]:.6g}% interval)"
    if not fit.success:
        heading = "Parameters (not converged: the best point found)"
    shared = getattr(fit, "_shared", ())  # those of a global fit come first
    parameters = sorted(
        _parameters(fit, intervals), key=lambda row: re.split(r"[.\[]", row[0])[0] not in shared
    )
    sections = {
        "Statistics": list(_statistics(fit)),
        heading: _capped(parameters, _MOST_ROWS),
        f"Correlations (beyond ±{_STRONG})": _correlations(fit) if fit.success else [],
    }
    work = "iterations", f"{int(fit.nit):,} ({int(fit.nfev):,} evaluations)"
    sections = {title: rows for title, rows in sections.items() if rows}
    return Report(type(fit).__name__, [("status", fit.message), work], sections)


def as_text(report: Report) -> str:
    """Return the report as aligned lines."""
    lines = []
    for heading, rows in {report.title: report.summary, **report.sections}.items():
        width = max(len(label) for label, _ in rows)
        lines += [heading, *(f"  {label:<{width}}  {text}".rstrip() for label, text in rows)]
    return "\n".join(lines)


def as_html(report: Report) -> str:
    """Return the report as one table."""
    left = 'style="text-align: left; white-space: pre-wrap"'

    def cells(rows: Rows) -> str:
        return "".join(f"<tr><th>{escape(k)}</th><td {left}>{escape(v)}</td></tr>" for k, v in rows)

    body = cells(report.summary) + "".join(
        f'<tr><th colspan="2" {left}>{escape(heading)}</th></tr>{cells(rows)}'
        for heading, rows in report.sections.items()
    )
    return f"<table><caption>{escape(report.title)}</caption>{body}</table>"


def with_error(value: float, error: float) -> str:
    """Write `value ± error`, the error to two digits and the value to the same place."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g} ± {error:.2g}"
    last = _exponent(error) - 1
    # A value far below its error would round to 0, which hides where the fit ended.
    if 0 < abs(value) < 10.0**last and last > 0:
        return f"{value:.3g} ± {error:.2g}"
    leading = max(math.floor(math.log10(abs(value))) if value else last, last + 1)
    power = 0 if leading in _PLAIN_EXPONENTS else leading
    places = max(power - last, 0)
    # Adding 0 turns a rounded -0.0 into 0.0.
    pair = (f"{round(a / 10.0**power, power - last) + 0:.{places}f}" for a in (value, error))
    return f"({' ± '.join(pair)})e{power:+03d}" if power else " ± ".join(pair)


def _exponent(number: float) -> int:
    """Return the power of ten of a number that is rounded to two digits."""
    return int(f"{number:.1e}".partition("e")[2])


def _statistics(fit: Any) -> Iterator[tuple[str, str]]:
    if fit.dof is not None:
        yield "degrees of freedom", f"{int(fit.dof):,}"
    yield "cost", f"{float(fit.cost):.6g}"
    are_counts = fit._noise_kind is not None and int(fit._noise_kind) == Noise.POISSON
    named = {
        "reduced deviance" if are_counts else "reduced chi-square": fit.reduced_chi2,
        "R-squared": fit.r_squared,
        "AIC": fit.aic,
        "BIC": fit.bic,
        "constraint violation": fit.violation,
    }
    yield from ((k, f"{float(value):.6g}") for k, value in named.items() if value is not None)
    if hasattr(fit, "inliers"):
        yield "inliers", f"{int(np.sum(fit.inliers)):,} of {fit.inliers.size:,}"
    if are_counts:
        yield "noise", "Poisson"
    elif fit._noise is not None:
        is_known = int(fit._noise_kind) == Noise.KNOWN
        source = "given by sigma" if is_known else "estimated from the residuals"
        text = f"{float(fit._noise):.3g}, {source}"
        yield "noise", text if is_known or fit.dof > 0 else "unknown: no degree of freedom is left"


def _parameters(fit: Any, intervals: tuple[Any, Any, float] | None) -> Iterator[tuple[str, str]]:
    value = _flat(fit.x)
    missing = np.full(value.shape, np.nan)
    stderr = missing if fit.stderr is None or not fit.success else _flat(fit.stderr)
    at_bound = np.zeros(value.shape, bool) if fit.at_bound is None else _flat(fit.at_bound) != 0
    fixed = (stderr == 0) & (fit.cost > 0)
    if fit._fixed is not None and fit._fixed.shape == value.shape:
        fixed = np.asarray(fit._fixed)
    limits = (missing, missing) if intervals is None else map(_flat, intervals[:2])
    table, first = Entries(value, stderr, at_bound, fixed, *limits), 0
    for label, leaf in leaf_labels("x", fit.x):
        places = slice(first, first := first + leaf.size)
        entries = Entries(*(column[places] for column in table))
        names = fit._names[places] if len(fit._names) == value.size else ()
        # The entries of a vector `p0` are the model's arguments, each with a name of its own.
        is_vector = label == "x"
        label = label.removeprefix("x.") if isinstance(fit.x, Mapping) else label
        if leaf.size <= (_MOST_ROWS if is_vector else _LONGEST_ARRAY):
            for k, name in enumerate(names or entry_labels(label, leaf)):
                yield name, _one(entries, k, intervals is not None)
        else:
            stem = names[0].rpartition("[")[0] if names and not is_vector else label
            yield stem, _many(entries, leaf.shape)


def _one(table: Entries, k: int, has_limits: bool) -> str:
    value, stderr, at_bound, fixed, low, high = (column[k] for column in table)
    if fixed:
        return f"{value:.6g} (fixed)"
    text = with_error(value, stderr) if 0 <= stderr < np.inf else f"{value:.6g}"
    if has_limits:
        text += f"  [{_limit(low, value)}, {_limit(high, value)}]"
    return text + " (at bound)" * bool(at_bound) + " (not identified)" * bool(stderr == np.inf)


def _limit(limit: float, value: float) -> str:
    """Write a limit with two digits of its distance from the value, and at least three in all."""
    if not (math.isfinite(limit - value) and limit and limit != value):
        return f"{limit:.6g}"
    digits = max(_exponent(limit) - _exponent(limit - value) + 2, 3)
    return f"{limit:#.{digits}g}".replace(".e", "e").rstrip(".")


def _many(entries: Entries, shape: tuple[int, ...]) -> str:
    """Summarise a long array."""
    text = f"{' × '.join(f'{size:,}' for size in shape)} values"
    if (values := entries.value[np.isfinite(entries.value)]).size:
        text += f" from {values.min():.4g} to {values.max():.4g}, median {np.median(values):.4g}"
    if (errors := entries.stderr[np.isfinite(entries.stderr) & ~entries.fixed]).size:
        text += f", median error {np.median(errors):.2g}"
    marks = {
        "fixed": entries.fixed,
        "at bound": entries.at_bound,
        "not identified": entries.stderr == np.inf,
        "not finite": ~np.isfinite(entries.value),
    }
    return text + "".join(f" ({np.sum(m):,} {label})" for label, m in marks.items() if m.any())


def _correlations(fit: Any) -> Rows:
    """List the strong ones, the strongest first."""
    if fit.cov is None:
        return []
    matrix, labels = np.triu(jax.device_get(fit).correlation, 1), fit._correlation_labels()
    pairs = np.argwhere(np.abs(matrix) > _STRONG)
    pairs = pairs[np.argsort(-np.abs(matrix[*pairs.T]), kind="stable")]
    shown = pairs[:_MOST_CORRELATIONS]
    rows = [(f"{labels[i]}, {labels[j]}", f"{matrix[i, j]:+.3f}") for i, j in shown]
    return _capped(rows, _MOST_CORRELATIONS, len(pairs))


def _capped(rows: Rows, most: int, total: int | None = None) -> Rows:
    rest = (len(rows) if total is None else total) - most
    return rows if rest <= 0 else [*rows[:most], ("...", f"and {rest:,} more")]


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(a) for a in jax.tree.leaves(tree) if is_concrete(a)]).astype(
        float
    )

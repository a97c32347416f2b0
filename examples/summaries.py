"""Telling a spreadsheet's summary rows from curves.

A name alone cannot tell, since MAX is a gene and "total extract" a sample. So a row is left out
only if its numbers are a statistic of other rows, and never without a remark.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

Statistic = Callable[..., np.ndarray]


def _count(rows: np.ndarray, axis: int) -> np.ndarray:
    return np.sum(~np.isnan(rows), axis)


def _standard_error(rows: np.ndarray, axis: int) -> np.ndarray:
    return np.nanstd(rows, axis, ddof=1) / np.sqrt(_count(rows, axis))


def _variation(rows: np.ndarray, axis: int, unit: float = 1) -> np.ndarray:
    return unit * np.nanstd(rows, axis, ddof=1) / np.nanmean(rows, axis)


_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    # A spreadsheet's "Total" row can be set to average or to count.
    "total totals subtotal sum summary overall": (np.nansum, np.nanmean, _count),
    "mean means average avg": (np.nanmean,),
    "median": (np.nanmedian,),
    "min minimum": (np.nanmin,),
    "max maximum": (np.nanmax,),
    "sd std stdev stddev deviation": (partial(np.nanstd, ddof=1), np.nanstd),
    "se sem stderr error": (_standard_error,),
    "var variance": (partial(np.nanvar, ddof=1), np.nanvar),
    "cv rsd": (_variation, partial(_variation, unit=100)),
    "n count": (_count,),
}
_BY_WORD = {word: kinds for words, kinds in _STATISTICS.items() for word in words.split()}
_FILLERS = {"grand", "sub", "standard", "dev", "of", "all", "column"}
_LEFT_OUT = "is left out, as a summary of other rows. To fit it, give it a file of its own."
_KEPT = "is fitted as a curve, {}. Delete the row if it is a summary."


def find_summaries(
    names: list[str], doses: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """Return which rows are summaries, and a remark on each of those and on each doubtful row."""
    words = [set(re.findall(r"[^\W_]+", name.lower())) for name in names]
    is_labelled = np.array([bool(each & _BY_WORD.keys()) for each in words], bool)
    is_summary, remarks = np.zeros(len(names), bool), {}
    for k, row in enumerate(values):
        # Under a name that we do not know, such as "Summe", a summary is the last row.
        if not (is_labelled[k] or not words[k] or k == len(names) - 1):
            continue
        groups = [values[rows] for rows in _groups(k, is_labelled, is_summary)]
        # A range that is picked automatically takes in the header, since that holds numbers.
        headed = [np.vstack([doses, group]) for group in groups[:1]]
        is_bare = is_labelled[k] and words[k] <= _BY_WORD.keys() | _FILLERS
        if is_labelled[k]:
            statistics = [kind for word in words[k] for kind in _BY_WORD.get(word, ())]
            # One row is its own mean, so only the plainest name makes a copy of it a summary.
            groups = [group for group in groups if is_bare or len(group) > 1] + headed
            is_summary[k] = _matches(row, groups, statistics) or (is_bare and np.isnan(row).all())
        else:
            groups = [group for group in groups if len(group) > 1]
            is_summary[k] = _matches(row, groups + headed, [np.nansum])
        if is_summary[k]:
            remarks[k] = _LEFT_OUT
        elif is_bare:
            remarks[k] = _KEPT.format("since its numbers do not sum up other rows")
        elif not is_labelled[k] and _matches(row, groups, [np.nanmean]):
            remarks[k] = _KEPT.format("though it equals the mean of other rows")
    return is_summary, remarks


def _groups(k: int, is_labelled: np.ndarray, is_summary: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the rows that row `k` may sum up: all above, the block above, or all below."""
    above = np.flatnonzero(~is_summary[:k])
    if above.size:
        yield above
        earlier = np.flatnonzero(is_summary[: above[-1]])
        if earlier.size:
            yield above[above > earlier[-1]]
    elif is_labelled[k] and not is_labelled[k:].all():
        yield k + np.flatnonzero(~is_labelled[k:])


def _matches(row: np.ndarray, groups: list[np.ndarray], statistics: list[Statistic]) -> bool:
    """Say whether the row's numbers are a statistic of a group, to the digits that are shown."""
    filled = ~np.isnan(row)
    if not filled.any():
        return False
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty columns
        for group in groups:
            for statistic in statistics:
                # The spreadsheet computed with digits that it did not save.
                terms = np.sqrt(len(group)) if statistic is np.nansum else 1
                tolerance = (_last_digit(row) + terms * _last_digit(group)) / 2
                expected = statistic(group, axis=0)[filled]
                if np.allclose(row[filled], expected, rtol=1e-6, atol=tolerance):
                    return True
    return False


def _last_digit(numbers: np.ndarray) -> float:
    """Return the value of the last decimal place in use, or of the second if fewer are."""
    places = (n for n in range(2, 12) if np.array_equal(numbers.round(n), numbers, equal_nan=True))
    return 10.0 ** -next(places, 12)

"""Reading a table of dose-response curves, as people and spreadsheets save one."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from examples.summaries import find_summaries

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LAYOUT = "a header of `name` and then doses in nM, and below it a row for each curve"


class Table(NamedTuple):
    """Curves over the same doses. An empty cell is NaN. `notes` are for the user to check."""

    names: list[str]
    doses: np.ndarray
    values: np.ndarray
    notes: tuple[str, ...] = ()


def read_table(path: Path) -> Table:
    """Read a table, or raise `ValueError` with the line and the remedy."""
    text = _decode(path.read_bytes())
    # The comma comes last, since beside any other delimiter it is a decimal mark.
    delimiter = next((d for d in "\t;|" if _is_header_somewhere(text, d)), ",")
    rows = _rows(text, delimiter)
    has_commas = any("," in cell for _, row in rows for cell in row[1:] if _is_number(cell, ","))
    mark = "," if delimiter != "," and has_commas else "."
    first = next((k for k, (_, row) in enumerate(rows) if _is_header(row)), None)
    if first is None or first + 1 == len(rows):
        raise ValueError(f"found no curves: the file needs {_LAYOUT}.")
    (line, header), body = rows[first], rows[first + 1 :]
    while not header[-1]:
        header.pop()
    if _is_number(header[0], mark):
        raise ValueError(f"line {line} starts with the number {header[0]}: it needs {_LAYOUT}.")
    doses = np.array([_number(cell, mark, line) for cell in header[1:]])
    if not np.all(doses >= 0) or np.sum(doses > 0) < 4:
        raise ValueError(f"line {line} needs at least 4 positive doses, and no negative or empty.")
    if not (np.all(np.diff(doses) >= 0) or np.all(np.diff(doses) <= 0) or _is_label(header[0])):
        raise ValueError(f"line {line} looks like a curve, not a header: the file needs {_LAYOUT}.")
    lines, names, values = [], [], []
    for line, row in body:
        if len(row) == 1 or row[: len(header)] == header:  # a footnote, or the header again
            continue
        if any(row[len(header) :]):
            raise ValueError(f"line {line} has more cells than the header: quote the name.")
        cells = row[1 : len(header)] + [""] * (len(header) - len(row))
        lines.append(line)
        names.append(row[0])
        values.append([_number(cell, mark, line) for cell in cells])
    return _without_summaries(Table(names, doses, np.array(values)), lines)


def _without_summaries(table: Table, lines: list[int]) -> Table:
    is_summary, remarks = find_summaries(table.names, table.doses, table.values)
    if is_summary.all():
        raise ValueError(f"found no curves: the file needs {_LAYOUT}.")
    notes = tuple(f"line {lines[k]}: {table.names[k]!r} {remark}" for k, remark in remarks.items())
    names = [name for name, dropped in zip(table.names, is_summary, strict=True) if not dropped]
    return Table(names, table.doses, table.values[~is_summary], notes)


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding != "utf-16" and b"\0" in raw:
        raise ValueError("this is not UTF-8 text: save the table as CSV, in UTF-8.")
    # A legacy code page can spoil only the names, which are shown and not used.
    return raw.decode(encoding, errors="replace")


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Return the rows that hold something, with their line numbers."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row) and not row[0].startswith("# ")]


def _is_header_somewhere(text: str, delimiter: str) -> bool:
    return any(_is_header(row) for _, row in _rows(text, delimiter))


def _is_header(row: list[str]) -> bool:
    return sum(_is_number(cell, ".") or _is_number(cell, ",") for cell in row[1:]) >= 2


def _is_label(cell: str) -> bool:
    return cell.lower() in ("", "name")


def _is_number(cell: str, mark: str) -> bool:
    try:
        return not np.isnan(_number(cell, mark, 0))
    except ValueError:
        return False


def _number(cell: str, mark: str, line: int) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    text = cell.replace("\N{MINUS SIGN}", "-").replace(mark, ".")
    if (mark == "," and "." in cell) or not re.fullmatch(
        r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text
    ):
        raise ValueError(
            f"line {line}: {cell!r} is not a plain number. Write it without units or thousands "
            "separators, or leave the cell empty."
        )
    return float(text)

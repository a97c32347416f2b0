import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from examples.demo import main
from examples.table import read_table

TABLE = "name,0,0.5,5,50,500,5000\nfirst,1,1.02,0.9,0.55,0.2,0.1\nsecond µ,1,0.98,,0.8,0.4,0.3\n"


@pytest.mark.parametrize(
    "raw",
    [
        TABLE.encode(),
        TABLE.encode("utf-8-sig"),
        TABLE.encode("cp1252"),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        TABLE.replace(",", ";").replace(".", ",").encode(),
        ("Plate 7, day 2\n\n" + TABLE.replace("\n", ",,\n") + ",,,\n").encode(),
        TABLE.replace(",,", ", NA ,").encode(),
    ],
    ids=["plain", "BOM", "code page", "UTF-16 tabs", "semicolons", "title and padding", "NA"],
)
def test_tables_as_spreadsheets_save_them(raw, tmp_path):
    (tmp_path / "curves.csv").write_bytes(raw)
    table = read_table(tmp_path / "curves.csv")
    assert_array_equal(table.doses, [0, 0.5, 5, 50, 500, 5000])
    expected = [[1, 1.02, 0.9, 0.55, 0.2, 0.1], [1, 0.98, np.nan, 0.8, 0.4, 0.3]]
    assert_array_equal(table.values, expected)


TOTAL = "2,2,0.9,1.35,0.6,0.4\n"
MEAN = "1,1,0.9,0.68,0.3,0.2\n"
HEADER, BODY = TABLE.split("\n", 1)
CURVES = ["first", "second µ"]


def read(text, tmp_path):
    (tmp_path / "curves.csv").write_text(text, encoding="utf-8")
    return read_table(tmp_path / "curves.csv")


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        (f"{TABLE}Total,{TOTAL}", [4]),
        (f"{TABLE}GRAND TOTAL:,,2,,1.35,,\n", [4]),
        (f"{TABLE}Total,2,2.5,5.9,51.35,500.6,5000.4\n", [4]),
        (f"{TABLE}Summe,{TOTAL}", [4]),
        (f"{TABLE},{TOTAL}", [4]),
        (
            f"{TABLE}Plate 7 mean,{MEAN}Std. dev.,0,0.028,,0.177,0.141,0.141\nn,2,2,1,2,2,2",
            [4, 5, 6],
        ),
        (f"{HEADER}\nAverage,{MEAN}{BODY}", [2]),
    ],
    ids=[
        "total",
        "some columns",
        "with the doses",
        "unknown word",
        "no name",
        "statistics",
        "on top",
    ],
)
def test_summary_rows_are_left_out_with_a_note(text, lines, tmp_path):
    table = read(text, tmp_path)
    assert table.names == CURVES
    assert_array_equal(table.values, read(TABLE, tmp_path).values)
    assert [int(re.match(r"line (\d+).*left out", note)[1]) for note in table.notes] == lines


def test_subtotals_are_checked_against_their_own_block(tmp_path):
    text = f"{TABLE}Subtotal,{TOTAL}{BODY}Subtotal,{TOTAL}Total,4,4,1.8,2.7,1.2,0.8\n"
    assert read(text, tmp_path).names == 2 * CURVES


@pytest.mark.parametrize(
    ("name", "cells", "notes"),
    [
        ("MAX", "1,0.97,0.7,0.5,0.3,0.1", 1),
        ("Total", "1,0.97,0.7,0.5,0.3,0.1", 1),
        ("total extract", "1,0.97,0.7,0.5,0.3,0.1", 0),
        ("third", MEAN, 1),
        ("second again", "1,0.98,,0.8,0.4,0.3", 0),
    ],
)
def test_a_curve_that_resembles_a_summary_is_kept(name, cells, notes, tmp_path):
    table = read(f"{TABLE}{name},{cells}", tmp_path)
    assert table.names == [*CURVES, name]
    assert ["fitted as a curve" in note for note in table.notes] == [True] * notes


@pytest.mark.slow
def test_the_demo_says_which_row_it_left_out(tmp_path, capsys):
    (tmp_path / "curves.csv").write_text(f"{TABLE}Total,{TOTAL}", encoding="utf-8")
    main([str(tmp_path / "curves.csv"), "--plot", str(tmp_path / "demo.png")])
    printed = capsys.readouterr()
    assert printed.out.startswith("2 curves")
    assert "line 4: 'Total' is left out" in printed.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found no curves"),
        (f"{HEADER}\nTotal,,,,,,\n", "found no curves"),
        (f"{HEADER}\nA footnote\n", "found no curves"),
        (TABLE.replace("0.55", "55%"), "line 2: '55%'"),
        (TABLE.replace("first", "first,again"), "line 2 has more cells"),
        (TABLE.replace(",", ";").replace(".", ",").replace("5000", "5.000"), "line 1: '5.000'"),
        (TABLE.split("\n", 1)[1], "line 1 looks like a curve"),
    ],
)
def test_a_bad_table_ends_the_demo_with_the_cause(text, message, tmp_path):
    (tmp_path / "curves.csv").write_text(text, encoding="utf-8")
    with pytest.raises(SystemExit, match=message):
        main([str(tmp_path / "curves.csv")])


def test_the_demo_recovers_simulated_potencies_and_saves_a_plot(tmp_path, capsys):
    main(["--curves", "200", "--plot", str(tmp_path / "demo.png")])
    printed = capsys.readouterr().out
    assert "200 CONVERGED" in printed
    assert float(re.search(r"pec50.*truth (\S+)", printed)[1]) < 0.05
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")

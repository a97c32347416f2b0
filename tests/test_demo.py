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


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found no curves"),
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

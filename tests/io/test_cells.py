"""What the text in a column is taken for: numbers, dates or ids."""

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps

pytestmark = pytest.mark.filterwarnings("error::pyspatial.InputWarning")


@pytest.fixture
def column(tmp_path):
    def read(cells, **options):
        lines = [f'{row},"{cell}"' for row, cell in enumerate(cells.split("|"))]
        (tmp_path / "a.csv").write_text("\n".join(["row,x", *lines]), encoding="utf-8")
        return ps.read_table(tmp_path / "a.csv", **options)["x"]

    return read


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("15%|1.1 %|0|-3%", [0.15, 0.011, 0, -0.03]),
        ("12,5%|۳٪", [0.125, 0.03]),
        ("$7|$1,200.50|-$3|($4)|12", [7, 1200.5, -3, -4, 12]),
        ("7 €|1.200,50 €", [7, 1200.5]),
        ("(2.7)|3|4.5-", [-2.7, 3, -4.5]),
        ("1'234.5|12,34,567.5", [1234.5, 1234567.5]),
        ("1.10|1.25|2.50", [1.1, 1.25, 2.5]),
        ("1.5|1.50|0.05", [1.5, 1.5, 0.05]),
        ("1e3|1E+03|2", [1000, 1000, 2]),
        ("1|..|n/a", [1, np.nan, np.nan]),
        ("201501|201502", [201501, 201502]),
    ],
)
def test_numbers(column, cells, expected):
    np.testing.assert_array_equal(column(cells).to_numpy(float), expected)
    assert column(cells).dtype.kind in "if"


@pytest.mark.parametrize(
    "cells",
    [
        "1.1|1.2|1.10",
        "1E2|1E3|205",
        "007|12",
        "1234567890123456789|1234567890123456788",
        "2000-01|2001-02|2002-03",
        "2015.1|2015.2|2015.10",
        "1398/01/01|1398/02/01",
        "01/01/1398|01/02/1398",
        "Jan-19|Feb-19",
        "2023-03-26T01:00+01:00|2023-03-26T03:00+02:00",
        "15%|20",
        "$7|€7",
        "1-2|3-4",
    ],
)
def test_text_that_is_kept_as_written(column, cells):
    assert column(cells).tolist() == cells.split("|")


def test_months_are_not_fiscal_years_and_one_offset_is_kept(column):
    assert column("2001-02|2001-03")[1] == pd.Timestamp("2001-03-01")
    assert column("2023-01-01T08:00+03:30|2023-01-02T08:00+03:30")[0].hour == 8


def test_any_column_can_be_kept_as_text(column):
    assert column("1.10|2.5", text=["x"]).tolist() == ["1.10", "2.5"]
    assert column("01/02/2020|۰۱/۰۳/۲۰۲۰", text="x").tolist() == ["01/02/2020", "01/03/2020"]
    with pytest.raises(ps.InputError, match="Unknown column.*'z'"):
        column("1", text=["z"])


def test_numbers_that_may_merge_two_ids_are_named(column):
    with pytest.warns(ps.InputWarning, match="'3.4', '3.40' are one value.*text="):
        assert column("3.4|3.40").tolist() == [3.4, 3.4]


def test_ids_that_differ_only_between_columns_are_kept(tmp_path):
    (tmp_path / "edges.csv").write_text("from,to\n1.1,1.2\n1.2,1.10\n")
    graph = ps.Graph.from_edges(ps.read_table(tmp_path / "edges.csv"))
    assert graph.areas.tolist() == ["1.1", "1.2", "1.10"]


def test_a_spreadsheet_error_is_a_missing_value_and_is_named(column):
    with pytest.warns(ps.InputWarning, match="'x' has .* '#DIV/0!' in line 3"):
        np.testing.assert_array_equal(column("1|#DIV/0!|5"), [1, np.nan, 5])


def test_labels_get_one_unicode_form(column):
    assert column("Zu\u0308rich|Zürich").tolist() == ["Zürich"] * 2
    assert column("La\xa0Paz|La Paz").tolist() == ["La Paz"] * 2

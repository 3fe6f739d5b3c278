"""The fast way to read a long file, against the slow way."""

import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyspatial as ps
from pyspatial.io import large_csv, tables

ROWS = 60
USUAL = {
    "whole": lambda row: str(row * 7),
    "measured": lambda row: f"{row / 7 - 1:.17g}" if row else "0.05",
    "counters": lambda row: f"{row}.1",
    "thousands": lambda row: f"{row + 1}.125",
    "label": lambda row: "abc"[row % 3],
    "quoted": lambda row: f'"a, {row % 3}"',
    "stamp": lambda row: f"2020-01-01 10:{row:02}",
    "name": lambda row: f"site {row}",
    "date": lambda row: f"2020-01-{row % 28 + 1:02}",
}
LATE = [
    "",
    " ",
    "NA",
    "n/a",
    "007",
    '"007"',
    " 07",
    "1E2",
    "3.10",
    "2.5",
    '"2,5"',
    "15%",
    "x",
    "1" * 17,
]
LATE += ["#REF!", "TRUE", "-inf", "۴", '5" disk', "1,2", "Total", "\n", "# a", "1_0", "0x1", "-07"]


def outcome(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return ps.read_table(path), [str(each.message) for each in caught]
        except ps.InputError as error:
            return pd.DataFrame(), str(error)


def both_ways(path):
    """And whether the fast way took the file."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(large_csv, "_SAMPLE_BYTES", path.stat().st_size // 3)
        patch.setattr(large_csv, "_CHUNK_BYTES", 100)
        patch.setattr(large_csv, "_CHUNK_CELLS", 100)
        fast, taken = outcome(path), large_csv.read_large_csv(path.read_bytes(), path, None, ())
        patch.setattr(tables, "read_large_csv", lambda *arguments: None)
        slow = outcome(path)
    pd.testing.assert_frame_equal(fast[0], slow[0], check_exact=True)
    assert fast[1] == slow[1]
    return taken is not None


@settings(max_examples=60)
@given(
    kinds=st.lists(st.sampled_from(list(USUAL)), min_size=1, max_size=3, unique=True),
    late=st.sampled_from(LATE),
    row=st.sampled_from([45, ROWS - 1]),
    delimiter=st.sampled_from(",;\t"),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_a_late_odd_cell_is_read_as_in_a_short_file(
    tmp_path_factory, kinds, late, row, delimiter, ending
):
    rows = [[USUAL[kind](number) for kind in kinds] for number in range(ROWS)]
    rows[row][0] = late
    path = tmp_path_factory.getbasetemp() / "long.csv"
    path.write_bytes(ending.join(map(delimiter.join, [kinds, *rows, []])).encode())
    both_ways(path)


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}, {"quoting": 2}])
def test_plain_files_take_the_fast_way(tmp_path, form):
    frame = pd.DataFrame({"x": pd.Series(range(ROWS)) / 7, "id": range(ROWS), "kind": "a, b"})
    (tmp_path / "a.csv").write_text(f"\ufeffA title\n\n{frame.to_csv(**form)}\n", encoding="utf-8")
    assert both_ways(tmp_path / "a.csv")
    pd.testing.assert_frame_equal(ps.read_table(tmp_path / "a.csv")[list(frame)], frame)

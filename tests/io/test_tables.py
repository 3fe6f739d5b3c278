"""Files as people save them."""

import io

import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.io.tables import as_csv

CLEAN = """date,id,place,value
2020-01-13,01001,Zürich,1.5
2020-02-14,01003,Besançon,
2020-03-15,12005,Oslo,-1234.25
"""
EXPECTED = pd.DataFrame(
    {
        "date": pd.to_datetime(["2020-01-13", "2020-02-14", "2020-03-15"]),
        "id": ["01001", "01003", "12005"],
        "place": ["Zürich", "Besançon", "Oslo"],
        "value": [1.5, None, -1234.25],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
header, body = CLEAN.split("\n", 1)
VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "semicolons and decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("1234", "1.234").encode(),
    "persian digits": (
        header + "\n" + body.translate(str.maketrans("0123456789.", "۰۱۲۳۴۵۶۷۸۹٫"))
    ).encode(),
    "title and empty rows": f"Monthly values,,,\n,,,\n{header}\n\n{body},,,\n".encode(),
    "day first": CLEAN.replace("2020-01-13", "13/01/2020")
    .replace("2020-02-14", "14/02/2020")
    .replace("2020-03-15", "15/03/2020")
    .encode(),
}


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content)
    return ps.read_table(path, **options)


def assert_expected(table):
    pd.testing.assert_frame_equal(table, EXPECTED, check_dtype=False)
    assert [table[name].dtype.kind for name in ("date", "value")] == ["M", "f"]


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_clean_files_table(tmp_path, variant):
    assert_expected(read(tmp_path, VARIANTS[variant]))


def test_a_legacy_code_page_is_guessed_aloud(tmp_path):
    with pytest.warns(ps.InputWarning, match="cp1252"):
        assert_expected(read(tmp_path, EUROPEAN.encode("cp1252")))
    persian = "شهر,دما\nتهران,1\nاصفهان,2\nمشهد,3\nکرمانشاه,4\n"
    with pytest.warns(ps.InputWarning, match="cp1256"):
        assert read(tmp_path, persian.encode("cp1256"))["شهر"][1] == "اصفهان"


def test_a_workbook_gives_the_clean_files_table(tmp_path):
    book = io.BytesIO()
    EXPECTED.to_excel(book, index=False, startrow=2)
    assert_expected(read(tmp_path, book.getvalue()))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,y\n01/02/2020,1\n01/03/2020,2\n", "day or the month first"),
        ("a\tb\n1,234\t2\n5,678\t3\n", "decimal mark or separate thousands"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3"),
        ('a,b\n1,"2\n3,4\n', "never closed"),
        ("a,a\n1,2\n", "'a'"),
        ("", "header row"),
    ],
)
def test_doubtful_files_are_named(tmp_path, text, message):
    with pytest.raises(ps.InputError, match=message):
        read(tmp_path, text.encode())


def test_labels_stay_text_in_csv_output():
    table = pd.DataFrame(
        {"=x": ["=1+1", "@a", "plain"], "n": [-1, 2, 3]},
        index=pd.Index(["+k", "b", "c"], name="id"),
    )
    assert as_csv(table).splitlines()[:3] == ["id,'=x,n", "'+k,'=1+1,-1", "b,'@a,2"]


def test_a_row_of_totals_is_kept_with_a_warning(tmp_path):
    with pytest.warns(ps.InputWarning, match="last row .* says 'Total'"):
        assert len(read(tmp_path, b"group,y\na,1\nb,2\nTotal,3\n")) == 3


@pytest.mark.parametrize("units", [",,,-", "-,-,-,-", ",,,mm", "yyyy-mm-dd,code,name,(m3/s)"])
def test_a_row_of_units_is_named(tmp_path, units):
    with pytest.warns(ps.InputWarning, match="line 2: .* like a row of units"):
        assert len(read(tmp_path, f"{header}\n{units}\n{body}".encode())) == 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text", ["g,y\na,NA\nb,2\n", "dose,y\ncontrol,1\n5,2\n", "y\nNA\n2\n", "g,y\na,1\n"]
)
def test_a_first_row_of_data_is_not_taken_for_units(tmp_path, text):
    assert len(read(tmp_path, text.encode())) == text.count("\n") - 1

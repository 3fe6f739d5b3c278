"""Tables among comments and notes, with other separators, or without all their names."""

import io

import pandas as pd
import pytest

import pyspatial as ps

pytestmark = pytest.mark.filterwarnings("error::pyspatial.InputWarning")
BODY = "3,north,0.5\n4,south,1.5\n5,west,2.5\n"
CLEAN = f"t,side,y\n{BODY}"
EXPECTED = pd.read_csv(io.StringIO(CLEAN))
R_TABLE = '"t" "side" "y"\n"1" 3 "north" 0.5\n"2" 4 "south" 1.5\n"3" 5 "west" 2.5\n'


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.txt").write_text(content, encoding="utf-8")
        return ps.read_table(tmp_path / "a.txt", **options)

    return read


SAME = {
    "comments": f'# Source: NOAA, GML, Boulder\n#\n# a, "quote\n{CLEAN}# the end\n',
    "a comment inside": CLEAN.replace("4,", "# moved, then, rebuilt\n4,"),
    "many comments": "# one; two\n" * 300 + CLEAN,
    "header in a comment": f"# made today\n# {CLEAN}",
    "spaces": CLEAN.replace(",", " "),
    "aligned": "# units: m\n#  t   side    y\n" + BODY.replace(",", "    "),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "write.table": R_TABLE,
    "write.table with tabs": R_TABLE.replace(" ", "\t"),
    "write.table with commas": R_TABLE.replace(" ", ","),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("name", SAME)
def test_the_clean_files_table(read, name):
    pd.testing.assert_frame_equal(read(SAME[name]), EXPECTED)


@pytest.mark.parametrize(
    "notes",
    [
        "Source: ONS\n",
        "(a) provisional\n",
        "\nNotes,,\n1,Figures are provisional,\n",
        ",,\nSource: ONS, 2020,\nRevised,,\n",
        "* not yet final,,\n",
        "\nAll in deep water\n",
    ],
)
def test_notes_below_the_table_are_left_out_and_named(read, notes):
    with pytest.warns(ps.InputWarning, match="notes left out"):
        pd.testing.assert_frame_equal(read(CLEAN + notes), EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        "place,y\nWake,1\nIsle of Wight,\n",
        "id,y\n#1,3\n#2,4\n",
        "id,y\n#1,3\nb,4\n",
        "colour,name\n#ff0000,red\nnone,clear\n",
        "#,name\n1,a\n2,b\n",
        "# of cases,year\n1,2000\n2,2001\n",
        "full name\nAnn Lee\nBo Ek\n",
        "y,note\n1,dry\n,Note: gauge was down\n",
        "when taken\n2020-01-01 10:00\n2020-01-01 11:00\n",
    ],
)
def test_data_are_not_taken_for_comments_notes_or_more_columns(read, text):
    found, expected = read(text), pd.read_csv(io.StringIO(text))
    assert found.shape == expected.shape and list(found) == list(expected)


def test_one_column_with_decimal_commas(read):
    assert read("y\n1,5\n2,25\n", delimiter=";")["y"].tolist() == [1.5, 2.25]
    assert read("y\n1,5\n2,25\n")["y"].tolist() == [1.5, 2.25]


def test_row_names_from_r(read):
    named = read(R_TABLE.replace('"1"', '"Wake"'))
    assert named["column 1"].tolist() == ["Wake", "2", "3"] and named["t"].tolist() == [3, 4, 5]
    with pytest.warns(ps.InputWarning, match="taken for row numbers"):
        pd.testing.assert_frame_equal(read(R_TABLE.replace('"', "")), EXPECTED)


def test_a_header_with_too_few_or_too_many_names_is_named(read):
    for body in (BODY, "p,a,b\nq,c,d\nr,e,f\n"):
        with pytest.raises(ps.InputError, match="header has 2 names, but every row has 3"):
            read(f"t,side\n{body}")
    with pytest.raises(ps.InputError, match="2 cells under a header of 3"):
        read("t,y,z\n1,2\n2,3\n")


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("# from,to\na,b\nb,c\n", ["from", "to"]),
        ("# Source: ONS, 2020\nid,2020\na,2\nb,3\n", ["id", "2020"]),
        ('"x"\n"1" 0.5\n"2" 0.7\n', ["x"]),
    ],
)
def test_which_line_is_the_header(read, content, names):
    assert list(read(content)) == names and len(read(content)) == 2


def test_a_table_without_a_header(read):
    assert read(BODY, header=False)["column 3"].tolist() == [0.5, 1.5, 2.5]
    for content in ("1,2\n3,4\n", "1.0e+00 2.0e-01\n3.0e+00 4.0e-01\n"):
        with pytest.raises(ps.InputError, match="header=false"):
            read(content)


@pytest.mark.parametrize(
    "option",
    [{"encoding": 1.5}, {"dayfirst": "yes"}, {"delimiter": ",,"}, {"text": 3}, {"sheet": []}],
)
def test_an_option_of_the_wrong_kind_is_named(read, option):
    with pytest.raises(ps.InputError, match=next(iter(option))):
        read(CLEAN, **option)


def test_options_as_a_model_file_may_spell_them(read):
    found = read(CLEAN.replace(",", "\t"), encoding=1252, delimiter="tab")
    pd.testing.assert_frame_equal(found, EXPECTED)

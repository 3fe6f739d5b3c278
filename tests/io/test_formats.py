"""Files of other programs: Parquet, Stata, R, shapes, workbooks and archives."""

import sys
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import shapely

import pyspatial as ps
from pyspatial.io import r_files
from pyspatial.io.writing import write_table

pytestmark = pytest.mark.filterwarnings("error::pyspatial.InputWarning")
TABLE = pd.DataFrame({"id": ["01001", "01003", "12005"], "n": [1, 2, 3], "y": [0.5, np.nan, 2.0]})
SHAPES = geopandas.GeoDataFrame(TABLE, geometry=shapely.box([0, 1, 2], 0, [1, 2, 3], 1), crs=32639)
FOR_R = TABLE.astype({"id": "string[python]"})
WRITERS = {
    "a.parquet": lambda path: TABLE.set_index("id").to_parquet(path),
    "a.feather": TABLE.to_feather,
    "a.dta": lambda path: TABLE.to_stata(path, write_index=False),
    "new.dta": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "a.rds": lambda path: rdata.write_rds(path, FOR_R),
    "a.RData": lambda path: rdata.write_rda(path, {"a": FOR_R, "k": 1.0}),
    "a.csv.gz": lambda path: TABLE.to_csv(path, index=False),
    "a.csv.xz": lambda path: TABLE.to_csv(path, index=False),
    "a.csv.zip": lambda path: TABLE.to_csv(path, index=False),
    "a.geojson": SHAPES.to_file,
    "a.gpkg": SHAPES.to_file,
    "a.shp": SHAPES.to_file,
    "a.shp.zip": lambda path: SHAPES.to_file(path, driver="ESRI Shapefile"),
    "shapes.parquet": SHAPES.to_parquet,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_table_and_a_cut_file_is_named(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    found = ps.read_table(path)
    pd.testing.assert_frame_equal(pd.DataFrame(found[list(TABLE)]), TABLE, check_dtype=False)
    if list(found) != list(TABLE):
        assert found.crs == SHAPES.crs and found.geometry.geom_equals(SHAPES.geometry).all()
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ps.InputError, match=name):
        ps.read_table(path)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"\xd0\xcf\x11\xe0\0", "xls"),
        (b"$FL2\0", "SPSS"),
        (b'[{"a": 1}]', "JSON"),
        (b"<html>", "web"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, start, name):
    (tmp_path / "a.csv").write_bytes(start)
    with pytest.raises(ps.InputError, match=f"a.csv is .*{name}"):
        ps.read_table(tmp_path / "a.csv")


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    WRITERS["a.rds"](tmp_path / "a.rds")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ps.InputError, match="extra 'r': pip install rdata"):
        ps.read_table(tmp_path / "a.rds")


def test_one_of_several_layers_or_objects_must_be_chosen(tmp_path):
    SHAPES.to_file(tmp_path / "a.gpkg", layer="all")
    SHAPES[:1].to_file(tmp_path / "a.gpkg", layer="first")
    rdata.write_rda(tmp_path / "a.rda", {"all": TABLE[["y"]], "first": TABLE[["y"]][:1]})
    for name in ("a.gpkg", "a.rda"):
        with pytest.raises(ps.InputError, match="'all', 'first'. Choose one with sheet="):
            ps.read_table(tmp_path / name)
        assert len(ps.read_table(tmp_path / name, sheet="first")) == 1


def test_stata_labels_make_a_factor_only_if_they_cover_the_column(tmp_path):
    labels = {"sex": {1: "m", 2: "f"}, "age": {90: "90 and over"}}
    frame = pd.DataFrame({"sex": [1, 2, 2], "age": [30, 90, 41]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    assert ps.read_table(tmp_path / "a.dta").to_dict("list") == {
        "sex": [*"mff"],
        "age": [30, 90, 41],
    }


def test_files_that_r_itself_wrote():
    folder = Path(rdata.__file__).parent / "tests" / "data"
    named = ps.read_table(next(folder.rglob("test_dataframe_rownames*.rda")))
    assert named["column 1"][0] == "Madrid" and named["class"].tolist() == ["a", "b", "b"]
    holes = ps.read_table(next(folder.rglob("test_dataframe_dtypes_with_na*.rds")))
    assert holes.iloc[-1].isna().all() and holes["int"][0] == 10
    series = ps.read_table(next(folder.rglob("test_ts_*.rds")))
    np.testing.assert_allclose(series, [[2000 + month / 12, month - 1] for month in (2, 3, 4)])


def test_the_r_classes_that_rdata_cannot_write():
    make = r_files._CLASSES
    assert make["Date"](np.array([18262.0]), {})[0] == pd.Timestamp("2020-01-01")
    noon = make["POSIXct"](np.array([1577876400.0]), {"tzone": np.array(["Europe/Oslo"])})
    assert noon[0] == pd.Timestamp("2020-01-01 12:00", tz="Europe/Oslo")
    lists = make["nb"]([[2], [1], [0]], {"region.id": np.array([*"xyz"])})
    assert ps.Graph.from_edges(lists) == ps.Graph.from_edges([("x", "y")], [*"xyz"])
    square = make["MULTIPOLYGON"]([[np.array([[0, 0], [2, 0], [2, 2], [0, 2], [0, 0]])]], {})
    columns = {"n": np.ones(1), "geom": make["sfc"]([square], {"crs": {"wkt": ["EPSG:32639"]}})}
    attrs = {"sf_column": np.array(["geom"]), "row.names": np.array([1])}
    shapes = r_files._with_shapes(columns, attrs, "a.rds")
    assert shapes.area.tolist() == [4] and shapes.crs == SHAPES.crs


def workbook(path, rows, notes=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for line, note in enumerate(notes, 1):
        (book.create_sheet("Notes") if line == 1 else book["Notes"]).append([note])
    book.save(path)
    return path


def test_a_workbooks_numbers_do_not_depend_on_the_decimal_mark(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [["a", "b"], [1.234, "1,500"]], ["About", "Made by us"])
    assert ps.read_table(path, decimal=",").iloc[0].tolist() == [1.234, 1.5]


def test_a_formula_without_a_saved_value_is_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [["a", "b"], [1, "=A2*2"], [2, 4]])
    with pytest.warns(ps.InputWarning, match="formulas whose values were never saved"):
        assert ps.read_table(path)["b"].isna().tolist() == [True, False]


@pytest.mark.parametrize("suffix", ["csv", "TSV", "csv.gz", "xlsx", "parquet", "gpkg", "geojson"])
def test_output_has_the_format_that_its_name_says(tmp_path, suffix):
    has_shapes = suffix in ("gpkg", "geojson")
    write_table(SHAPES if has_shapes else TABLE, path := tmp_path / f"a.{suffix}", index=False)
    starts = {
        "csv": b"id,n",
        "TSV": b"id\tn",
        "csv.gz": b"\x1f\x8b",
        "xlsx": b"PK",
        "parquet": b"PAR1",
    }
    assert path.read_bytes().startswith((starts | {"gpkg": b"SQLite", "geojson": b"{"})[suffix])
    found = ps.read_table(path)
    pd.testing.assert_frame_equal(pd.DataFrame(found[list(TABLE)]), TABLE, check_dtype=False)
    assert not has_shapes or found.crs == (4326 if suffix == "geojson" else 32639)
    assert list(tmp_path.iterdir()) == [path]


def test_a_label_is_no_formula_in_a_workbook_and_other_formats_are_refused(tmp_path):
    write_table(pd.DataFrame({"=A1": ["=1+1"]}), tmp_path / "a.xlsx", index=False)
    assert b"<f>" not in zipfile.ZipFile(tmp_path / "a.xlsx").read("xl/worksheets/sheet1.xml")
    assert ps.read_table(tmp_path / "a.xlsx").to_dict("list") == {"=A1": ["=1+1"]}
    with pytest.raises(ps.InputError, match="a.rds names a format that is not written"):
        write_table(TABLE, tmp_path / "a.rds")

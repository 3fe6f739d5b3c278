"""Reading options, polygons, maps and output formats on the command line."""

import io
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import pyspatial as ps
from pyspatial.api.builder import Builder
from pyspatial.cli import output
from pyspatial.cli.main import build_parser, main
from pyspatial.cli.reading import reading_options
from pyspatial.io.tables import READING_OPTIONS

FIT = '[fit]\nmethod = "laplace"\nseed = 1\nlaplace = { draws = 100 }\n'
AREAL = f"""model = "STAR"
formula = "cases ~ 1"
family = "poisson"
data = "areas.gpkg"
[[terms]]
type = "Besag"
column = "code"
graph = {{ type = "Graph", file = "areas.gpkg", id = "code", contiguity = "rook" }}
{FIT}"""
IDS = [f"1.{number}" for number in range(1, 13)]


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch):
    """Each figure by its file's name. Drawing them, and reports, is tested elsewhere."""
    monkeypatch.chdir(tmp_path)
    made = {}
    monkeypatch.setattr(output, "write_figure", lambda x, path: made.update({path.name: x}))
    monkeypatch.setattr(ps.Fit, "report", lambda *arguments, **options: None)
    return made


@pytest.fixture
def areas():
    x, y = 1000.0 * np.mgrid[:4, :3].reshape(2, -1)
    columns = {"code": IDS, "cases": 20 + 5 * np.arange(12)}
    frame = geopandas.GeoDataFrame(columns, geometry=shapely.box(x, y, x + 1e3, y + 1e3), crs=32639)
    frame.to_file("areas.gpkg")
    Path("model.toml").write_text(AREAL)
    return frame


def printed_table(capsys):
    return pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"code": str})


@pytest.mark.parametrize("command", ["fit", "compare", "predict", "study"])
def test_every_command_takes_every_reading_option(command):
    flags = "--encoding 1252 --delimiter tab --decimal , --no-dayfirst --sheet a --header --text b"
    options = build_parser().parse_args([command, "file", *flags.split()])
    assert tuple(reading_options(options)) == READING_OPTIONS


def test_polygons_give_choropleths_and_predictions_by_area(areas, figures, capsys):
    assert main(["fit", "model.toml", "--out", "out"]) == 0
    assert ps.load("out/laplace.nc").model._bound.layout.graph.adjacency.nnz == 2 * 17
    assert len(figures["laplace_map.png"].axes[0].collections[0].get_paths()) == 12
    capsys.readouterr()
    Path("new.csv").write_text("code\n1.10\n1.2\n")
    assert main(["predict", "out/laplace.nc", "--data", "new.csv", "--map", "new.png"]) == 0
    table = printed_table(capsys)
    assert table["code"].tolist() == ["1.10", "1.2"] and table["mean"][0] > 2 * table["mean"][1]
    drawn = figures["new.png"].axes[0].collections[0].get_array()
    np.testing.assert_allclose(drawn[[9, 1]], table["mean"])
    for name in ("new.gpkg", "new.xlsx"):
        assert main(["predict", "out/laplace.nc", "--data", "new.csv", "--out", name]) == 0
        np.testing.assert_allclose(ps.read_table(name)["mean"], table["mean"])
    assert ps.read_table("new.gpkg").geometry[0] == areas.geometry[9]
    assert main(["predict", "out/laplace.nc", "--out", "new.shp"]) == 2


def test_a_mesh_from_a_file_of_points_keeps_their_crs(areas):
    areas.centroid.to_crs(4326).to_file("sites.geojson")
    mesh = Builder(Path()).value({"type": "Mesh", "points": "sites.geojson", "max_edge": 2})
    assert mesh.lonlat and 0.5 < mesh.edge_length < 3


def test_polygons_need_their_id_column(areas, capsys):
    Path("model.toml").write_text(AREAL.replace(' id = "code",', ""))
    assert main(["fit", "model.toml"]) == 2
    assert "need id=, the column of their ids: 'code', 'cases'" in capsys.readouterr().err


def test_files_of_an_earlier_fit_are_named(areas, capsys):
    Path("out").mkdir()
    Path("out/laplace_effect_old.csv").touch()
    assert main(["fit", "model.toml", "--out", "out"]) == 0
    assert "not from this fit: laplace_effect_old.csv.\n" in capsys.readouterr().err


SERIES = 'model = "DLM"\nformula = "y ~ 1"\ntime = "date"\ndata = "series.csv"\n'


@pytest.fixture
def series():
    y = np.random.default_rng(1).normal(size=36).cumsum()
    dates = pd.date_range("2020-01-01", periods=36, freq="MS").strftime("%d/%m/%Y")
    pd.DataFrame({"date": dates, "y": y}).to_csv("series.csv", index=False)
    Path("new.csv").write_text("date\n01/01/2023\n01/02/2023\n")


def test_the_advice_on_ambiguous_dates_can_be_followed(series, capsys):
    Path("model.toml").write_text(SERIES + FIT)
    predict = ["predict", "out/laplace.nc", "--data", "new.csv"]
    for command in (["fit", "model.toml", "--out", "out"], predict):
        assert main(command) == 2 and "dayfirst" in capsys.readouterr().err
        assert main([*command, "--dayfirst"]) in (0, 3)
    assert printed_table(capsys)["date"].tolist() == ["2023-01-01", "2023-02-01"]


def test_a_stated_time_format_applies_to_the_text_of_the_file(series, capsys):
    Path("model.toml").write_text(f'{SERIES}time_format = "%d/%m/%Y"\n{FIT}')
    assert main(["fit", "model.toml", "--out", "out"]) in (0, 3)
    assert "36 times" in capsys.readouterr().out
    assert main(["predict", "out/laplace.nc", "--data", "new.csv", "--steps", "2"]) == 0
    assert printed_table(capsys)["date"].tolist() == ["2023-01-01", "2023-02-01"]

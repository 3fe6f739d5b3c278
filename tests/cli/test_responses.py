"""Joint models, point patterns and hurdles from model files."""

import io
from pathlib import Path

import pandas as pd
import pytest
import shapely

import pyspatial as ps
from pyspatial.api.builder import model_from_file
from pyspatial.cli.main import main
from tests.models.latent.responses import COVARIATES, POINTS, REGION, ROWS, pattern, star

FIT = '[fit]\nmethod = "laplace"\nseed = 1\n'
PATTERN = f"""model = "PointProcess"
formula = "~ height"
data = "points.csv"
coords = ["east", "north"]
covariates = "cells.csv"
region = {{ type = "Region", wkt = "{REGION.wkt}" }}
cell_size = 0.05
"""
HURDLE = """model = "STAR"
formula = "catch ~ x"
family = "hurdle_gamma"
zeros = "~ z"
terms = [{ type = "IID", column = "group" }]
zero_terms = [{ type = "IID", column = "group" }]
"""
BELOW = """model = "STAR"
formula = "dose ~ x"
family = "lognormal"
between = ["nothing", "limit"]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"points": POINTS, "cells": COVARIATES, "rows": ROWS}.items():
        table.to_csv(f"{name}.csv", index=False)


def written(text):
    Path("model.toml").write_text(text)
    return Path("model.toml")


def predicted(capsys, *options):
    capsys.readouterr()
    assert main(["predict", "out/laplace.nc", "--kind", "mean", *options]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


def test_a_file_states_the_model_that_python_does():
    for text, model in [
        (f'data = "rows.csv"\n{HURDLE}', star("hurdle_gamma")),
        (f'data = "rows.csv"\n{BELOW}', star("below", terms=[])),
        (PATTERN, pattern()),
    ]:
        assert repr(model_from_file(written(text))[0]) == repr(model)


def test_a_region_comes_from_a_file_of_shapes():
    geopandas = pytest.importorskip("geopandas")
    geopandas.GeoDataFrame(geometry=[REGION], crs="EPSG:32639").to_file("region.gpkg")
    text = PATTERN.replace(f'wkt = "{REGION.wkt}"', 'file = "region.gpkg"')
    model = model_from_file(written(text))[0]
    assert shapely.equals(model._bound.region, REGION) and model._bound.crs
    pd.testing.assert_frame_equal(model.data, pattern().data)


def test_a_joint_model_is_fitted_and_each_part_predicted(capsys):
    written(f'model = "Joint"\ndata = "rows.csv"\n{FIT}[parts.trees]\n{PATTERN}[parts.a]\n{BELOW}')
    assert main(["fit", "model.toml", "--out", "out"]) == 0
    assert {"laplace.html", "laplace_part_trees.png", "laplace_part_a.png"} <= {
        path.name for path in Path("out").iterdir()
    }
    fit = ps.load("out/laplace.nc")
    found = predicted(capsys, "--part", "trees", "--data", "points.csv", "--map", "map.png")
    expected = fit.predict(POINTS, "mean", part="trees")["mean"]
    assert found["mean"].tolist() == pytest.approx(expected.tolist()) and Path("map.png").exists()
    assert predicted(capsys)["part"].value_counts()["a"] == len(ROWS)
    for options, message in [
        (["--map", "map.png"], "--map needs --part"),
        (["--part", "tree"], "'trees'"),
        (["--data", "rows.csv"], "Give part="),
    ]:
        assert main(["predict", "out/laplace.nc", *options]) == 2
        assert message in capsys.readouterr().err


def test_the_zeros_of_a_hurdle_are_predicted(capsys):
    Path("out").mkdir()
    star("hurdle_poisson", terms=[]).fit("laplace", seed=1, draws=200).save("out/laplace.nc")
    ROWS[["z"]].to_csv("new.csv", index=False)
    assert predicted(capsys, "--part", "zeros", "--data", "new.csv")["mean"].between(0, 1).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'model = "Joint"\n[parts.a]\n{BELOW}[parts.b]\n{BELOW}', "no data"),
        ('model = "Joint"\nparts = 3\n', "table of models"),
        (PATTERN.replace("cells.csv", "sells.csv"), "sells.csv"),
        (PATTERN.replace("region = ", "# "), "'region'"),
    ],
)
def test_a_bad_file_is_named(text, message, capsys):
    assert main(["fit", str(written(text))]) == 2
    assert message in capsys.readouterr().err

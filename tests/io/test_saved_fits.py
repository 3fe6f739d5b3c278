"""Saved fits: in another process, in ArviZ, and when the file is not what it should be."""

import io
import shutil
import subprocess
import sys

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from tests.reference_models import nile
from tests.simulated import CASES, rows, small_model

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fit, path = (
        nile().fit("laplace", seed=1, draws=300),
        tmp_path_factory.mktemp("fits") / "nile.nc",
    )
    fit.save(path)
    return fit, path


def test_a_new_process_forecasts_the_same(saved):
    code = "import sys, pyspatial; print(pyspatial.load(sys.argv[1]).forecast(5).to_csv())"
    output = subprocess.run(
        [sys.executable, "-c", code, saved[1]], capture_output=True, text=True, check=True
    )
    found = pd.read_csv(io.StringIO(output.stdout), index_col=0)
    pd.testing.assert_frame_equal(found, saved[0].forecast(5), rtol=1e-12)


def test_arviz_opens_the_file(saved):
    opened = az.from_netcdf(saved[1])
    np.testing.assert_array_equal(opened.posterior["level"], saved[0].idata.posterior["level"])
    assert opened.posterior["year"].to_numpy()[[0, -1]].tolist() == [1871, 1970]


@pytest.mark.parametrize("case", CASES)
def test_every_term_comes_back_whole(case, tmp_path):
    data = rows().assign(y=lambda d: d["y"].mask(d.index == 3)).rename(index="row {}".format)
    fit = small_model(case, "gamma", data).fit("laplace", seed=1, draws=50, integration="mode")
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit) and loaded.model.priors == fit.model.priors
    new = data.assign(t=data["t"] + 1, group=data["group"] + 1)
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    pd.testing.assert_frame_equal(loaded.cpo(refits=0), fit.cpo(refits=0))
    for name in fit._fitted.effect_names:
        pd.testing.assert_frame_equal(loaded.effect(name), fit.effect(name))


def altered(saved, tmp_path, change):
    path = shutil.copy(saved[1], tmp_path / "copy.nc")
    with h5py.File(path, "r+") as file:
        change(file)
    return path


def test_a_truncated_file_is_named(saved, tmp_path):
    (tmp_path / "cut.nc").write_bytes(saved[1].read_bytes()[:-5000])
    with pytest.raises(ps.InputError, match="truncated"):
        ps.load(tmp_path / "cut.nc")


def test_a_newer_format_is_named(saved, tmp_path):
    path = altered(saved, tmp_path, lambda file: file.attrs.modify("pyspatial_format_version", 99))
    with pytest.raises(ps.InputError, match="format version 99, from a newer pyspatial"):
        ps.load(path)


def test_a_formula_in_the_file_is_not_run(saved, tmp_path):
    def insert_call(file):
        call = f"flow ~ {{__import__('os').mkdir('{(tmp_path / 'made').as_posix()}')}}"
        attrs = file["pyspatial"].attrs
        attrs["model"] = attrs["model"].replace("flow ~ 1", call)

    with pytest.raises(ps.InputError, match="not allowed"):
        ps.load(altered(saved, tmp_path, insert_call))
    assert not (tmp_path / "made").exists()


def test_an_interrupted_save_leaves_the_old_file(saved, tmp_path, monkeypatch):
    def interrupt(tree, path, **options):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    (tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr("xarray.DataTree.to_netcdf", interrupt)
    with pytest.raises(KeyboardInterrupt):
        saved[0].save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]

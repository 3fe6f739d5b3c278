"""Fits saved by earlier releases open whole. The files here are never rewritten.

For a new format version, add files with `python -m tests.saved.test_released_fits`.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import pyspatial as ps
from pyspatial.io.netcdf import FORMAT_VERSION
from tests.assessment.cases import CLASSES, quietly, simulated

FOLDER = Path(__file__).parent
OPTIONS = {"laplace": {"draws": 50}, "hmc": {"chains": 2, "draws": 50}, "ml": {}}
FITS = [f"{name}-laplace" for name in CLASSES] + ["STAR-hmc", "DLM-ml", "CopulaRegression-ml"]


def readings(fit):
    """What a user would read from a fit."""
    tables = {
        "summary": fit.summary(),
        "criteria": fit.criteria(),
        "linear": fit.predict(kind="linear")[:5],
    }
    tables |= {name: fit.effect(name)[:5] for name in fit._fitted.effect_names}
    return {name: table.to_numpy().tolist() for name, table in tables.items()} | {
        "ok": fit.check().ok
    }


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.nc")), ids=lambda x: f"{x.parent.name}/{x.stem}"
)
def test_a_released_fit_reads_as_it_did(path):
    fit = ps.load(path)
    found = readings(fit)
    assert f"{type(fit.model).__name__}-{fit.method}" == path.stem
    assert fit.method == "ml" or fit.idata["posterior"].sizes["draw"] == 50
    for name, values in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-9, err_msg=name)


def test_the_current_format_has_a_fit_of_each_class_and_method():
    assert {path.stem for path in FOLDER.glob(f"format_{FORMAT_VERSION}/*.nc")} == set(FITS)


if __name__ == "__main__":
    for name in FITS:
        path = FOLDER / f"format_{FORMAT_VERSION}" / f"{name}.nc"
        if not path.exists():
            model, method = name.split("-")
            fit = quietly(simulated(model).fit, method, seed=1, **OPTIONS[method])
            fit.save(path)
            path.with_suffix(".json").write_text(json.dumps(readings(fit)) + "\n")

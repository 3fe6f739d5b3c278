"""Released fits with each term and correlation give every reading as they did."""

import json
from pathlib import Path

import numpy as np
import pytest

import pyspatial as ps
from tests.saved.parts import models, readings

FOLDER = Path(__file__).parent
PATHS = sorted(FOLDER.glob("format_*/parts/*.nc"))
REFIT_ERROR = 0.1  # of the log density of a row that criteria() refits, as integrations differ


@pytest.mark.parametrize("path", PATHS, ids=lambda x: f"{x.parents[1].name}/{x.stem}")
def test_every_reading_is_as_it_was(path):
    recorded, found = json.loads(path.with_suffix(".json").read_text()), readings(ps.load(path))
    assert (found["ok"], found["priors"]) == (recorded.pop("ok"), recorded.pop("priors"))
    refits = sum(recorded["cpo"]["flagged"]) if "leave_group_out" in recorded else 0
    for name, table in recorded.items():
        margin = 1e-9 + REFIT_ERROR * refits * (name == "criteria")
        for column, values in table.items():
            np.testing.assert_allclose(
                found[name][column], values, rtol=1e-6, atol=margin, err_msg=f"{name}: {column}"
            )


def test_the_first_release_has_a_fit_of_each_part():
    assert {path.stem for path in FOLDER.glob("format_1/parts/*.nc")} == set(models())

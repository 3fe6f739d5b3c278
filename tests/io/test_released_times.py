"""Fits saved by version 0.1.0 keep their time axis, though the same data now give another."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps

FOLDER = Path(__file__).parent / "released_times"


@pytest.mark.filterwarnings("ignore:The period 7 counts the working days")
@pytest.mark.parametrize("name", ["coded_months", "weekdays", "clock_change"])
def test_the_forecast_is_the_one_that_was_recorded(name, tmp_path):
    recorded = pd.read_csv(FOLDER / f"{name}.csv", index_col="t", dtype={"t": str})
    ps.load(FOLDER / f"{name}.nc").save(tmp_path / "again.nc")
    for path in (FOLDER / f"{name}.nc", tmp_path / "again.nc"):
        found = ps.load(path).forecast(4)
        assert found.index.astype(str).tolist() == recorded.index.tolist()
        np.testing.assert_allclose(found, recorded)

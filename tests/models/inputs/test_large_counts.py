"""Counts beyond Stan's 32-bit integers."""

import numpy as np
import pandas as pd

import pyspatial as ps


def test_hmc_agrees_with_laplace_on_counts_of_billions():
    counts = np.random.default_rng(0).gamma(20, 3e9 / 20, 30).round()
    model = ps.STAR("y ~ 1", pd.DataFrame({"y": counts}), family="negative_binomial")
    exact, fast = (model.fit(x, seed=1, progress=False).summary() for x in ("hmc", "laplace"))
    np.testing.assert_allclose((exact["mean"] - fast["mean"]) / fast["sd"], 0, atol=0.15)
    np.testing.assert_allclose(exact["sd"], fast["sd"], rtol=0.15)

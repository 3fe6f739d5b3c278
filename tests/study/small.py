"""Studies that run in moments, and whose answers are known."""

import numpy as np
import pandas as pd

import pyspatial as ps
from pyspatial.priors import Fixed, HalfNormal, Normal

ROWS = 12
TRUTH = {"Intercept": 1.0, "x": 0.5, "sigma": 1.0}
GROUPED = TRUTH | {"iid_g_sd": 0.7}
QUICK = {"method": "laplace", "draws": 200, "integration": "ccd"}


def design(rows=ROWS):
    return pd.DataFrame({"y": np.nan, "x": np.linspace(-1, 1, rows), "g": np.arange(rows) % 4})


def line(formula="y ~ x", data=None, **priors):
    """With sigma known, the posterior is normal and its sampling distribution has a closed form."""
    priors = {"coefficients": Normal(0, 1), "sigma": Fixed(1.0)} | priors
    return ps.STAR(formula, design() if data is None else data, priors=priors)


def grouped():
    priors = {"coefficients": Normal(0, 1), "sigma": Fixed(1.0), "iid_g_sd": HalfNormal(1)}
    return ps.STAR("y ~ x", design(), terms=[ps.IID("g")], priors=priors)


def mixed(replicates=10, alter=None):
    """Every kind of quantity, by both engines."""
    scenarios = {"groups": ps.Scenario(GROUPED, holdout=0.25, alter=alter)}
    methods = {"laplace": QUICK, "hmc": {"chains": 1, "draws": 100, "replicates": 2}}
    return ps.Study(grouped(), scenarios, methods, replicates, seed=3, criteria=["dic"])


def serially(study, folder=None):
    return study.run(folder, workers=1, progress=False)


def value(table, quantity, measure, **more):
    chosen = {"quantity": quantity, "measure": measure} | more
    rows = table[(table[list(chosen)] == pd.Series(chosen)).all(axis=1)]
    assert len(rows) == 1
    return rows.iloc[0]


def assert_same(first, second):
    """To the last bit, in all but the times."""
    tables = first.table(times=False), second.table(times=False)
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    pd.testing.assert_frame_equal(first.estimates, second.estimates, check_exact=True)

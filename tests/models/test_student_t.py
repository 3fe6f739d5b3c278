"""The Student t family, in each model that takes it."""

import numpy as np
import pytest
from scipy import stats

import pyspatial as ps
from tests.models.copula import small
from tests.simulated import FAMILY_VALUES, local_level, resimulated, rows, small_model

FACTOR, SHIFT = 1e6, 3e7
LOCATIONS, UNITLESS = ["Intercept", "level_initial"], ["df", "ar1"]


def star():
    model = small_model("iid", "student_t", rows(80).assign(group=np.arange(80) % 10))
    truth = {"Intercept": 0.8, "x": -0.4, "iid_group_sd": 0.5}
    return resimulated(model, FAMILY_VALUES["student_t"] | truth, 2)


def dlm():
    truth = {"level_sd": 0.12, "level_initial": 1.0}
    model = local_level().replace(family="student_t")
    return resimulated(model, FAMILY_VALUES["student_t"] | truth, 1)


def copula():
    return small.simulated("student_t", "ar1", n=80)[0]


@pytest.mark.parametrize(
    ("make", "method"), [(star, "laplace"), (dlm, "laplace"), (copula, "laplace"), (copula, "ml")]
)
def test_other_units_give_the_same_conclusions(make, method):
    model = make()
    moved = model.replace(data=model.data.assign(y=FACTOR * model.data["y"] + SHIFT))
    usual, other = (each.fit(method, seed=1) for each in (model, moved))
    assert other.check().ok == usual.check().ok
    expected, found = usual.summary(), other.summary()
    centre, spread = expected.columns[:2]
    factors = np.where(found.index.isin(UNITLESS), 1, FACTOR)
    centres = (found[centre] - SHIFT * found.index.isin(LOCATIONS)) / factors
    # The seed is shared, so only the searches' tolerances part the two fits.
    assert np.abs((centres - expected[centre]) / expected[spread]).max() < 0.01
    np.testing.assert_allclose(found[spread] / factors, expected[spread], rtol=0.01)
    expected, found = usual.predict(kind="linear"), other.predict(kind="linear")
    errors = ((found["mean"] - SHIFT) / FACTOR - expected["mean"]) / expected["sd"]
    assert np.abs(errors).max() < 0.01


def test_independent_rows_have_scipys_maximum_likelihood():
    y = stats.t.rvs(4, 2.0, 0.5, size=300, random_state=1)
    fit = ps.CopulaRegression("y ~ 1", rows(300).assign(y=y), family="student_t").fit("ml", seed=1)
    df, centre, sigma = stats.t.fit(y)
    estimates = fit.summary().loc[["df", "Intercept", "sigma"], "estimate"]
    assert estimates.to_numpy() == pytest.approx([df, centre, sigma], rel=1e-3)
    log_likelihood = stats.t.logpdf(y, df, centre, sigma).sum()
    assert fit.criteria()["loglik"] == pytest.approx(log_likelihood, abs=1e-4)

"""Default priors do not decide the answer."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyspatial as ps
from pyspatial.priors import JointNormal, Normal


def two_slopes():
    data = pd.DataFrame({"x": np.tile(np.arange(-5.0, 6), 10), "g": np.repeat(["a", "b"], 55)})
    slope = np.where(data["g"] == "a", 1, -1)
    return data.assign(y=slope * data["x"] + np.random.default_rng(1).normal(size=110))


def test_a_difference_of_slopes_by_year_is_that_of_least_squares():
    data = two_slopes().eval("year = x + 2015")
    slopes = [np.polyfit(rows["x"], rows["y"], 1)[0] for _, rows in data.groupby("g")]
    fit = ps.STAR("y ~ g * year", data).fit("laplace", seed=1)
    assert fit.summary().loc["g[T.b]:year", "mean"] == pytest.approx(np.diff(slopes)[0], abs=0.01)


@given(
    formula=st.sampled_from(["g * x", "x + I(x**2)", "g * (x + I(x**2))", "0 + g + g:x"]),
    family=st.sampled_from(["gaussian", "binomial"]),
    shift=st.floats(-3000, 3000),
    log_scale=st.floats(-8, 8),
)
def test_no_shift_or_scaling_of_a_covariate_changes_a_prediction(formula, family, shift, log_scale):
    data = two_slopes()[::2]
    if family == "binomial":
        data["y"] = (data["y"] + 9 * np.sin(np.arange(len(data))) > 0).astype(int)
    moved = data.assign(x=(data["x"] + shift) * np.exp(log_scale))
    first, second = (
        ps.STAR(f"y ~ {formula}", each, family=family).fit("laplace", seed=1)
        for each in (data, moved)
    )
    assert second.criteria()["log_marginal_likelihood"] == pytest.approx(
        first.criteria()["log_marginal_likelihood"], abs=1e-3
    )
    one, other = (fit.predict(kind="linear") for fit in (first, second))
    assert np.abs((other["mean"] - one["mean"]) / one["sd"]).max() < 1e-3
    assert other["sd"].to_numpy() == pytest.approx(one["sd"], rel=0.08)  # each from 4,000 draws


def test_the_joint_prior_is_zellners_and_leaves_a_given_prior_alone():
    data = two_slopes().eval("a = x + 1\nb = (x + 9) ** 2\nc = (x + 9) ** 3")
    model = ps.STAR("y ~ a + b + c", data, priors={"c": Normal(0, 2)})
    root = model._coefficients.root
    expected = np.zeros((3, 3))
    expected[:2, :2] = np.linalg.inv(data[["a", "b"]].cov(ddof=0)) * 100 * data["y"].var(ddof=0)
    expected[2, 2] = 4
    assert isinstance(model.priors["a"], JointNormal)
    assert (root @ root.T)[1:, 1:] == pytest.approx(expected)

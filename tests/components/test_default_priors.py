"""Default priors do not decide the answer."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyspatial as ps
from pyspatial.priors import PC, JointNormal, Normal, Uniform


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
    root = model._bound.coefficients.root
    expected = np.zeros((3, 3))
    expected[:2, :2] = np.linalg.inv(data[["a", "b"]].cov(ddof=0)) * 100 * data["y"].var(ddof=0)
    expected[2, 2] = 4
    assert isinstance(model.priors["a"], JointNormal)
    assert (root @ root.T)[1:, 1:] == pytest.approx(expected)


def wide_groups(sd, **options):
    rng, group = np.random.default_rng(1), np.arange(400) // 4
    y = np.exp(sd * rng.normal(size=100)[group]) * rng.gamma(20, size=400)
    data = pd.DataFrame({"g": group, "y": y})
    return ps.STAR("y ~ 1", data, terms=[ps.IID("g")], family="gamma", **options)


@pytest.mark.parametrize("method", ["laplace", "hmc"])
def test_a_default_prior_that_the_data_overrule_is_named(method):
    with pytest.warns(
        ps.FitWarning, match="overrule the default prior of .*'iid_g_sd'.* in priors="
    ):
        wide_groups(12.0).fit(method, seed=1, draws=200)


def test_the_shift_that_is_reported_is_that_of_a_refit():
    model = wide_groups(7.5)
    with pytest.warns(ps.FitWarning, match="default prior of 'iid_g_sd' moves the estimate"):
        fit = model.fit("laplace", seed=1)
    flat = model.replace(priors={"iid_g_sd": Uniform(0, 100)}).fit("laplace", seed=1)
    first, second = (x.summary().loc["iid_g_sd"] for x in (fit, flat))
    moved = (second["mean"] - first["mean"]) / first["sd"]
    assert fit.check().diagnostics["prior_shift"] == pytest.approx(moved, abs=0.15)
    assert flat.check().ok


def test_a_stated_prior_or_a_harmless_default_is_not_named():
    stated = wide_groups(12.0, priors={"iid_g_sd": PC(2, 0.05), "Intercept": Normal(0, 5)})
    assert stated.fit("laplace", seed=1).check().ok
    assert wide_groups(1.0).fit("laplace", seed=1).check().ok


def test_a_coefficient_far_beyond_its_default_prior_is_named_in_any_model():
    x = np.random.default_rng(1).normal(size=40)
    data = pd.DataFrame({"x": x, "y": np.exp(14 * x + np.sin(np.arange(40)))})
    with pytest.warns(ps.FitWarning, match="overrule the default prior of .*'x'"):
        ps.CopulaRegression("y ~ x", data, family="gamma").fit("laplace", seed=1)

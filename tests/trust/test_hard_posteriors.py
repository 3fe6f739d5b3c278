"""Real series whose posteriors have a hidden mode, a ridge or a thin tail.

The exact values are from independent Kalman filters, grids and importance sampling.
"""

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.priors import PC
from tests.shared import shared_path


def series(name):
    return pd.read_csv(shared_path("cases", "trust", f"{name}.csv"))


def level_and_ar(name, change=0.0):
    data = series(name)
    data["y"] *= 1 + change * np.sin(np.arange(len(data)))
    return ps.DLM("y ~ 1", data, time="t", terms=[ps.Trend(), ps.AR(1)])


def passing(model, method="laplace", **options):
    fit = model.fit(method, seed=1, **options)
    assert fit.check().ok, fit.check()
    return fit


@pytest.mark.parametrize("method", ["laplace", pytest.param("hmc", marks=pytest.mark.slow)])
def test_the_heavier_mode_of_a_poisson_curve_with_noise_is_found(method):
    priors = dict.fromkeys(["rw2_t_sd", "iid_t_sd"], PC(2, 0.05))
    terms = [ps.RW2("t"), ps.IID("t")]
    model = ps.STAR("y ~ 1", series("air_passengers"), terms=terms, family="poisson", priors=priors)
    found = passing(model, method).summary().loc["rw2_t_sd", ["mean", "sd"]]
    assert found.tolist() == pytest.approx([4.80, 0.56], abs=0.1 * 0.56)


@pytest.mark.parametrize("method", ["laplace", pytest.param("hmc", marks=pytest.mark.slow)])
def test_a_level_beside_an_autoregression_has_the_sds_of_its_ridge(method):
    fit = passing(level_and_ar("presidents"), method)
    ahead = fit.forecast(10, seed=1)["sd"]
    assert fit.effect("level")["sd"].iloc[-1] == pytest.approx(24.9, rel=0.12)
    assert ahead.iloc[[0, -1]].tolist() == pytest.approx([9.69, 24.7], rel=0.06)


def test_rounding_changes_nothing_that_matters():
    first, second = (passing(level_and_ar("presidents", x)) for x in (0.0, 1e-12))
    for a, b in (
        (x.summary() for x in (first, second)),
        (x.effect("level") for x in (first, second)),
    ):
        assert np.abs((a["mean"] - b["mean"]) / a["sd"]).max() < 0.05
        assert b["sd"].to_numpy() == pytest.approx(a["sd"], rel=0.06)


@pytest.mark.parametrize("method", ["laplace", pytest.param("hmc", marks=pytest.mark.slow)])
def test_a_series_that_is_nearly_a_random_walk_is_forecast_from_its_last_value(method):
    model = level_and_ar("bj_sales")
    ahead = passing(model, method).forecast(1, seed=1).iloc[0]
    assert ahead["mean"] == pytest.approx(model.data["y"].iloc[-1], abs=0.3)
    assert ahead["sd"] == pytest.approx(model.data["y"].diff().std(), rel=0.12)


def exact_intercept_sd(y):
    """Of an AR(1) in noise with default priors, on a grid. The PC prior is exponential in d."""
    y, s = y - y.mean(), y.std()
    sigma, sd = np.meshgrid(np.arange(0.01, 0.6, 0.02), np.arange(0.4, 1.1, 0.02))
    lags, rows = np.abs(np.subtract.outer(*[np.arange(len(y))] * 2)), []
    for d in np.arange(0.5, 4.5, 0.04):
        values, vectors = np.linalg.eigh(np.sqrt(-np.expm1(-(d**2))) ** lags * np.exp(d**2))
        variances = sd[..., None] ** 2 * values + sigma[..., None] ** 2
        one, z = vectors.sum(0), y @ vectors
        precision = (one**2 / variances).sum(-1) + 1 / (10 * s) ** 2
        pull = (one * z / variances).sum(-1)
        deviance = (np.log(variances) + z**2 / variances).sum(-1) - pull**2 / precision
        prior = np.log(0.05) * (sigma / 3 + sd / 2) / s + np.log(0.3) * d / np.sqrt(-np.log(0.19))
        rows.append([prior - (deviance + np.log(precision)) / 2, pull / precision, 1 / precision])
    logs, means, variances = (x.ravel() for x in np.swapaxes(rows, 0, 1))
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    return np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2)


@pytest.mark.parametrize("method", ["laplace", "hmc"])
def test_an_intercept_keeps_the_variance_of_the_tail_toward_a_unit_root(method):
    data = series("lake_huron")
    fit = passing(ps.DLM("y ~ 1", data, time="t", terms=[ps.AR(1)]), method)
    exact = exact_intercept_sd(data["y"].to_numpy())
    assert fit.summary().loc["Intercept", "sd"] == pytest.approx(exact, rel=0.08)


def test_both_engines_give_the_exact_leave_one_out_score():
    models = [ps.DLM("log10(y) ~ 1", series("lynx"), time="t", terms=[ps.AR(p)]) for p in (1, 2)]
    fast, exact = (
        ps.compare_models({p: passing(x, method) for p, x in zip("12", models, strict=True)})
        for method in ("laplace", "hmc")
    )
    assert exact.index.tolist() == fast.index.tolist() == ["2", "1"]
    assert exact.loc["2", "elpd_loo"] == pytest.approx(67.4, abs=1)
    assert exact["elpd_loo"].to_numpy() == pytest.approx(fast["elpd_loo"], abs=0.5)


def test_the_default_prior_lets_a_long_lively_curve_have_its_sd():
    fit = passing(ps.STAR("sqrt(y) ~ 1", series("sunspots"), terms=[ps.RW2("t")]))
    assert fit.summary().loc["rw2_t_sd", "mean"] == pytest.approx(323, abs=0.2 * 15)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_infinite_sd_of_a_count_in_a_new_group_is_marked(seed):
    model = ps.STAR("count ~ 1", series("insect_sprays"), terms=[ps.IID("spray")], family="poisson")
    with pytest.warns(ps.FitWarning, match="In 1 of 2 rows .* Use the median"):
        table = model.fit("laplace", seed=seed).predict(pd.DataFrame({"spray": ["new", "A"]}))
    assert table["sd"].isna().tolist() == [True, False]
    assert table["q50"].tolist() == pytest.approx([7, 14], abs=1)

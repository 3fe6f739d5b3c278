"""ArviZ's usual functions on a fit. CI runs this file under ArviZ 0.23 and under 1.x."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspatial as ps
from pyspatial.core import log_prior
from pyspatial.io.idata import groups, rows_dataset
from pyspatial.priors import Exponential, Fixed, Normal

pytestmark = pytest.mark.filterwarnings("ignore")
OLD = az.__version__.startswith("0.")
OPTIONS = {"hmc": {"chains": 2, "draws": 100, "warmup": 100}, "laplace": {"draws": 400}}
PRIORS = {"Intercept": Normal(0, 2), "x": Normal(1, 0.1), "iid_g_sd": Exponential(3.0)}
both_engines = pytest.mark.parametrize("method", OPTIONS)


def counts(size=60):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=size), "g": np.arange(size) % 5})
    y = pd.Series(rng.poisson(np.exp(0.3 * data["x"])))
    return data.assign(y=y.mask(y.index == 3)).rename(index="row {}".format)


@cache
def fitted(method):
    model = ps.STAR("y ~ x", counts(), family="poisson", terms=[ps.IID("g")], priors=PRIORS)
    return model.fit(method, seed=1, **OPTIONS[method])


@both_engines
def test_summaries_and_criteria_equal_the_fits_own(method):
    fit = fitted(method)
    table = az.summary(fit.idata, var_names=["coefficients", "iid_g_sd"], round_to=6)
    np.testing.assert_allclose(table["mean"], fit.summary()["mean"], atol=0.04)
    loo = az.loo(fit.idata)
    assert (loo.elpd_loo if OLD else loo.elpd) == pytest.approx(fit.criteria()["elpd_loo"], abs=1.5)
    assert set(az.compare({"a": fit.idata, "b": fitted("laplace").idata}).index) == {"a", "b"}


@both_engines
def test_counts_are_integers_in_every_group(method):
    idata = fitted(method).sample_prior(20, seed=1)
    for group in ("observed_data", "posterior_predictive", "predictions", "prior_predictive"):
        assert idata[group]["y"].dtype == np.int64, group
    assert idata["log_likelihood"]["y"].dtype == float


def test_counts_too_large_for_an_integer_keep_their_value():
    drawn = np.array([1e19, 2.0])
    found = rows_dataset(fitted("laplace").model._bound, drawn, np.arange(2))
    np.testing.assert_array_equal(found["y"], drawn)


def test_the_pit_of_small_counts_is_centred():
    fit = ps.STAR("y ~ x", counts(300), family="poisson").fit("laplace", seed=1, draws=400)
    pit = az.loo_pit(fit.idata, y="y") if OLD else az.loo_pit(fit.idata)["y"]
    assert float(pit.mean()) == pytest.approx(0.5, abs=0.1)  # ties would raise it by 0.15


@both_engines
def test_the_log_prior_is_that_of_scipy(method):
    posterior, logs = (fitted(method).idata[group] for group in ("posterior", "log_prior"))
    assert set(logs.data_vars) == {"coefficients", "iid_g_sd"}
    expected = stats.norm([0, 1], [2, 0.1]).logpdf(posterior["coefficients"])
    np.testing.assert_allclose(logs["coefficients"], expected)
    expected = stats.expon(scale=1 / 3).logpdf(posterior["iid_g_sd"])
    np.testing.assert_allclose(logs["iid_g_sd"], expected)


def test_a_joint_prior_sums_to_its_density_and_leaves_out_what_is_fixed():
    data = counts().eval("near = x + 0.1 * g + 5\nknown = x ** 2")
    model = ps.STAR("y ~ x + known + near", data, priors={"known": Fixed(0.1)})
    (each,) = model._bound.coefficient_sets
    draws = each.values(np.random.default_rng(1).normal(size=(7, each.size)))
    root = each.root[each.free]
    joint = stats.multivariate_normal(each.mean[each.free], root @ root.T)
    logs = log_prior.of_coefficients([each], draws)
    assert list(logs) == ["Intercept", "x", "near"]
    np.testing.assert_allclose(sum(logs.values()), joint.logpdf(draws[:, each.free]))


@both_engines
def test_arviz_finds_the_prior_that_conflicts_with_the_data(method):
    fit = fitted(method)
    found = (az.psens if OLD else az.psense)(fit.idata)["coefficients"]
    ours = fit.sensitivity().table["distance"]["x"]
    assert float(found.sel(coefficient="x")) == pytest.approx(ours, rel=0.25) and ours > 0.2


def test_covariates_lie_beside_their_responses():
    idata, data = fitted("laplace").idata, counts()
    pairs = {"constant_data": "observed_data", "predictions_constant_data": "predictions"}
    for covariates, responses in pairs.items():
        rows = idata[responses]["observation"].to_numpy()
        assert idata[covariates]["x"].to_series().to_dict() == data["x"][rows].to_dict()
        assert idata[covariates]["observation"].to_numpy().tolist() == rows.tolist()


@both_engines
def test_the_usual_plots_are_drawn(method):
    idata = fitted(method).idata
    if method == "hmc":
        drawn = [az.plot_trace(idata, var_names=["coefficients"]), az.plot_energy(idata)]
    elif OLD:
        drawn = [az.plot_ppc(idata, num_pp_samples=5), az.plot_lm("y", idata, "x", num_samples=2)]
    else:
        drawn = [az.plot_ppc_rootogram(idata), az.plot_lm(idata, x="x", y="y")]
    assert all(each is not None for each in [*drawn, az.plot_forest(idata)])


def assert_arviz_saves(fit, path):
    fit.idata.to_netcdf(str(path))
    opened = az.from_netcdf(str(path))
    for name, group in groups(fit._fitted).items():
        for variable, values in group.items():
            np.testing.assert_array_equal(opened[name][variable], values)
    assert dict(opened.attrs) == dict(fit.idata.attrs)


@both_engines
def test_arviz_saves_a_fit_and_a_loaded_one(method, tmp_path):
    assert_arviz_saves(fitted(method), tmp_path / "first.nc")
    fitted(method).save(tmp_path / "ours.nc")
    assert_arviz_saves(ps.load(tmp_path / "ours.nc"), tmp_path / "second.nc")


def test_awkward_columns_and_an_hour_that_comes_twice(tmp_path):
    hours = pd.date_range("2021-10-30 12:00", periods=60, freq="h", tz="Europe/Berlin")
    data = counts().assign(flag=lambda d: d["x"] > 0, hour=hours).set_index(hours)
    data = data.astype({"g": "category"}).rename(columns={"x": "observation"})
    model = ps.DLM("y ~ observation + flag + g", data, time="hour", terms=[ps.Trend()])
    fit = model.fit("laplace", seed=1, draws=50)
    assert_arviz_saves(fit, tmp_path / "fit.nc")
    assert az.summary(fit.idata, var_names=["level"], kind="stats").index.nunique() == 60


def test_no_setting_of_arviz_changes():
    before = dict(az.rcParams)
    model = ps.STAR("y ~ 1", counts().assign(g=range(60)), terms=[ps.IID("g")], family="poisson")
    assert model.fit("laplace", seed=1, draws=20).idata["posterior"]["iid_g"].shape[-1] == 60
    assert dict(az.rcParams) == before

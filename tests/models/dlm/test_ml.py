"""Maximum likelihood against the dlm package's recorded results and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pyspatial as ps
from pyspatial.models.latent.dlm.diffuse import Diffuse, DiffuseLikelihood
from pyspatial.priors import Fixed
from tests.reference_models import nile, uk_gas
from tests.shared import reference, shared_data
from tests.simulated import rows, small_model, state_terms

VARIANCES = {
    "sigma": "var_obs",
    "level_sd": "var_level",
    "slope_sd": "var_slope",
    "seasonal_sd": "var_seasonal",
}
CASES = {
    "nile_local_level": (nile, {"level": "llevel"}),
    "ukgas_trend_seasonal": (uk_gas, {"level": "lltrend", "seasonal": 4}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return request.param, CASES[request.param][0]().fit("ml")


def test_the_bundled_series_are_the_reference_ones():
    assert ps.datasets.load("nile")["flow"].tolist() == shared_data("nile")["flow"].tolist()
    assert ps.datasets.load("uk_gas")["gas"].tolist() == shared_data("ukgas")["gas"].tolist()


def test_variances_states_and_forecasts_match_dlm(case):
    name, fit = case
    known, summary = reference(name), fit.summary()
    assert fit.check().ok
    for ours, (sd, se) in summary[["estimate", "se"]].iterrows():
        theirs = known["estimates"][VARIANCES[ours]]
        assert sd**2 == pytest.approx(theirs["estimate"], rel=2e-3, abs=1e-9)
        assert (
            np.isnan(se)
            if theirs["se"] is None
            else 2 * sd * se == pytest.approx(theirs["se"], rel=0.01)
        )
    tables = {x: (fit.effect(x), theirs) for x, theirs in known["smoothed"].items()}
    tables["forecast"] = fit.forecast(len(known["forecast"]["step"])), known["forecast"]
    for ours, theirs in tables.values():
        assert np.abs((ours["mean"] - theirs["mean"]) / ours["sd"]).max() < 0.01
        assert ours["sd"].to_numpy() == pytest.approx(theirs["sd"], rel=0.01)
    diffuse = len(known["m0"])
    assert fit.criteria()["loglik"] - diffuse / 2 * np.log(1e7) == pytest.approx(
        known["loglik"], abs=0.1
    )


def test_everything_matches_statsmodels_exact_diffuse_filter(case):
    name, fit = case
    peer = UnobservedComponents(
        fit.model._bound.response.values, use_exact_diffuse=True, **CASES[name][1]
    )
    peer.ssm.tolerance = 0  # no switch to a steady state
    found = peer.smooth(fit.summary()["estimate"].to_numpy() ** 2)
    assert fit.criteria()["loglik"] == pytest.approx(found.llf, abs=1e-6)
    assert peer.fit(disp=False).llf < fit.criteria()["loglik"] + 1e-4
    start = found.nobs_diffuse
    for j, term in enumerate(fit._fitted.effect_names):
        for ours, kind, first in (
            (fit.effect(term), "smoothed", 0),
            (fit.filtered(term), "filtered", start),
        ):
            mean, variance = (
                getattr(found, f"{kind}_state")[j],
                getattr(found, f"{kind}_state_cov")[j, j],
            )
            np.testing.assert_allclose(ours["mean"][first:], mean[first:], rtol=1e-6, atol=1e-8)
            np.testing.assert_allclose(ours["sd"][first:] ** 2, variance[first:], rtol=1e-5)
    assert fit.residuals()[:start].isna().all()
    np.testing.assert_allclose(
        fit.residuals()[start:], found.standardized_forecasts_error[0, start:], atol=1e-6
    )
    forecast = found.get_forecast(8)
    np.testing.assert_allclose(
        fit.forecast(8)[["mean", "sd"]].T, [forecast.predicted_mean, forecast.se_mean]
    )


def test_a_filtered_state_is_missing_until_the_data_determine_it():
    fit = uk_gas().replace(terms=[ps.Trend(2)]).fit("ml")
    assert fit.filtered("slope")["mean"].isna().tolist() == [True] + [False] * 107
    assert fit.filtered("level")["mean"].iloc[0] == pytest.approx(np.log10(160.1))


def test_regression_with_autoregressive_errors_and_gaps_matches_statsmodels():
    data = pd.DataFrame(
        {"t": range(400), "x": 50 + np.random.default_rng(1).normal(size=400), "y": 0.0}
    )
    model = ps.DLM("y ~ x", data, time="t", terms=[ps.AR(2)])
    truth = {"Intercept": 1, "x": 2, "sigma": 1.0, "ar_sd": 1, "ar_rho1": 0.8, "ar_rho2": -0.8}
    data = model.simulate(truth, seed=1)
    data.loc[40:45, "y"] = np.nan
    fit = model.replace(data=data.dropna()).fit("ml")
    b0, b1, sigma, sd, rho1, rho2 = fit.summary()["estimate"]
    peer = SARIMAX(data["y"], data[["x"]].assign(one=1), order=(2, 0, 0), measurement_error=True)
    at_ours = [b1, b0, rho1 * (1 - rho2), rho2, sigma**2, sd**2]
    assert fit.criteria()["loglik"] == pytest.approx(peer.loglike(at_ours), abs=1e-6)
    assert np.abs(peer.score(np.array(at_ours))).max() < 1e-2
    for ours, theirs in (("hessian", "approx"), ("sandwich", "robust_approx")):
        errors = peer.smooth(at_ours, cov_type=theirs).bse
        assert fit.summary(se=ours)["se"][["x", "ar_rho2"]].tolist() == pytest.approx(
            errors[["x", "ar.L2"]].tolist(), rel=0.02
        )


@pytest.mark.parametrize("case", state_terms())
def test_the_smoother_is_the_posterior_under_vague_first_states(case):
    data = rows().query("t != 4")
    model = small_model(case, data=data)
    known = {name: Fixed(0.3) for name in model._bound.parameters.free_names}
    vague = {
        x: ps.priors.Normal(0, 300)
        for x, p in model.priors.items()
        if isinstance(p, ps.priors.Normal)
    }
    model = model.replace(priors=model.priors | known | vague)
    ml, posterior, new = (
        model.fit("ml"),
        model.fit("laplace", seed=1),
        data[:3].assign(t=[4, 12, 15]),
    )
    for name in ml._fitted.effect_names:
        np.testing.assert_allclose(ml.effect(name), posterior.effect(name), atol=2e-3)
    exact, drawn = ml.predict(new), posterior.predict(new)
    assert np.abs((drawn["mean"] - exact["mean"]) / exact["sd"]).max() < 2e-3
    assert drawn["sd"].to_numpy() == pytest.approx(exact["sd"].to_numpy(), rel=4 / np.sqrt(8000))


def test_what_ml_cannot_do_is_named():
    with pytest.raises(ps.InputError, match="Gaussian family"):
        small_model("trend", "poisson").fit("ml")
    with pytest.raises(ps.InputError, match="repeats the intercept"):
        nile().replace(terms=[ps.StateBlock([1], [[1]])]).fit("ml")


@pytest.mark.parametrize("name", state_terms())
def test_likelihoods_side_by_side_are_those_of_the_plain_filter(name):
    model, rng = small_model(name)._bound, np.random.default_rng(0)
    changes = {x: rng.uniform(0.1, 0.8, 11) for x in model.parameters.free_names}
    changes["sigma"][3] = 1e-3
    each = [model.parameters.fixed | {x: y[k] for x, y in changes.items()} for k in range(11)]
    filters = [Diffuse(model.joined, values) for values in each]
    expected = [x.log_densities().sum() for x in filters]
    assert DiffuseLikelihood(model.joined)(np.column_stack([*changes.values()])) == pytest.approx(
        expected, rel=1e-8
    )

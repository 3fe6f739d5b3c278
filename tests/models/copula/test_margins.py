"""Margins with zeros, categories or the inverse link; unequal visits and the spherical kernel."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pyspatial as ps
from pyspatial.models.copula.profile import Profile
from tests.models.copula import small

Fixed = ps.priors.Fixed
CASES = [
    ("lognormal", "cluster_ma2", {"censor": True}),
    ("volatility", "ar1", {}),
    ("beta_binomial", "exchangeable", {}),
    ("ordinal", "exchangeable", {}),
    ("zero_inflated_poisson", "unequal_visits", {"zeros": "~ x"}),
    ("zero_inflated_negative_binomial", "ar1", {}),
    ("zero_inflated_binomial", "exchangeable", {}),
    ("hurdle_poisson", "exchangeable", {}),
    ("hurdle_negative_binomial", "ar1", {}),
    ("hurdle_gamma", "ar1", {"zeros": "~ x", "dispersion": "~ x"}),
    ("hurdle_lognormal", "exchangeable", {}),
    ("tweedie", "ar1", {}),
    ("gamma", "unequal_visits", {"link": "inverse"}),
]
each_case = pytest.mark.parametrize(("family", "kind", "options"), CASES, ids=str)


@each_case
def test_estimates_recover_the_truth(family, kind, options):
    model, truth = small.simulated(family, kind, 600, seed=1, **options)
    fit = model.fit("ml", seed=1)
    table = fit.summary()
    assert fit.check().ok
    assert (np.abs(table.estimate - pd.Series(truth)[table.index]) < 3.5 * table.se).all()
    if "censor" not in options:
        assert fit.residuals().std() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "kind", "options"),
    [x for x in CASES if x[0] in small.MARGINS],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
def test_bayesian_engines_agree(family, kind, options):
    model = small.simulated(family, kind, 120, **options)[0]
    exact = model.fit("hmc", seed=1, chains=2, draws=500).summary()
    table = model.fit("laplace", seed=1).summary()
    error = np.sqrt(1 / exact["ess_bulk"] + 1 / 1000)
    assert (np.abs(table["mean"] - exact["mean"]) < 4 * error * exact["sd"]).all()
    assert (np.abs(table["sd"] / exact["sd"] - 1) < 6 * error).all()


@pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
@pytest.mark.parametrize(("family", "kind", "options"), [CASES[j] for j in (0, 3, 4, 11, 12)])
def test_a_saved_fit_predicts_the_same(family, kind, options, tmp_path):
    model = small.simulated(family, kind, 80, **options)[0]
    new = model.data[-2:].drop(columns="y")
    fit = model.replace(data=model.data[:-2]).fit("laplace", seed=1, draws=60)
    fit.save(tmp_path / "fit.nc")
    again = ps.load(tmp_path / "fit.nc")
    for what in ("response", "mean"):
        pd.testing.assert_frame_equal(again.predict(new, what), fit.predict(new, what))
    assert np.isfinite(again.criteria()["elpd_loo"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", ["gamma", "ordinal", "zero_inflated_poisson", "hurdle_poisson"])
def test_independent_rows_match_statsmodels(family):
    options = {"gamma": {"link": "inverse"}, "ordinal": {}}.get(family, {"zeros": "~ x"})
    model = small.simulated(family, "independent", 300, **options)[0]
    y, design = model.data.y, sm.add_constant(model.data.x)
    table = model.replace(exposure=None).fit("ml").summary()
    if family == "gamma":
        peer = sm.GLM(y, design, sm.families.Gamma()).fit().params
    elif family == "ordinal":
        found = OrderedModel(y, design.x, distr="logit").fit(method="bfgs", disp=0).params
        peer = [found.iloc[0], *np.cumsum([found.iloc[1], *np.exp(found.iloc[2:])])]
    elif family == "hurdle_poisson":
        amounts = HurdleCountModel(y, design).fit(disp=0).params[2:]
        peer = [*amounts, *sm.Logit(y == 0, design).fit(disp=0).params]
    else:
        found = sm.ZeroInflatedPoisson(y, design, design).fit(disp=0, maxiter=200).params
        peer = np.roll(found, 2)
    assert table.estimate.to_numpy()[: len(peer)] == pytest.approx(np.array(peer), abs=2e-3)


@pytest.mark.parametrize("first", [ps.priors.CentredNormal(0, 5), ps.priors.Normal(0, 5000)])
def test_the_origin_of_a_covariate_changes_no_ordinal_prediction(first):
    model = small.simulated("ordinal", "exchangeable", 200)[0]
    model = model.replace(priors={"cutpoint1": first})
    fits = [
        model.replace(data=model.data.eval(f"x = x + {by}")).fit("ml", seed=1) for by in (0, 2000)
    ]
    here, there = (fit.predict(kind="mean").to_numpy() for fit in fits)
    assert there == pytest.approx(here, abs=0.03)


def test_ordinal_categories_alone():
    model = small.simulated("ordinal", "exchangeable", 100)[0]
    labels = pd.Categorical.from_codes(model.data.y - 1, list("dcba"), ordered=True)
    fit = model.replace(formula="y ~ 1", data=model.data.assign(y=labels)).fit("ml", seed=1)
    assert list(fit.profile().index) == ["cutpoint1", "rho"]
    with pytest.raises(ps.InputError, match="only the first"):
        fit.profile("cutpoint2")
    with pytest.raises(ps.InputError, match="must increase"):
        model.simulate({"cutpoint1": 1, "cutpoint2": 0, "cutpoint3": 2})


@pytest.mark.parametrize(
    ("family", "y", "options", "cause"),
    [
        ("zero_inflated_poisson", lambda d: d.m, {}, "zeros:Intercept.* edge"),
        (
            "zero_inflated_poisson",
            lambda d: d.y + (d.h == 0),
            {"zeros": "~ C(h)", "correlation": None},
            "extra zeros",
        ),
        ("hurdle_gamma", lambda d: d.e * (d.x > 0), {"zeros": "~ x"}, "Separation"),
        ("hurdle_gamma", lambda d: d.e, {}, "is zero"),
        ("hurdle_gamma", lambda d: 0, {}, "is zero"),
        ("tweedie", lambda d: 0, {}, "is zero"),
        ("ordinal", lambda d: d.y.mask(d.h == 0, 4), {"formula": "y ~ C(h)"}, "separates"),
    ],
)
def test_estimates_that_run_off_are_marked(family, y, options, cause):
    model = small.simulated(family, "exchangeable", 100)[0]
    with pytest.warns(ps.FitWarning, match=cause):
        assert not model.replace(data=model.data.assign(y=y), **options).fit("ml").check().ok


@pytest.mark.parametrize(
    ("family", "kind", "options", "message"),
    [
        ("poisson", "ar1", {"zeros": "~ x"}, "zeros= is for"),
        ("hurdle_poisson", "ar1", {"zeros": "~ 0"}, "no terms"),
        ("hurdle_poisson", "ar1", {"dispersion": "~ x"}, "no dispersion"),
        ("ordinal", "ar1", {"dispersion": "~ x"}, "no dispersion"),
        ("ordinal", "ar1", {"priors": {"cutpoint2": Fixed(1)}}, "only the first"),
        ("tweedie", "ar1", {"event": "h"}, "no censored"),
        ("gamma", "ar1", {"link": "inverse", "exposure": "e"}, "log link"),
        ("gamma", "ar1", {"correlation": ps.Clustered("g", "ma4", time="visit")}, "lag of 4"),
        ("gamma", "ar1", {"correlation": ps.Clustered("g", "ar1", time="sx")}, '"exponential"'),
        ("gamma", "ar1", {"correlation": ps.Clustered("g", "exponential", time="h")}, "repeats"),
    ],
)
def test_refusals(family, kind, options, message):
    with pytest.raises(ps.InputError, match=message):
        small.simulated(family, kind, 60)[0].replace(**options)


def test_hmc_refuses_what_it_cannot_afford():
    many = small.simulated("beta_binomial")[0]
    for model in (small.simulated("tweedie")[0], many.replace(data=many.data.assign(m=501))):
        with pytest.raises(ps.InputError, match='method="laplace"'):
            model.fit("hmc")


def test_the_inverse_link_keeps_means_positive():
    model = small.simulated("gamma", "ar1", 60, link="inverse")[0]
    with pytest.raises(ps.InputError, match="latent Gaussian"):
        ps.STAR("y ~ x", model.data, family="gamma", link="inverse")
    with pytest.raises(ps.InputError, match="negative in row 0"):
        model.fit("ml", seed=1).predict(pd.DataFrame({"x": [-100.0]}), conditional=False)
    with pytest.raises(ps.InputError, match="must be positive"):
        model.simulate({"Intercept": 0, "x": 1})
    assert all((model.simulate(seed=seed).y > 0).all() for seed in range(5))
    base = model.fit("ml").summary().estimate
    scaled = model.replace(data=model.data.eval("y = 1e6 * y")).fit("ml").summary().estimate
    assert (scaled * [1e6, 1e6, 1, 1]).to_numpy() == pytest.approx(base, rel=1e-3)


def test_unequal_visits_on_a_grid_are_an_autoregression():
    model = small.simulated("gamma", "ar1", 80)[0]
    steps = model.replace(correlation=ps.Clustered("g", "ar1", time="visit")).fit("ml")
    dates = (pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * model.data.visit, "D")).astype(str)
    spec = ps.Clustered("g", "exponential", time="visit")
    days = model.replace(data=model.data.assign(visit=dates), correlation=spec).fit("ml")
    ar1 = np.exp(-7 / days.summary().estimate["range"])
    assert ar1 == pytest.approx(steps.summary().estimate["ar1"], abs=1e-4)
    new = pd.DataFrame({"g": [0], "x": [0.0]})
    means = [
        fit.predict(new.assign(visit=visit), "mean", plug_in=True)["mean"].item()
        for fit, visit in ((steps, 4), (days, "2020-01-29"))
    ]
    assert means[0] == pytest.approx(means[1], rel=1e-3)
    with pytest.raises(ps.InputError, match="dates"):
        days.predict(new.assign(visit=4))


@pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
@pytest.mark.parametrize("seed", [0, 1])
def test_the_highest_of_a_spherical_kernels_maxima_is_found(seed):
    model = small.simulated("gaussian", "spherical", 80, seed)[0]
    fit = model.fit("ml")
    theta, covariance = fit.summary().estimate.to_numpy(), fit.covariance().to_numpy()
    profile = Profile(model._bound, "range", theta, covariance)
    heights = [profile.log_likelihood(x) for x in np.geomspace(0.1, 2, 30)]
    assert max(heights) < fit.criteria()["loglik"] + 1e-3


def test_a_spherical_range_matches_quadrature():
    model, truth = small.simulated("gaussian", "spherical", 60)
    coefficients, design = model._bound.coefficients, sm.add_constant(model.data.x.to_numpy())
    left, root = model.data.y.to_numpy() - design @ coefficients.mean, design @ coefficients.root
    ranges, sigmas = np.geomspace(0.15, 30, 150), np.geomspace(0.3, 8, 50)
    logs = np.empty((len(ranges), len(sigmas)))
    for row, distance in zip(logs, ranges, strict=True):
        cells = small.matrix(model, truth | {"range": distance})
        covariances = sigmas[:, None, None] ** 2 * cells + root @ root.T
        squares = np.linalg.solve(covariances, left) @ left
        row[:] = model.priors["range"].log_density(distance) + np.log(distance * sigmas)
        row += model.priors["sigma"].log_density(sigmas)
        row -= (squares + np.linalg.slogdet(covariances)[1]) / 2
    weights = np.exp(logs - logs.max()).sum(axis=1)
    mean = np.average(ranges, weights=weights)
    sd = np.sqrt(np.average((ranges - mean) ** 2, weights=weights))
    table = model.fit("laplace", seed=1).summary()
    assert table.loc["range", "mean"] == pytest.approx(mean, abs=0.1 * sd)
    assert table.loc["range", "sd"] == pytest.approx(sd, rel=0.1)

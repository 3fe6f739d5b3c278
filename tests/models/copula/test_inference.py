"""Estimates, standard errors, intervals, tests and residuals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import pyspatial as ps
from tests.models.copula import small


@pytest.fixture(scope="module")
def counts():
    return small.simulated("negative_binomial", "exchangeable", n=150)[0].fit("ml", seed=1)


@pytest.mark.parametrize(
    ("family", "kind", "options"),
    [
        ("gaussian", "arma", {"dispersion": "~ x"}),
        ("poisson", "unstructured", {}),
        ("binomial", "cluster_ma1", {"link": "cloglog"}),
        ("beta", "cluster_ar1", {"censor": True}),
        ("gamma", "crossed", {}),
        ("weibull", "ar3", {"censor": True}),
        ("negative_binomial", "exponential", {}),
    ],
)
def test_recovery(family, kind, options):
    model, truth = small.simulated(
        family, kind, 120 if kind in ("exponential", "crossed") else 500, **options
    )
    table = model.fit("ml", seed=1).summary()
    assert np.abs((table.estimate - pd.Series(truth)) / table.se).max() < 3.5


def test_gaussian_arma_with_gaps_matches_statsmodels():
    model = small.simulated("gaussian", "arma", 200)[0].replace(correlation=ps.ARMA(1, 1, time="t"))
    fit, data = model.fit("ml"), model.data.set_index("t").reindex(range(model.data.t.max() + 1))
    peer = sm.tsa.ARIMA(data.y, data.x.fillna(0), order=(1, 0, 1)).fit(cov_type="approx")
    assert fit.criteria()["loglik"] == pytest.approx(peer.llf, abs=1e-4)
    table = fit.summary().drop("sigma")
    assert table.estimate.to_numpy() == pytest.approx(peer.params[:4], abs=1e-3)
    assert table.se.to_numpy() == pytest.approx(peer.bse[:4], rel=0.01)


def test_standard_errors_under_independence_match_statsmodels():
    model = small.simulated("poisson", "exchangeable", 150)[0]
    data = model.data
    peer = sm.Poisson(data.y, sm.add_constant(data.x), exposure=data.e)
    plain = peer.fit(disp=0)
    fit = model.replace(correlation=ps.Independent()).fit("ml")
    assert fit.summary().se.to_numpy() == pytest.approx(plain.bse, rel=1e-4)
    assert fit.summary("sandwich").se.to_numpy() == pytest.approx(
        peer.fit(disp=0, cov_type="HC0").bse, rel=1e-4
    )
    scores = peer.score_obs(plain.params)
    assert fit.covariance("outer_product").to_numpy() == pytest.approx(
        np.linalg.inv(scores.T @ scores), rel=1e-3
    )
    robust = peer.fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": data.g, "use_correction": False}
    )
    fit = model.replace(correlation=ps.Clustered("g", "independent")).fit("ml")
    assert fit.summary("sandwich").se.to_numpy() == pytest.approx(robust.bse, rel=1e-4)


@pytest.mark.slow
def test_simulation_corrects_the_approximation_for_binary_clusters():
    data = pd.DataFrame({"g": np.repeat(np.arange(150), 6), "y": np.nan})
    options = {"family": "binomial", "link": "probit", "correlation": ps.Clustered("g")}
    data = ps.CopulaRegression("y ~ 1", data, **options).simulate(
        {"Intercept": -0.5, "rho": 0.8}, 1
    )
    fit = ps.CopulaRegression("y ~ 1", data, **options).fit("ml", seed=1)
    ones, (nodes, weights) = (
        data.groupby("g").y.sum().to_numpy()[:, None],
        special.roots_hermitenorm(150),
    )

    def exact(theta):
        p = special.ndtr((theta[0] + np.sqrt(theta[1]) * nodes) / np.sqrt(1 - theta[1]))
        return np.log(p**ones * (1 - p) ** (6 - ones) @ weights / weights.sum()).sum()

    best = optimize.minimize(lambda x: -exact(x), [-0.5, 0.8], method="Nelder-Mead", tol=1e-7)
    table, diagnostics = fit.summary(), fit.check().diagnostics
    errors = np.sqrt(np.diag(np.linalg.inv(-sm.tools.numdiff.approx_hess(best.x, exact))))
    assert diagnostics["correction"] > 0.1
    assert np.abs((table.estimate - best.x) / errors).max() < 0.05
    assert table.se.to_numpy() == pytest.approx(errors, rel=0.05)
    assert abs(fit.criteria()["loglik"] + best.fun) < 4 * diagnostics["loglik_mc_error"] <= 0.04
    for limit in fit.profile("rho").loc["rho", ["lower", "upper"]]:
        held = optimize.minimize_scalar(lambda x, rho=limit: -exact([x, rho]), (-1, 0))
        assert held.fun - best.fun == pytest.approx(1.92, abs=0.08)


def test_profile_of_a_normal_mean_is_in_closed_form():
    y = np.random.default_rng(0).normal(3, 2, 12)
    table = ps.CopulaRegression("y ~ 1", pd.DataFrame({"y": y})).fit("ml").profile(level=0.9)
    reach = y.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.9, 1) / 12))
    assert table.loc["Intercept"].to_numpy() == pytest.approx(
        y.mean() + reach * np.array([0, -1, 1]), abs=2e-3
    )
    ratios = (y.std() / table.loc["sigma", ["lower", "upper"]].to_numpy()) ** 2
    assert 12 * (ratios - 1 - np.log(ratios)) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=0.02)


def test_an_estimate_at_its_bound_is_marked_and_has_a_profile():
    model = small.simulated("binomial", "ar1", 80)[0]
    data = model.data.assign(y=np.random.default_rng(0).binomial(5, 0.6, 80))
    with pytest.warns(ps.FitWarning, match="'dispersion' is at the edge"):
        fit = model.replace(data=data, family="negative_binomial", trials=None).fit("ml", seed=1)
    poisson = model.replace(data=data, family="poisson", trials=None).fit("ml", seed=1)
    assert np.isnan(fit.summary().se["dispersion"])
    assert fit.summary().se.drop("dispersion").to_numpy() == pytest.approx(
        poisson.summary().se, rel=0.01
    )
    _, lower, upper = fit.profile("dispersion").iloc[0]
    assert lower == 0 and 0.001 < upper < 0.2


def test_priors_do_not_move_the_maximum(counts):
    priors = {"x": ps.priors.Normal(3, 0.001), "dispersion": ps.priors.Exponential(500)}
    other = counts.model.replace(priors=priors).fit("ml", seed=1)
    assert other.summary().to_numpy()[:, :2] == pytest.approx(
        counts.summary().to_numpy()[:, :2], rel=2e-3
    )


def test_wald_and_likelihood_ratio(counts):
    assert counts.wald_test("x", se="sandwich").p_value == pytest.approx(
        counts.summary("sandwich").p["x"]
    )
    joint = counts.wald_test("x = 0.5", "2 * Intercept - x = 0.3")
    gap = counts.summary().estimate[:2] - [0.4, 0.5]
    assert joint.statistic == pytest.approx(
        gap @ np.linalg.solve(counts.covariance().iloc[:2, :2], gap)
    )
    known = {"x": ps.priors.Fixed(0.5), "Intercept": ps.priors.Fixed(0.4)}
    ratio = counts.model.replace(priors=known).fit("ml", seed=1).lr_test(counts)
    assert (ratio.df, ratio.statistic) == (2, pytest.approx(joint.statistic, rel=0.2))
    for call, message in (
        (lambda: counts.wald_test("z"), "Cannot read"),
        (lambda: counts.wald_test("x", "2 * x = 1"), "follow from"),
        (lambda: counts.lr_test(counts), "not nested"),
        (
            lambda: counts.lr_test(counts.model.replace(data=counts.model.data[1:]).fit("ml")),
            "same",
        ),
    ):
        with pytest.raises(ps.InputError, match=message):
            call()


def test_hausman_finds_a_wrong_copula():
    """A cluster effect that follows the covariate moves the two estimates apart."""
    model = small.simulated("gaussian", "exchangeable", 200)[0]
    shifted = model.data.y + 1.5 * model.data.groupby("g").x.transform("mean")
    test = model.replace(data=model.data.assign(y=shifted)).fit("ml").hausman_test(39, seed=1)
    assert test.p_value == 1 / 40 and test.statistic > 30


@pytest.mark.slow
@pytest.mark.parametrize(("family", "censor"), [("poisson", False), ("weibull", True)])
def test_hausman_has_its_level(family, censor):
    model, truth = small.simulated(family, "exchangeable", 80, censor=censor)
    fits = (model.replace(data=model.simulate(truth, seed)).fit("ml", seed=1) for seed in range(40))
    p = np.array([fit.hausman_test(19, seed).p_value for seed, fit in enumerate(fits)])
    assert abs(p.mean() - 0.525) < 3 * 0.29 / np.sqrt(40)
    assert np.sum(p <= 0.1) <= stats.binom.ppf(0.999, 40, 0.1)


def test_residuals_of_a_continuous_response():
    model, truth = small.simulated("gamma", "arma")
    fit, order = small.fixed_at(model, truth), np.argsort(model.data.t.to_numpy())
    z = special.ndtri(small.intervals(model, truth)[0])
    assert fit.residuals("marginal").to_numpy() == pytest.approx(z)
    root = np.linalg.cholesky(small.matrix(model, truth)[order][:, order])
    assert fit.residuals().to_numpy()[order] == pytest.approx(np.linalg.solve(root, z[order]))


@pytest.mark.parametrize(("family", "censor"), [("poisson", False), ("weibull", True)])
def test_residuals_of_intervals(family, censor):
    model, truth = small.simulated(family, "ar1", 1000, censor=censor)
    fit, order = small.fixed_at(model, truth), np.argsort(model.data.t.to_numpy())
    low, high, _ = small.intervals(model, truth)
    assert fit.residuals("marginal", randomise=False).to_numpy() == pytest.approx(
        special.ndtri((low + high) / 2), abs=1e-8
    )
    conditional, marginal = (
        fit.residuals(x).to_numpy()[order] for x in ("conditional", "marginal")
    )
    assert stats.kstest(conditional, "norm").pvalue > 0.001
    assert abs(np.corrcoef(conditional[1:], conditional[:-1])[0, 1]) < 3.5 / np.sqrt(1000)
    assert np.corrcoef(marginal[1:], marginal[:-1])[0, 1] > 0.3


@pytest.mark.parametrize(
    "kind", ["independent", "exchangeable", "cluster_ar1", "ar3", "exponential"]
)
def test_figures(kind):

    fit = small.simulated("poisson", kind, 60)[0].fit("ml", seed=1)
    assert len(fit.plot().axes) == 4
    points = fit.plot("quantiles", residuals="marginal", randomise=False).axes[0].lines[-1]
    assert points.get_ydata() == pytest.approx(np.sort(fit.residuals("marginal", randomise=False)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
@pytest.mark.parametrize(
    ("family", "kind", "censor"), [("binomial", "cluster_ar1", False), ("weibull", "ar1", True)]
)
def test_standard_errors_are_the_spread_of_the_estimates(family, kind, censor):
    model, truth = small.simulated(family, kind, 300, censor=censor)
    fits = (
        model.replace(data=model.simulate(truth, seed)).fit("ml", seed=1, mc_error=0.1)
        for seed in range(1, 101)
    )
    estimates, errors = np.array([fit.summary()[["estimate", "se"]] for fit in fits]).T
    misses = estimates.T - list(truth.values())
    assert np.abs(misses.mean(axis=0) / misses.std(axis=0)).max() < 4 / np.sqrt(100)
    assert np.abs(errors.mean(axis=1) / misses.std(axis=0) - 1).max() < 3.5 / np.sqrt(200)

"""Predictive checks: their statistics, the faults that they find, and their false alarms."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from statsmodels.tsa.stattools import acf

import pyspatial as ps
from pyspatial.assessment import statistics
from pyspatial.assessment.places import Places
from pyspatial.assessment.predictive import suited_plots
from pyspatial.assessment.replicates import replicates
from tests.assessment.cases import CLASSES, design, fitted, lattice, quietly, simulated


def arguments(data, **where):
    """What the statistics take, with the response as the residual."""
    places = Places(ps.STAR("y ~ 1", data)._bound, **where)
    return data.y.to_numpy(), places, np.ones(len(data), bool)


def plain_fit(data, formula="y ~ 1", **options):
    return ps.STAR(formula, data, **options).fit("laplace", seed=1, draws=500)


def misfits(fit, **where):
    return set(fit.predictive_checks(**where).query("misfit").index)


def test_autocorrelation_matches_statsmodels_in_any_order():
    data = simulated("DLM").data
    shuffled = data.sample(frac=1, random_state=1)
    lags, found = statistics.autocorrelation(*arguments(shuffled, time="t"))
    np.testing.assert_allclose(found, acf(data.y, adjusted=True, nlags=lags[-1])[1:])


def test_autocorrelation_of_a_panel_with_gaps_is_within_areas():
    model = simulated("SpaceTimeDLM")
    data = model.data.sample(frac=0.8, random_state=1)
    where = {"time": "t", "area": "area", "graph": model.graph}
    wide = data.pivot(index="t", columns="area", values="y") - data.y.mean()
    for lag, found in zip(*statistics.autocorrelation(*arguments(data, **where)), strict=True):
        assert found == pytest.approx(np.nanmean(wide * wide.shift(lag)) / data.y.var(ddof=0))


def test_moran_matches_the_permutation_test():
    graph, data = lattice(7)[0], simulated("STAR").data.sample(frac=0.7, random_state=1)
    found = statistics.moran(*arguments(data, area="area", graph=graph))
    assert found == pytest.approx(ps.moran(data.y, graph, data.area).statistic)


def test_moran_of_a_panel_is_within_times():
    graph, areas = lattice(4)
    panel = pd.concat(areas.assign(t=t, y=sign * (areas.u - 1.5)) for t, sign in [(0, 1), (1, -1)])
    found = statistics.moran(*arguments(panel, time="t", area="area", graph=graph))
    assert found == pytest.approx(ps.moran(areas.u, graph, areas.area).statistic)


def test_variogram_is_half_the_mean_squared_difference():
    data = simulated("STAR").data
    at, found = statistics.variogram(*arguments(data, coords=("u", "v")))
    apart, squares = pdist(data[["u", "v"]]), pdist(data[["y"]]) ** 2
    np.testing.assert_allclose(at[:2], [1, 2**0.5])
    for distance, value in zip(at[:2], found, strict=False):
        slow = squares[np.isclose(apart, distance)].mean() / 2
        assert value == pytest.approx(slow / data.y.var(ddof=0))


def test_the_rootogram_counts_every_row():
    responses = replicates(fitted("STAR")._fitted).responses
    starts, counts = statistics.frequencies(responses)
    assert (counts.sum(axis=-1) == 49).all()
    assert counts[0, 0, :-1].tolist() == [np.sum(responses[0, 0] == k) for k in starts[:-1]]
    starts, counts = statistics.frequencies(responses * 1000 + 5000)
    assert len(starts) <= 40 and starts[0] == 5000 and (counts.sum(axis=-1) == 49).all()


def test_dependence_is_found_until_it_is_modelled():
    data = simulated("CopulaRegression").data
    assert "autocorrelation" in misfits(plain_fit(data, "y ~ x", family="gamma"), time="t")
    assert "autocorrelation" not in misfits(fitted("CopulaRegression"), time="t")
    graph, areas = lattice(10)
    data = areas.assign(y=np.sin(areas.u / 2) + np.random.default_rng(1).normal(0, 0.5, 100))
    where = {"coords": ("u", "v"), "area": "area", "graph": graph}
    assert misfits(plain_fit(data), **where) == {"semivariance", "moran"}
    assert misfits(plain_fit(data, terms=[ps.RW2("u")]), **where) == set()


def test_a_wrong_family_is_found():
    rng = np.random.default_rng(1)
    counts = pd.DataFrame({"y": rng.negative_binomial(1, 0.25, 400)})
    wrong, right = (plain_fit(counts, family=x) for x in ("poisson", "negative_binomial"))
    assert {"variance", "zeros"} <= misfits(wrong) and misfits(right) == set()
    (_, bent), (_, flat) = (
        statistics.pit_histogram(replicates(x._fitted).residuals, rng) for x in (wrong, right)
    )
    assert bent[0].mean(axis=0)[[0, -1]].min() > 1.5
    np.testing.assert_allclose(flat[0].mean(axis=0), 1, atol=0.45)  # three binomial sds
    np.testing.assert_allclose(flat[1].mean(axis=0), 1, atol=0.02)
    assert "skewness" in misfits(plain_fit(counts))
    assert "largest" in misfits(plain_fit(pd.DataFrame({"y": [*rng.normal(size=99), 8]})))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_few_draws_of_many_rows_raise_no_alarm(family):
    """Errors of order 1 / draws would stand out against so many rows."""
    rng = np.random.default_rng(1)
    y = rng.normal(size=8000) if family == "gaussian" else rng.poisson(2, 8000)
    fit = ps.STAR("y ~ 1", pd.DataFrame({"y": y}), family=family).fit("laplace", seed=1, draws=30)
    variances = np.mean(replicates(fit._fitted).residuals ** 2, axis=(1, 2))
    assert variances[0] == pytest.approx(variances[1], abs=0.04)
    density = statistics.pit_histogram(replicates(fit._fitted).residuals, rng)[1]
    np.testing.assert_allclose(density[0].mean(axis=0), 1, atol=0.15)


def test_copula_residuals_follow_a_dispersion_formula_and_censoring():
    model = design("CopulaRegression")[0].replace(family="weibull", dispersion="~ x")
    truth = {"Intercept": 0, "x": 0.5, "dispersion:Intercept": 1, "dispersion:x": 0.4, "ar1": 0.5}
    data = model.simulate(truth, seed=1)
    data = data.assign(y=data.y.clip(upper=1.5).where(data.t != 7), seen=(data.y < 1.5) * 1)
    fit = quietly(model.replace(data=data, event="seen").fit, "laplace", seed=1, draws=200)
    assert np.isfinite(replicates(fit._fitted).residuals).all() and misfits(fit) == set()


def test_rare_events_empty_trials_and_missing_responses():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"n": rng.integers(0, 2, 1500), "y": 0.0})
    data.loc[:2, ["n", "y"]], data.loc[3, "y"] = 1, np.nan
    fit = plain_fit(data, family="binomial", trials="n")
    assert np.isfinite(replicates(fit._fitted).residuals).all() and misfits(fit) == set()
    assert fit.predictive_checks().loc["zeros", "observed"] == 1496


@pytest.mark.parametrize(
    ("name", "kinds"),
    {
        "DLM": ["pit", "autocorrelation"],
        "SpaceTimeDLM": ["pit", "autocorrelation", "moran"],
        "STAR": ["rootogram", "zeros", "pit", "moran"],
        "CopulaRegression": ["pit", "autocorrelation"],
        "GLG": ["pit", "variogram"],
        "SkewSGLMM": ["rootogram", "pit", "variogram"],
    }.items(),
)
def test_every_class_has_the_checks_that_suit_it(name, kinds):
    fit = fitted(name)
    assert suited_plots(fit._fitted) == kinds
    for kind in kinds:
        assert fit.plot(kind).axes[0].has_data()
    # Residuals about the wrong mean would have the wrong size.
    assert fit.predictive_checks().loc["variance", "observed"] == pytest.approx(1, abs=0.3)
    assert len(fit.plot("prior_predictive", draws=5).axes[1].lines[0].get_xdata()) == 5


def test_prior_predictive_draws_follow_the_priors():
    priors = {"Intercept": ps.priors.Normal(10, 2), "sigma": ps.priors.Fixed(0.1)}
    model = ps.STAR("y ~ 1", design("DLM")[0].data, priors=priors)
    (points,) = ps.plot_prior_predictive(model, 400, seed=1).axes[1].lines
    means, sds = points.get_data()
    assert (means.mean(), means.std()) == pytest.approx((10, 2), abs=0.35)
    assert sds.mean() == pytest.approx(0.1, rel=0.03)


def test_bad_input():
    fit, few = fitted("DLM"), plain_fit(simulated("GLG").data[:5])
    for call, message in (
        (lambda: fit.plot("rootogram"), "for counts"),
        (lambda: fit.plot("variogram"), "coords="),
        (lambda: fit.plot("moran"), "area=, graph="),
        (lambda: fit.plot("moran", area="t", graph="queen"), "must be a Graph"),
        (lambda: fit.predictive_checks(time="tt"), "Did you mean 't'"),
        (lambda: fit.predictive_checks(coords="t"), "two columns"),
        (lambda: few.predictive_checks(coords=("u", "v")), "too few sites"),
        (fit.model.fit("ml").predictive_checks, "needs a posterior"),
        (lambda: ps.plot_prior_predictive(fit), "such as fit.model"),
    ):
        with pytest.raises(ps.InputError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSES)
def test_true_models_seldom_misfit(name):
    """A statistic should raise a false alarm at most 2% of the time."""
    count = 20 if name in ("GLG", "SkewSGLMM") else 50
    fits = (quietly(simulated(name, i).fit, "laplace", seed=i, draws=400) for i in range(count))
    table = pd.concat(fit.predictive_checks() for fit in fits)
    print(name, table["misfit"].sum(), "of", len(table), table.groupby(level=0)["p"].mean().values)
    assert table["misfit"].mean() < 0.02 + 3 * (0.02 / len(table)) ** 0.5
    np.testing.assert_allclose(table.groupby(level=0)["p"].mean(), 0.5, atol=3 * 0.29 / count**0.5)

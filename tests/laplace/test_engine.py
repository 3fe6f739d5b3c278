"""The whole engine against exact posteriors from quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pyspatial as ps
from pyspatial.inference.laplace.approximation import at_mode, with_evidence
from pyspatial.priors import Fixed
from tests.dense import RandomIntercepts, gaussian_posterior
from tests.reference_models import nile
from tests.simulated import random_intercepts, small_model

GRID = np.linspace(-1.5, 3.5, 41), np.linspace(0.02, 3.2, 54)


@pytest.fixture(scope="module")
def counts():
    model = random_intercepts(12, 3, sd=0.8, family="poisson", intercept=1.0)
    return model, RandomIntercepts(model, *GRID)


@pytest.mark.parametrize(
    ("strategy", "integration", "limit"),
    [
        ("corrected", "auto", 0.03),
        ("corrected", "grid", 0.03),
        ("corrected", "ccd", 0.15),
        ("simplified", "auto", 0.05),
        ("full", "auto", 0.05),
    ],
)
def test_moments_and_marginal_likelihood_match_quadrature(counts, strategy, integration, limit):
    model, exact = counts
    fit = model.fit("laplace", seed=1, strategy=strategy, integration=integration)
    assert exact.errors(fit).max() < limit
    assert fit.criteria()["log_marginal_likelihood"] == pytest.approx(
        exact.log_evidence, abs=2 * limit
    )


def test_the_plain_normal_strategy_is_biased_and_says_so(counts):
    model, exact = counts
    with pytest.warns(ps.FitWarning, match='from their modes. Use strategy="corrected"'):
        fit = model.fit("laplace", seed=1, strategy="gaussian")
    assert exact.errors(fit)[0] > 0.15
    assert fit.divergence().max() > 0.02


def test_integration_at_the_mode_ignores_the_parameters_uncertainty(counts):
    with pytest.warns(ps.FitWarning, match='integration="mode" is too rough'):
        fit = counts[0].fit("laplace", seed=1, integration="mode")
    assert fit.summary().loc["Intercept", "sd"] < 0.97 * counts[1].moments("Intercept")[1]


def test_draws_and_densities_carry_the_summaries(counts):
    fit = counts[0].fit("laplace", seed=1, draws=40_000)
    draws, table = fit.idata.posterior["iid_group"].to_numpy()[0], fit.effect("iid_group")
    assert draws.mean(0) == pytest.approx(table["mean"].to_numpy())
    assert draws.std(0) == pytest.approx(table["sd"].to_numpy(), rel=0.02)
    assert (draws < table["q2.5"].to_numpy()).mean(0) == pytest.approx(0.025, abs=0.004)
    for name, label in (("iid_group", 3), ("Intercept", None), ("iid_group_sd", None)):
        density = fit.marginal(name, label)
        row = table.loc[label] if label else fit.summary().loc[name]
        assert np.trapezoid(density, density.index) == pytest.approx(1, abs=2e-3)
        assert np.trapezoid(density * density.index, density.index) == pytest.approx(
            row["mean"], abs=0.02 * row["sd"]
        )


def without(model, rows):
    data = model.data.assign(y=model.data["y"].mask(model.data.index.isin(rows)))
    return model.replace(data=data, priors=model.priors)


def test_cpo_and_pit_match_exact_refits(counts):
    model, y = counts[0], counts[0].data["y"]
    table = model.fit("laplace", seed=1).cpo()
    for row in (y.idxmax(), y.idxmin(), 4, 20):
        exact = RandomIntercepts(without(model, [row]), *GRID)
        assert table.loc[row, "log_cpo"] == pytest.approx(
            np.log(exact.predictive(row // 3, y[row])), abs=0.08
        )
        assert table.loc[row, "pit"] == pytest.approx(
            exact.predictive(row // 3, y[row], "cdf"), abs=0.015
        )


def test_group_cross_validation_matches_exact_refits(counts):
    model, y = counts[0], counts[0].data["y"]
    table = model.fit("laplace", seed=1).leave_group_out("group")
    for group in (y.idxmax() // 3, 0, 7):
        rows = 3 * group + np.arange(3)
        exact = RandomIntercepts(without(model, rows), *GRID)
        expected = np.log([exact.predictive(group, y[row]) for row in rows])
        assert table["log_density"][rows].to_numpy() == pytest.approx(expected, abs=0.08)


def test_the_cpo_of_an_outlier_is_flagged_and_repaired():
    model = small_model("iid", priors={"iid_group_sd": Fixed(0.1)})
    model = model.replace(
        data=model.data.assign(y=model.data["y"].mask(model.data.index == 5, 2.5))
    )
    fit = model.fit("laplace", seed=1)
    raw, repaired = fit.cpo(refits=0), fit.cpo()
    assert (
        raw.index[raw["flagged"]].tolist() == repaired.index[repaired["repaired"]].tolist() == [5]
    )
    sigmas = np.linspace(0.08, 0.6, 80)

    def log_evidence(model):
        logs = [gaussian_posterior(model, {"sigma": x, "iid_group_sd": 0.1})[0] for x in sigmas]
        return special.logsumexp(logs + model.priors["sigma"].log_density(sigmas))

    exact = log_evidence(model) - log_evidence(without(model, [5]))
    assert abs(raw.loc[5, "log_cpo"] - exact) > 1
    assert repaired.loc[5, "log_cpo"] == pytest.approx(exact, abs=0.1)
    assert fit.criteria()["elpd_loo"] == pytest.approx(repaired["log_cpo"].sum())


def test_a_gaussian_marginal_likelihood_and_bayes_factor_match_quadrature():
    model = nile()
    data = model.data[::3].assign(year=range(34))
    model, sigmas, sds = model.replace(data=data), np.linspace(5, 300, 30), np.linspace(4, 260, 33)
    static = model.replace(priors={"level_sd": Fixed(0)})

    def log_joint(sigma, sd):
        prior = model.priors["sigma"].log_density(sigma)
        return gaussian_posterior(model, {"sigma": sigma, "level_sd": sd})[0] + prior

    moving = [
        log_joint(a, b) + model.priors["level_sd"].log_density(b) for a in sigmas for b in sds
    ]
    exact = special.logsumexp(moving) + np.log(np.diff(sigmas)[0] * np.diff(sds)[0])
    fixed = special.logsumexp([log_joint(a, 0) for a in sigmas]) + np.log(np.diff(sigmas)[0])
    table = ps.compare_models(
        {"moving": model.fit("laplace", seed=1), "static": static.fit("laplace", seed=1)}
    )
    assert table["log_marginal_likelihood"][["moving", "static"]].tolist() == pytest.approx(
        [exact, fixed], abs=0.03
    )
    assert table["log_bayes_factor"].min() == pytest.approx(-abs(exact - fixed), abs=0.05)


def test_criteria_match_those_from_draws(counts):
    fit = counts[0].fit("laplace", seed=1)
    exact = counts[0].fit("hmc", seed=1, draws=2500).criteria()
    names = ["dic", "p_d", "waic", "elpd_loo"]
    assert fit.criteria()[names].tolist() == pytest.approx(exact[names].tolist(), abs=0.7)


def test_poor_starts_and_threads_change_nothing(monkeypatch):
    model = small_model("bym2", "poisson")
    usual = model.fit("laplace", seed=1)
    poor = model.fit("laplace", seed=1, start={"bym2_area_sd": 50, "bym2_area_phi": 1e-4})
    assert np.abs((poor.summary() - usual.summary())["mean"] / usual.summary()["sd"]).max() < 0.03
    monkeypatch.setattr("pyspatial.workers._COSTLY", 0)
    fits = []
    for threads in "13":
        monkeypatch.setenv("PYSPATIAL_THREADS", threads)
        fits.append(model.fit("laplace", seed=1)._fitted.result.draws["bym2_area"])
    np.testing.assert_array_equal(*fits)


def wave(amplitude):
    """A quick wave in noise, which a smooth curve may follow or take for more noise."""
    t = np.arange(200)
    y = amplitude * np.sin(2 * np.pi * t / 16) + np.random.default_rng(1).normal(size=200)
    return ps.STAR(
        "y ~ 1",
        pd.DataFrame({"t": t, "y": y}),
        terms=[ps.RW2("t")],
        priors={"rw2_t_sd": ps.priors.LogNormal(2, 3)},
    )


@pytest.mark.parametrize("amplitude", [1.0, 1.3, 1.5, 2.0])
def test_both_modes_of_a_smooth_curve_get_their_weight(amplitude):
    model, sigmas, sds = wave(amplitude), np.linspace(-0.4, 0.8, 37), np.linspace(-7, 7, 57)
    u = np.stack(np.meshgrid(sigmas, sds), -1).reshape(-1, 2)
    heights = with_evidence(
        at_mode(model._bound.system, model._bound.system.setting(u))
    ).log_evidence
    weights = special.softmax(heights + model._bound.parameters.log_prior(u))
    mean = weights @ np.exp(u[:, 0])
    sd = np.sqrt(weights @ np.exp(2 * u[:, 0]) - mean**2)
    fit = model.fit("laplace", seed=1, draws=10)
    assert fit.check().ok
    assert fit.summary().loc["sigma", ["mean", "sd"]].tolist() == pytest.approx(
        [mean, sd], abs=0.08 * sd
    )


def test_summaries_do_not_hang_on_the_number_of_draws(counts):
    few, many = (counts[0].fit("laplace", seed=1, draws=x).effect("iid_group") for x in (10, 4000))
    assert (few - many).abs().div(many["sd"], axis=0).max(axis=None) < 0.03

"""Power-scaling against exact answers, refits and ArviZ; refits under named priors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspatial as ps
from pyspatial.assessment import power_scaling
from pyspatial.priors import PC, Exponential, Fixed, Normal, Uniform
from tests.assessment.cases import CLASSES, fitted, quietly, simulated

Y = np.random.default_rng(1).normal(size=10)


def normal_mean(prior, unit=1.0):
    priors = {"Intercept": prior, "sigma": Fixed(unit)}
    return ps.STAR("y ~ 1", pd.DataFrame({"y": Y * unit}), priors=priors)


def exact(mean, sd):
    precision = len(Y) + sd**-2
    return (Y.sum() + mean / sd**2) / precision, precision**-0.5


@pytest.mark.parametrize(("mean", "sd", "sensitive"), [(2, 0.7, True), (0, 10, False)])
def test_power_scaling_of_a_normal_mean(mean, sd, sensitive):
    found = normal_mean(Normal(mean, sd)).fit("laplace", seed=1, draws=20_000).sensitivity()
    row, (centre, spread) = found.table.loc["Intercept"], exact(mean, sd)
    share = np.log(2) * spread**2 / sd**2
    assert row["shift"] == pytest.approx(share * (mean - centre) / spread, abs=4 * row["mc_error"])
    assert np.log(row["sd_ratio"]) == pytest.approx(-share / 2, abs=4 * row["mc_error"])
    assert found.sensitive == ["Intercept"] * sensitive
    for power in (0.8, 1.25):
        summary = found.summaries.loc[(f"power {power}", "Intercept"), ["mean", "sd"]]
        np.testing.assert_allclose(summary, exact(mean, sd / power**0.5), atol=0.03 * spread)


def test_the_monte_carlo_error_covers_that_between_seeds():
    """Laplace draws are centred on the exact mean, which makes the stated error generous."""
    model = normal_mean(Normal(2, 0.7))
    rows = pd.concat(model.fit("laplace", seed=i, draws=300).sensitivity().table for i in range(40))
    assert 0.3 < rows["shift"].std() / rows["mc_error"].mean() < 1.3


def test_units_do_not_matter():
    first, second = (
        normal_mean(Normal(2 * unit, 0.7 * unit), unit).fit("laplace", seed=1).sensitivity().table
        for unit in (1.0, 1e6)
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-5)


def test_distance_matches_arviz():
    base = pytest.importorskip("arviz_stats.base")
    rng = np.random.default_rng(1)
    for draws in (rng.normal(size=4000), rng.gamma(2, size=4000)):
        log_prior = -0.3 * (draws - 1) ** 2 + rng.normal(size=4000) / 5
        weights = [np.exp((power - 1) * log_prior) for power in (0.99, 1.01)]
        low, high = ((each / each.sum())[None] for each in weights)
        theirs = base.array_stats.power_scale_sense(draws[None], low, high, 0.99, 1.01)
        assert power_scaling.distance(draws, log_prior) == pytest.approx(float(theirs), rel=0.03)


def test_power_scaling_predicts_refits_of_a_latent_model():
    """An exponential density to a power is the one with its rate times that power."""

    def fit(power):
        priors = {"besag_area_sd": Exponential(8 * power), "coefficients": Normal(0, power**-0.5)}
        return simulated("STAR").replace(priors=priors).fit("laplace", seed=1, draws=8000)

    low, middle, high = (fit(2**x) for x in (-0.25, 0, 0.25))
    table = middle.sensitivity().table
    shifts = 2 * (high.summary() - low.summary())["mean"] / middle.summary()["sd"]
    np.testing.assert_allclose(table["shift"][shifts.index], shifts, atol=0.05)
    a, b, c = (each.effect("besag_area") for each in (low, middle, high))
    worst = (2 * (c - a)["mean"] / b["sd"]).abs().max()
    assert abs(table.loc["besag_area", "shift"]) == pytest.approx(worst, abs=0.06)
    assert table.loc["besag_area_sd", ["prior", "sensitive"]].tolist() == ["besag_area_sd", True]


def test_log_priors_of_centred_and_coupled_parameters():
    fit = fitted("GLG")
    logs, skipped = power_scaling.log_priors(fit._fitted)
    draws, priors = fit.model._bound.scalars(fit._fitted.result.draws), fit.model.priors
    centre = draws["Intercept"] + draws["x"] * fit.model.data["x"].mean()
    expected = {
        "Intercept": stats.norm.logpdf(centre, priors["Intercept"].mean, priors["Intercept"].sd),
        "range": -priors["range"].rate * draws["range"] * np.sqrt(2 * draws["smoothness"]),
    }
    for name, values in expected.items():
        assert np.ptp(logs[name] - values) < 1e-8
    assert skipped == []


@pytest.mark.parametrize("name", CLASSES)
def test_every_class_accounts_for_every_prior(name):
    fit = fitted(name)
    found, (logs, skipped) = fit.sensitivity(), power_scaling.log_priors(fit._fitted)
    free = {x for x, prior in fit.model.priors.items() if not isinstance(prior, Fixed)}
    assert {*logs, *skipped} == free
    assert all(repr(x) in repr(found) for x in skipped)
    assert list(found.table.index) == [*fit.summary().index, *fit._fitted.effect_names]
    assert np.isfinite(found.table.select_dtypes(float)).all(axis=None)


def test_refits_are_the_exact_posteriors():
    fit = normal_mean(Normal(0, 10)).fit("laplace", seed=1, draws=3000, strategy="gaussian")
    found = fit.sensitivity(
        {"wider": {"Intercept": Normal(0, 100)}, "<b>$": {"coefficients": Normal(2, 0.3)}}
    )
    assert found.table["sensitive"].to_dict() == {
        ("wider", "Intercept"): False,
        ("<b>$", "Intercept"): True,
    }
    summary = found.summaries.loc[("<b>$", "Intercept"), ["mean", "sd"]]
    np.testing.assert_allclose(summary, exact(2, 0.3), rtol=1e-4)
    other = found.fits["wider"]
    assert other.model.priors["sigma"] == Fixed(1)
    assert (other._fitted.result.samples, other._fitted.result.attrs["strategy"]) == (
        3000,
        "gaussian",
    )
    assert "<b>" not in found._repr_html_()
    found.plot().canvas.draw()


def test_hmc_refits_keep_the_settings_and_report_failures():
    fit = quietly(simulated("DLM").fit, "hmc", seed=1, chains=2, draws=60, warmup=60)
    assert "fails its own check" in repr(fit.sensitivity())
    with pytest.warns(ps.FitWarning, match="priors 'tight' fail their check"):
        found = fit.sensitivity({"tight": {"level_sd": PC(0.01, 0.01)}})
    assert found.fits["tight"]._fitted.result.shape == (2, 60)
    assert "level_sd" in found.sensitive


def test_bad_input():
    fit = fitted("DLM")
    flat = {"Intercept": Fixed(0), "sigma": Uniform(0, 5)}
    unscalable = normal_mean(Fixed(0)).replace(priors=flat).fit("laplace", seed=1)
    for call, message in (
        (lambda: fit.sensitivity({"sigma": PC(1, 0.1)}), "Give each set of priors a name"),
        (lambda: fit.sensitivity({}), "Give each set of priors a name"),
        (lambda: fit.sensitivity({"a": {"sigm": PC(1, 0.1)}}), "'a'.*Did you mean 'sigma'"),
        (lambda: fit.sensitivity(draws=10), "refits nothing"),
        (fit.model.fit("ml").sensitivity, "needs a posterior"),
        (unscalable.sensitivity, "no prior that a power would change"),
    ):
        with pytest.raises(ps.InputError, match=message):
            call()

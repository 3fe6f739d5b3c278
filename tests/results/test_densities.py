"""Smooth densities, and the figure of posteriors with their intervals and priors."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pyspatial as ps
from pyspatial.plots.densities import smooth_density
from pyspatial.priors import Fixed, HalfNormal, Normal
from tests.assessment.cases import fitted, quietly, simulated


def modes(density):
    heights = np.pad(density.heights, 1)
    rises = (heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])
    return density.x[rises & (density.heights > 0.01 * heights.max())]


def curves(panel):
    return {line.get_label(): line.get_xydata().T for line in panel.lines}


@pytest.mark.parametrize(
    "law",
    [stats.norm(1e6, 0.01), stats.expon(), stats.halfnorm(), stats.beta(5, 1), stats.gamma(3)],
)
def test_a_density_is_smooth_and_right_up_to_its_bounds(law):
    density = smooth_density(law.rvs(4000, random_state=1), law.support())
    true = law.pdf(density.x)
    assert law.support()[0] <= density.x[0] and density.x[-1] <= law.support()[1]
    np.testing.assert_allclose(density.heights, true, atol=0.1 * true.max())
    assert len(modes(density)) == 1


@pytest.mark.parametrize(("share", "apart"), [(0.5, 3.5), (0.05, 6), (0.02, 40), (0.5, 200)])
def test_a_second_mode_is_kept_with_its_mass(share, apart):
    draws = np.random.default_rng(1).normal(size=2000) + apart * (np.arange(2000) < 2000 * share)
    density = smooth_density(draws)
    np.testing.assert_allclose(modes(density), [0, apart], atol=1)
    beyond = density.heights * (density.x > apart / 2)
    assert integrate.trapezoid(beyond, density.x) == pytest.approx(share, rel=0.15)


def test_a_long_tail_is_drawn_by_its_logarithm():
    law = stats.lognorm(2)
    density = smooth_density(law.rvs(4000, random_state=1), (0, np.inf))
    at = law.ppf([0.1, 0.5, 0.9])
    assert density.is_logarithmic
    np.testing.assert_allclose(density.per_unit(at), law.pdf(at), rtol=0.1)


def test_resampled_draws_give_no_spikes():
    rng = np.random.default_rng(1)
    assert len(modes(smooth_density(rng.choice(rng.normal(size=60), 4000)))) == 1


def test_draws_that_do_not_vary_give_a_point():
    assert smooth_density(np.full(50, 3.0)).x.tolist() == [3.0]
    mostly_zero = smooth_density(np.append(np.zeros(900), np.linspace(0, 1, 100)), (0, np.inf))
    assert np.isfinite(mostly_zero.heights).all() and mostly_zero.heights.argmax() == 0


def test_a_posterior_has_its_interval_and_its_prior():
    y = np.array([1.0, 2.5, 0.5, 2.0])
    priors = {"Intercept": Normal(0, 2), "sigma": Fixed(1)}
    fit = ps.STAR("y ~ 1", pd.DataFrame({"y": y}), priors=priors).fit("laplace", seed=1)
    figure = fit.plot("posterior")
    (panel,), exact = figure.axes, stats.norm(y.sum() / 4.25, 4.25**-0.5)
    x, heights = curves(panel)["posterior"]
    np.testing.assert_allclose(heights, exact.pdf(x), atol=0.05)
    np.testing.assert_allclose(curves(panel)["prior"][1], stats.norm(0, 2).pdf(x))
    shaded = panel.collections[0].get_paths()[0].vertices[:, 0]
    np.testing.assert_allclose([shaded.min(), shaded.max()], exact.interval(0.95), atol=0.02)
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert texts == ["posterior", "95% interval", "median", "prior"]


def test_priors_are_marginal_and_of_the_reported_quantity():
    data = pd.DataFrame({"x": [9.0, 10, 11, 10], "y": [1.0, 2.5, 0.5, 2.0]})
    priors = {
        "Intercept": ps.priors.CentredNormal(1, 2),
        "x": Normal(0.5, 1),
        "sigma": HalfNormal(1),
    }
    fit = quietly(ps.STAR("y ~ x", data, priors=priors).fit, "laplace", seed=1)
    intercept, _, sigma = (curves(x)["prior"] for x in fit.plot("posterior").axes)
    np.testing.assert_allclose(intercept[1], stats.norm(1 - 5, np.hypot(2, 10)).pdf(intercept[0]))
    np.testing.assert_allclose(sigma[1], stats.halfnorm.pdf(sigma[0]))


@pytest.mark.slow
def test_a_prior_stated_for_a_product_is_drawn_for_the_range_itself():
    fit = fitted("GLG")
    (panel,) = fit.plot("posterior", names="range").axes
    drawn = curves(panel)["prior"]
    x, heights = drawn[:, 1:]  # the first is next to zero, below every draw of the prior
    priors = fit.model.priors
    smoothness = priors["smoothness"].quantile(np.linspace(0.0005, 0.9995, 1000))
    rates = priors["range"].rate * np.sqrt(2 * smoothness)
    true = np.mean(rates * np.exp(-np.outer(x, rates)), axis=1)
    true *= x if panel.get_xscale() == "log" else 1
    np.testing.assert_allclose(heights, true, atol=0.1 * true.max())


@pytest.mark.slow
def test_the_prior_of_an_ar2_is_that_of_the_stationary_triangle():
    model = simulated("CopulaRegression").replace(correlation=ps.ARMA(2, 0, time="t"))
    fit = quietly(model.fit, "laplace", seed=1, draws=400)
    x, heights = curves(fit.plot("posterior", names="ar1").axes[0])["prior"]
    np.testing.assert_allclose(heights, (2 - np.abs(x)) / 4, atol=0.07)

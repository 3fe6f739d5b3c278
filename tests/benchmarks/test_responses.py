"""The references for zeros, censoring and the like, against scipy and plain sums."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from scripts.benchmarks.promise import exact, grid, load, scoring
from scripts.benchmarks.promise.exact.responses import Rows, log_density, triangle_rule

ETA, MEAN, SHARE = 0.4, np.exp(0.4), special.expit(0.4)
OWN = {"sigma": 0.7, "df": 3.0, "shape": 1.6, "dispersion": 0.5, "precision": 4.0}
LAWS = {
    "gaussian": stats.norm(ETA, 0.7),
    "lognormal": stats.lognorm(0.7, scale=MEAN),
    "weibull": stats.weibull_min(1.6, scale=MEAN),
    "poisson": stats.poisson(MEAN),
    "student_t": stats.t(3, ETA, 0.7),
    "volatility": stats.norm(0, MEAN**0.5),
    "gamma": stats.gamma(1.6, scale=MEAN / 1.6),
    "negative_binomial": stats.nbinom(2, 2 / (2 + MEAN)),
    "beta_binomial": stats.betabinom(9, 4 * SHARE, 4 * (1 - SHARE)),
}


@pytest.mark.parametrize("family", LAWS)
def test_densities_match_scipy(family):
    y, law = np.array([1.0, 2.0, 7.0]), LAWS[family]
    known = law.logpdf(y) if hasattr(law, "pdf") else law.logpmf(y)
    np.testing.assert_allclose(log_density(family, y, 9, ETA, OWN), known)


@pytest.mark.parametrize("family", list(LAWS)[:4])
@pytest.mark.parametrize(("low", "high"), [(np.nan, 2), (1, 3), (2, np.nan)])
def test_intervals_match_scipy(family, low, high):
    rows = Rows(family, pd.DataFrame({"y": [np.nan], "low": low, "high": high}))
    ends = np.nan_to_num([low - (family == "poisson"), high], nan=np.array([-np.inf, np.inf]))
    known = np.log(np.diff(LAWS[family].cdf(ends)))
    np.testing.assert_allclose(rows.log_density(np.array([ETA]), OWN), known)


@pytest.mark.parametrize("dispersion", [0.01, 2.0])
def test_a_tweedie_density_has_its_mass_mean_and_variance(dispersion):
    y, own = np.linspace(0, 10, 4001) ** 2, {"dispersion": dispersion, "power": 1.4}
    zero, *density = np.exp(log_density("tweedie", y, 1, ETA, own))
    moments = [integrate.simpson(density * y[1:] ** k, x=y[1:]) for k in range(3)]
    known = [1 - zero, MEAN, MEAN**2 + dispersion * MEAN**1.4]
    np.testing.assert_allclose(moments, known, rtol=1e-4)


def test_the_rule_integrates_over_a_triangle():
    places, weights = triangle_rule(np.array([[[0.0, 0], [2, 0], [0, 1]]]))
    assert weights @ np.exp(places[:, 0]) == pytest.approx((np.exp(2) - 3) / 2, rel=1e-5)


def test_quadrature_finds_both_modes_of_a_group_that_disagrees():
    data = pd.DataFrame({"y": [0.0, 0.3, -4, 5, 1, 9], "a": [0, 0, 1, 1, 2, 2]})
    pair = grid.responses.Pair("", "student_t", data)
    target = exact.target_of(pair, pair.model().priors)
    u = np.array([[0.0, -2, -1.5, 0.5]])
    at = SimpleNamespace(**{name: x[0] for name, x in target.space.values(u).items()})
    height, means, _ = target.evaluate(u)
    effects = np.linspace(-60, 60, 60_001)
    rows = stats.t.pdf(data.y.to_numpy()[:, None], at.df, means[0, 0] + effects, at.sigma)
    joint = rows[::2] * rows[1::2] * stats.norm.pdf(effects, 0, at.iid_a_sd)
    assert height[0] == pytest.approx(np.log(np.trapezoid(joint, effects)).sum(), abs=0.01)
    np.testing.assert_allclose(means[0, 1:4], joint @ effects / joint.sum(axis=1), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "salamanders-zero_inflated_poisson-shared.salamanders",
        "shared_trawls-hurdle_gamma-shared.pcod",
        "trawls-tweedie-shared.pcod",
        "wine-ordinal-shared.wine",
        "rats-lognormal-shared.rats",
        "with_amount-gaussian-Ecdat.Cigarette",
    ],
)
def test_the_reference_and_the_library_mean_the_same_model(name, tmp_path):
    assert scoring.score(grid.pair_of(name), *load(name, tmp_path), "laplace")["excess"] < 1

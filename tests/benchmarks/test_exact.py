"""The trust benchmark's references, each against a second way to the same number."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyspatial as ps
from pyspatial import priors
from scripts.benchmarks.promise import exact
from scripts.benchmarks.promise.exact.families import Likelihood
from scripts.benchmarks.promise.exact.grouped import TOLERANCE
from scripts.benchmarks.promise.exact.priors import Space
from scripts.benchmarks.promise.grid import Pair


def test_references_import_nothing_from_the_library():
    sources = [path.read_text() for path in Path(exact.__file__).parent.glob("*.py")]
    imported = {x for text in sources for x in re.findall(r"(?m)^\s*from (\S+) import", text)}
    imported |= {x for text in sources for x in re.findall(r"(?m)^\s*import (\S+)", text)}
    own = {x for x in imported if x.startswith(("pyspatial", "scripts", "tests"))}
    assert own
    assert all(x.startswith(exact.__name__) for x in own)


@pytest.mark.parametrize(
    "prior",
    [
        priors.PC(2, 0.05),
        priors.Exponential(3),
        priors.LogNormal(1, 2),
        priors.Uniform(-0.3, 1),
        priors.PCCorrelation(0.9, 0.3),
        priors.Tapered(0.3, 400),
        priors.Tapered(0.3, 1),
        priors.PCRange(3, 0.05),
    ],
    ids=str,
)
def test_priors_have_the_library_s_distributions(prior):
    u = np.linspace(-2.5, 2.5, 21)
    values = Space({"x": prior}).values(u[:, None])["x"]
    np.testing.assert_allclose(prior.cdf(values), special.ndtr(u), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "y", "distribution"),
    [
        ("gaussian", 0.7, lambda eta, own: stats.norm(eta, own)),
        ("poisson", 3, lambda eta, own: stats.poisson(np.exp(eta))),
        ("binomial", 1, lambda eta, own: stats.bernoulli(special.expit(eta))),
        (
            "negative_binomial",
            3,
            lambda eta, own: stats.nbinom(1 / own, 1 / (1 + own * np.exp(eta))),
        ),
        (
            "beta",
            0.3,
            lambda eta, own: stats.beta(own * special.expit(eta), own * special.expit(-eta)),
        ),
        ("gamma", 2.5, lambda eta, own: stats.gamma(own, scale=np.exp(eta) / own)),
        ("weibull", 2.5, lambda eta, own: stats.weibull_min(own, scale=np.exp(eta))),
    ],
)
def test_likelihoods_are_scipy_s(family, y, distribution):
    likelihood = Likelihood(family, pd.DataFrame({"y": [y]}))
    eta, own = np.linspace(-2, 2, 5), np.linspace(0.5, 3, 5)
    value, slope = likelihood.kernel(eta, own)
    known = distribution(eta, own)
    expected = known.logpmf(y) if isinstance(y, int) else known.logpdf(y)
    assert np.ptp(value + likelihood.constant(own) - expected) < 1e-10
    np.testing.assert_allclose((likelihood.kernel(eta + 1e-7, own)[0] - value) / 1e-7, slope, 1e-4)
    if not isinstance(y, int):
        np.testing.assert_allclose(likelihood.tails(eta, own), [known.cdf(y), known.sf(y)], 1e-8)


def test_a_distant_mode_gets_its_mass():
    centres, widths, masses = np.array([[-0.5, 0.5], [3.0, -2.0]]), [0.5, 0.2], [0.7, 0.3]
    space = Space(dict.fromkeys("ab", priors.LogNormal(0, 1)))

    def smooth(u):
        each = [stats.norm(*x).logpdf(u).sum(axis=1) for x in zip(centres, widths, strict=True)]
        return special.logsumexp(each, b=np.c_[masses], axis=0) - space.log_prior(u)

    target = SimpleNamespace(space=space, labels=[], smooth=smooth, method="", aim=0.02, budget=2e4)
    target.evaluate = lambda u, rng: (smooth(u), u[:, :0], u[:, :0])
    found = exact.integrate(target)
    mean = masses @ centres
    sd = np.sqrt(masses @ ((centres - mean) ** 2 + np.c_[widths] ** 2))
    assert found.attrs["modes"] == 2
    np.testing.assert_allclose(found["mean"], mean, atol=0.06 * sd.min())
    np.testing.assert_allclose(found.sd, sd, rtol=0.04)


def test_a_local_level_matches_a_kalman_filter_on_a_grid():
    y = ps.datasets.load("nile").flow.to_numpy(float)[:40]
    data, future = pd.DataFrame({"y": y, "t": range(40)}), pd.DataFrame({"t": [40]})
    pair = Pair("", "DLM", "gaussian", (), [ps.Trend()], data, future)
    given = pair.model().priors
    sigma, step = np.exp(np.meshgrid(np.linspace(-3, 6.5, 300), np.linspace(-3, 6.5, 300)))
    height = given["sigma"].log_density(sigma) + given["level_sd"].log_density(step)
    height += np.log(sigma * step)
    level, variance = given["level_initial"].mean, given["level_initial"].sd ** 2
    for value in y:
        total = variance + sigma**2
        height += stats.norm.logpdf(value, level, np.sqrt(total))
        level = level + variance / total * (value - level)
        variance = variance * sigma**2 / total + step**2
    weights = special.softmax(height)

    found = exact.posterior(pair, given).set_index(["kind", "name", "position"])
    for label, means, variances in [
        (("parameter", "level_sd", 0), np.log(step), 0),
        (("effect", "level", 39), level, variance - step**2),
        (("forecast", "", 0), level, variance + sigma**2),
    ]:
        mean = (weights * means).sum()
        sd = np.sqrt((weights * ((means - mean) ** 2 + variances)).sum())
        assert found.loc[label, "mean"] == pytest.approx(mean, abs=0.04 * sd)
        assert found.loc[label, "sd"] == pytest.approx(sd, rel=0.04)


def test_tempering_and_quadrature_agree_on_small_binary_groups():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": np.repeat(range(10), 3), "x": rng.normal(50, 2, 30)})
    data["y"] = 1.0 * (rng.random(30) < special.expit(rng.normal(0, 3, 10)[data.a]))
    pair = Pair("", "STAR", "binomial", ("x",), [ps.IID("a")], data)
    given = pair.model().priors
    first, second = (
        exact.integrate(kind(pair, given), effort=0.4).set_index(["kind", "name", "position"])
        for kind in (exact.Tempered, exact.Grouped)
    )
    assert set(first.index) == set(second.index)
    assert ((first["mean"] - second["mean"]) / first.sd).abs().max() < 0.07
    assert (first.sd / second.sd - 1).abs().max() < 0.06


@pytest.mark.parametrize("sd", [0.3, 6, 30])
def test_quadrature_matches_a_fine_grid_at_any_sd(sd):
    data = pd.DataFrame({"a": np.repeat(range(3), 3), "y": [1.0, 1, 1, 0, 0, 0, 1, 0, 1]})
    pair = Pair("", "STAR", "binomial", (), [ps.IID("a")], data)
    given = {"Intercept": priors.Normal(0, 1), "iid_a_sd": priors.LogNormal(0, 1)}
    points = np.array([[5, np.log(sd)], [0, 0]])
    z, ones = np.linspace(-9, 9, 4001), np.c_[[3, 0, 2]]
    expected = []
    for intercept, log_sd in points:
        eta = intercept + np.exp(log_sd) * z
        heights = ones * eta + 3 * special.log_expit(-eta) - z**2 / 2
        expected.append(special.logsumexp(heights, axis=1).sum())
    found = exact.Grouped(pair, given).evaluate(points)[0]
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=TOLERANCE)


def test_tempering_and_quadrature_agree_on_random_slopes():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": np.repeat(range(6), 3), "x": rng.normal(1, 1, 18)})
    data["y"] = 1.0 * rng.poisson(np.exp(rng.normal(0, 1, 6)[data.a] * data.x))
    slopes = ps.Varying(["Intercept", "x"], ps.IID("a"), name="own")
    pair = Pair("", "STAR", "poisson", ("x",), [slopes], data)
    given = pair.model().priors
    first, second = (
        exact.integrate(kind(pair, given), effort=0.4).set_index(["kind", "name", "position"])
        for kind in (exact.Tempered, exact.Sloped)
    )
    assert set(first.index) == set(second.index)
    assert ((first["mean"] - second["mean"]) / first.sd).abs().max() < 0.1
    assert (first.sd / second.sd - 1).abs().max() < 0.1


def test_every_correlation_of_an_lkj_matrix_has_the_same_beta_distribution():
    pairs = [f"x_cor_{i}_{j}" for i, j in zip(*np.triu_indices(4, 1), strict=True)]
    u = np.random.default_rng(1).normal(size=(4000, 6))
    for draws in Space(dict.fromkeys(pairs, priors.LKJ(2))).values(u).values():
        assert stats.kstest((1 + draws) / 2, stats.beta(3, 3).cdf).pvalue > 0.001

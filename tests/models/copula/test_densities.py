"""The likelihood in Python and in Stan, each against the slow one of `small`."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyspatial as ps
from pyspatial.components.families.catalogue import FAMILIES, make_family
from pyspatial.inference.stan.embedded import embedded_model
from pyspatial.inference.stan.library import load_program
from pyspatial.models.copula.chart import Chart
from pyspatial.models.copula.hmc import stan_data
from pyspatial.models.copula.margins import normal_scores
from pyspatial.models.copula.ml import log_likelihood
from pyspatial.models.copula.objective import Objective
from tests.models.copula import small

Fixed, Normal, Uniform = ps.priors.Fixed, ps.priors.Normal, ps.priors.Uniform
VARIANTS = [
    *[(family, "ar1", {}) for family in small.EVERY_MARGIN],
    *[(family, kind, {}) for family in ("gamma", "poisson") for kind in small.CORRELATIONS],
    *[(x, "arma", {"censor": True}) for x in ("gaussian", "beta", "gamma", "weibull")],
    ("lognormal", "arma", {"censor": True, "dispersion": "~ x"}),
    ("gamma", "ar1", {"link": "inverse"}),
    ("gamma", "arma", {"link": "inverse", "censor": True, "dispersion": "~ x"}),
    *[("ordinal", "exchangeable", {"link": x}) for x in ("probit", "cloglog")],
    *[(x, "exchangeable", {"dispersion": "~ x"}) for x in ("beta_binomial", "tweedie")],
    ("zero_inflated_binomial", "ar1", {"zeros": "~ x", "link": "probit"}),
    *[
        (x, "exchangeable", {"zeros": "~ x", "dispersion": "~ x"})
        for x in ("zero_inflated_negative_binomial", "hurdle_negative_binomial", "hurdle_gamma")
    ],
    ("student_t", "arma", {"censor": True}),
    ("student_t", "ar1", {"censor": True, "dispersion": "~ x"}),
    *[
        (x, "exchangeable", {"dispersion": "~ x"})
        for x in ("gaussian", "negative_binomial", "beta", "student_t")
    ],
    *[(x, "ar1", {"link": y}) for x in ("binomial", "beta") for y in ("probit", "cloglog")],
    ("gaussian", "arma", {"priors": {"ar2": Fixed(-0.3), "ma1": Uniform(0, 1), "x": Fixed(0.5)}}),
    ("gaussian", "ar3", {"priors": {"ar2": Normal(0, 0.2)}}),
    ("gaussian", "unstructured", {"priors": {"rho_0_3": Fixed(-0.1)}}),
    ("gaussian", "crossed", {"priors": {"rho_g": Fixed(0.3)}}),
]
each_variant = pytest.mark.parametrize(("family", "kind", "options"), VARIANTS, ids=str)


def near(model, truth, seed):
    space = model._bound.space
    u = space.unconstrain(np.array([truth[name] for name in space.names]))
    u += 0.02 * np.random.default_rng(seed).normal(size=len(u))
    return u, dict(zip(space.names, space.theta(u), strict=True))


def stan_model(model, guide, **changes):
    """In the coordinates u themselves."""
    zero = np.zeros((guide.shape[1],) * 2)
    chart = Chart(zero[0], np.eye(len(zero)), zero)
    data = stan_data(
        model._bound.likelihood, model._bound.dependence, model._bound.known, guide, chart
    )
    data |= model._bound.space.coordinates.stan_data() | {"theta_centre": zero[0], "funnel": zero}
    return embedded_model(load_program("copula"), data | changes), data["latent"] - 1


def test_the_table_of_margins_has_every_family():
    assert small.EVERY_MARGIN.keys() == FAMILIES.keys()


@each_variant
def test_likelihood_matches_scipy(family, kind, options):
    model, truth = small.simulated(family, kind, n=8, **options)
    bound = model._bound
    if bound.family.ordered:
        point = next(bound.likelihood.points(np.array([[truth[x] for x in bound.space.names]])))
        found = log_likelihood(point, 0.002, np.random.default_rng(1)).value
    else:
        found = small.fixed_at(model, truth).criteria()["loglik"]
    exact = not (bound.family.discrete or bound.family.has_zeros or "censor" in options)
    assert found == pytest.approx(small.log_likelihood(model, truth), abs=1e-5 if exact else 0.008)


@each_variant
def test_gradient_matches_differences(family, kind, options):
    model, truth = small.simulated(family, kind, **options)
    objective, u = Objective(model._bound.likelihood, posterior=True), near(model, truth, 0)[0]
    changes = [objective(u + h).value - objective(u - h).value for h in 1e-5 * objective.basis.T]
    assert objective(u).gradient == pytest.approx(np.array(changes) / 2e-5, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "kind", "options"), [x for x in VARIANTS if x[0] in small.MARGINS], ids=str
)
def test_stan_density_matches_python(family, kind, options):
    model, truth = small.simulated(family, kind, **options)
    points = [near(model, truth, seed) for seed in range(30)]
    stan, latent = stan_model(model, np.array([u for u, _ in points]))
    rng, gaps = np.random.default_rng(0), []
    for u, values in points[:3]:
        low, high, own = small.intervals(model, values)
        position = rng.normal(size=len(latent))
        low[latent] += (high - low)[latent] * special.ndtr(position)
        slow = own.sum() + small.log_copula(special.ndtri(low), small.matrix(model, values))
        at = np.append(u, position)
        value, gradient = stan.log_prob_grad(at)
        gaps.append(value - slow - model._bound.space.log_prior(u) + position @ position / 2)
        if not len(latent):
            assert model._bound.likelihood.at(u).approximate() == pytest.approx(slow, abs=1e-4)
    assert np.ptp(gaps) < 1e-4
    step = 1e-6 * rng.normal(size=len(at))
    change = stan.log_prob_grad(at + step)[0] - stan.log_prob_grad(at - step)[0]
    assert change == pytest.approx(2 * gradient @ step, rel=1e-4)


@pytest.mark.parametrize("kind", ["ar3", "arma", "unstructured", "crossed"])
def test_default_priors_are_uniform_over_the_valid_values(kind):
    model, _ = small.simulated("poisson", kind)
    space = model._bound.space
    densities = []
    for u in np.random.default_rng(0).normal(size=(4, space.size)):
        u[: space.n_linear] = 0
        assert space.unconstrain(space.theta(u)) == pytest.approx(u)
        densities.append(space.log_prior(u) - np.linalg.slogdet(space.jacobian(u))[1])
    assert np.ptp(densities) < 1e-6


def test_stan_rejects_values_that_are_not_jointly_valid():
    model, truth = small.simulated("gaussian", "ar3", priors={"ar2": Fixed(-0.3)})
    stan, _ = stan_model(model, np.array([near(model, truth, seed)[0] for seed in range(30)]))
    u = near(model, truth | {"ar1": 1.2}, 0)[0]
    assert model._bound.likelihood.at(u) is None
    with pytest.raises(RuntimeError):
        stan.log_prob_grad(u)


@pytest.mark.parametrize("family", ["gamma", "poisson"])
def test_stan_refuses_an_unknown_family(family):
    model, truth = small.simulated(family, "ar1")
    guide = np.array([near(model, truth, seed)[0] for seed in range(30)])
    known, latent = stan_model(model, guide)
    unknown, at = stan_model(model, guide, family=99)[0], np.append(guide[0], 0 * latent)
    assert np.isfinite(known.log_prob_grad(at)[0])
    with pytest.raises(RuntimeError):
        unknown.log_prob_grad(at)


@pytest.mark.parametrize("largest", [200, 2000])
@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_extreme_counts(largest, rho):
    y = np.array([4, 60, 5, largest, 0, 7])
    model = ps.CopulaRegression(
        "y ~ 1", pd.DataFrame({"y": y}), family="poisson", correlation=ps.ARMA(1, 0)
    )
    points = [model._bound.space.unconstrain(np.array([np.log(5), x])) for x in (rho, 0.0)]
    height = Objective(model._bound.likelihood, posterior=False)(points[0])
    assert np.isfinite(height.gradient).all()
    assert np.isfinite(height.value)
    if rho == 0:
        assert height.value == pytest.approx(stats.poisson.logpmf(y, 5).sum(), rel=1e-12)
    stan, _ = stan_model(model, points[0] + 0.01 * np.random.default_rng(0).normal(size=(30, 2)))
    (value, gradient), (at_zero, _) = (stan.log_prob_grad(np.append(u, 0 * y)) for u in points)
    assert np.isfinite(gradient).all()
    # The scores at the middle of each interval, from sums of log masses.
    tails = [
        np.append(
            stats.poisson.logpmf(k, 5) - np.log(2), stats.poisson.logpmf(k + np.arange(1, 99), 5)
        )
        for k in y
    ]
    z = -special.ndtri_exp(special.logsumexp(tails, axis=1))
    cells = rho ** np.abs(np.subtract.outer(range(6), range(6)))
    priors = np.subtract(*model._bound.space.log_prior(np.array(points)))
    assert value - at_zero - priors == pytest.approx(small.log_copula(z, cells), rel=1e-6, abs=1e-6)


def test_negative_binomial_tends_to_poisson():
    poisson, truth = small.simulated("poisson", "ar1")
    model = poisson.replace(family="negative_binomial")
    limit = poisson._bound.likelihood.at(
        poisson._bound.space.unconstrain(np.array([*truth.values()]))
    )
    points = model._bound.space.unconstrain(
        np.array([[0.4, 0.5, 10.0**-k, 0.7] for k in range(3, 14)])
    )
    for k, u in enumerate(points, 3):
        assert (
            abs(model._bound.likelihood.at(u).approximate() - limit.approximate())
            < 200 * 10.0**-k + 1e-8
        )
    stan, latent = stan_model(
        model, points[0] + 0.01 * np.random.default_rng(0).normal(size=(30, 4))
    )
    values = [stan.log_prob_grad(np.append(u, 0 * latent))[0] for u in points[4:]]
    assert np.ptp(values - model._bound.space.log_prior(points[4:])) < 1e-4


@pytest.mark.parametrize(
    ("name", "own", "law"),
    [
        ("poisson", [], stats.poisson(np.exp(6.0))),
        ("negative_binomial", [0.05], stats.nbinom(20, 1 / (1 + 0.05 * np.exp(6.0)))),
        ("binomial", [], stats.binom(90_000, special.expit(6.0))),
        ("gamma", [0.7], stats.gamma(0.7, scale=np.exp(6.0) / 0.7)),
        ("beta", [4000.0], stats.beta(4000 * special.expit(6.0), 4000 * special.expit(-6.0))),
        ("weibull", [2.0], stats.weibull_min(2.0, scale=np.exp(6.0))),
        ("student_t", [2.0, 3.5], stats.t(3.5, 6.0, 2.0)),
    ],
)
def test_scores_far_into_both_tails(name, own, law):
    family, z = make_family(name), np.linspace(-8, 14, 23)
    family = family.at(dict(zip(family.names, own, strict=True)), 90_000.0)
    y = family.quantile(z, np.array(6.0))
    lower, upper, _ = normal_scores(family, y, np.array(6.0))
    assert ((lower - 1e-6 <= z) & (z <= upper + 1e-6)).all()
    slow = np.where(z < 0, special.ndtri(law.cdf(y)), -special.ndtri(law.sf(y)))
    assert upper == pytest.approx(slow, abs=1e-6)

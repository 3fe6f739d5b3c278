"""Both Bayesian engines, against quadrature of the slow likelihood."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyspatial as ps
from tests.models.copula import small

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")


@pytest.fixture(scope="module")
def binary():
    """Binary clusters, whose likelihood is an integral over one factor; and their posterior."""
    ones = np.array([0, 0, 0, 0, 1, 1, 2, 3, 4, 4])
    data = pd.DataFrame({"g": np.repeat(range(10), 4), "y": (np.arange(4) < ones[:, None]).ravel()})
    model = ps.CopulaRegression(
        "y ~ 1",
        data,
        family="binomial",
        link="probit",
        correlation=ps.Clustered("g"),
        priors={"Intercept": ps.priors.Normal(0, 1), "rho": ps.priors.Beta(2, 2)},
    )
    level, rho = np.meshgrid(np.linspace(-2.5, 2, 46), (np.arange(50) + 0.5) / 50)
    nodes, weights = special.roots_hermitenorm(120)
    p = special.ndtr(
        (level[..., None] + np.sqrt(rho)[..., None] * nodes) / np.sqrt(1 - rho)[..., None]
    )
    density = np.prod([p**k * (1 - p) ** (4 - k) @ weights / weights.sum() for k in ones], axis=0)
    density *= stats.norm.pdf(level) * stats.beta.pdf(rho, 2, 2) * 0.1 / 50
    means = np.array([np.average(x, weights=density) for x in (level, rho)])
    squares = np.array([np.average(x**2, weights=density) for x in (level, rho)])
    return model, means, np.sqrt(squares - means**2), np.log(density.sum())


@pytest.mark.parametrize("method", ["laplace", "hmc"])
def test_binary_clusters_match_quadrature(binary, method):
    model, means, sds, log_evidence = binary
    fit = model.fit(method, seed=1, **({"chains": 2} if method == "hmc" else {}))
    table = fit.summary()
    size = table.get("ess_bulk", fit.check().diagnostics.get("importance_ess"))
    assert (np.abs(table["mean"] - means) < 4 * sds / np.sqrt(size)).all()
    assert (np.abs(table["sd"] / sds - 1) < 4 / np.sqrt(size)).all()
    if method == "laplace":
        assert fit.check().ok
        assert fit.criteria()["log_marginal_likelihood"] == pytest.approx(log_evidence, abs=0.04)


@pytest.mark.parametrize("method", ["laplace", "hmc"])
def test_a_funnel_matches_quadrature(method):
    """A Gaussian AR(2), whose mean is integrated in closed form."""
    priors = {"Intercept": ps.priors.Normal(0, 2), "sigma": ps.priors.Fixed(1)}
    empty = pd.DataFrame({"y": np.full(15, np.nan)})
    model = ps.CopulaRegression("y ~ 1", empty, correlation=ps.ARMA(2, 0), priors=priors)
    model = model.replace(data=model.simulate({"Intercept": 1, "ar1": 0.5, "ar2": 0.2}, seed=3))
    a, b = (x.ravel() for x in np.meshgrid(np.arange(-1.99, 2, 0.04), np.arange(-0.98, 1, 0.04)))
    a, b = (x[np.abs(a) < 1 - b] for x in (a, b))
    acf, y = [np.ones_like(a), a / (1 - b)], model.data.y.to_numpy()
    for _ in range(13):
        acf.append(a * acf[-1] + b * acf[-2])
    covariance = 4 + np.array(acf).T[:, np.abs(np.subtract.outer(range(15), range(15)))]
    inverse = np.linalg.inv(covariance)
    density = np.exp(-0.5 * (inverse @ y @ y + np.linalg.slogdet(2 * np.pi * covariance)[1]))
    centre, spread = 4 * (inverse @ y).sum(1), 4 - 16 * inverse.sum((1, 2))
    means = np.average([centre, a, b], axis=1, weights=density)
    sds = np.sqrt(np.average([centre**2 + spread, a**2, b**2], axis=1, weights=density) - means**2)
    fit = model.fit(method, seed=1, **({"chains": 2} if method == "hmc" else {}))
    table = fit.summary()
    size = table.get("ess_bulk", fit.check().diagnostics.get("importance_ess"))
    assert (np.abs(table["mean"] - means) < 4 * sds / np.sqrt(size)).all()
    assert (np.abs(table["sd"] / sds - 1) < 5 / np.sqrt(size)).all()
    if method == "laplace":
        assert fit.criteria()["log_marginal_likelihood"] == pytest.approx(
            np.log(density.mean()), abs=0.07
        )


@pytest.mark.parametrize(
    ("family", "kind"), [("gamma", "arma"), ("poisson", "exchangeable"), ("binomial", "ar1")]
)
def test_pointwise_likelihood_is_given_all_other_responses(family, kind):
    model, truth = small.simulated(family, kind, 6)
    fit = small.fixed_at(model, truth)
    each = fit.model._bound.log_likelihood(fit._fitted.result)[0]
    whole = small.log_likelihood(model, truth)
    slow = [whole - small.log_likelihood(model, truth, np.arange(6) != i) for i in range(6)]
    assert each == pytest.approx(slow, abs=1e-6 if family == "gamma" else 0.02)


def test_pointwise_likelihood_of_a_long_binary_series():
    """By forward and backward passes over a grid of scores."""
    empty, truth = pd.DataFrame({"y": np.full(150, np.nan)}), {"Intercept": 0.0, "ar1": 0.8}
    model = ps.CopulaRegression("y ~ 1", empty, family="binomial", correlation=ps.ARMA(1, 0))
    fit = small.fixed_at(model.replace(data=model.simulate(truth, 1)), truth)
    z = np.arange(-5.99, 6, 0.02)
    inside, move = (
        (z > 0) == fit.model.data.y.to_numpy()[:, None],
        stats.norm.pdf(z[:, None], 0.8 * z, 0.6),
    )

    def given_earlier(masks):
        laws = [stats.norm.pdf(z)]
        for mask in masks[:-1]:
            laws.append(move @ (laws[-1] * mask) / laws[-1].sum())
        return np.array(laws) / np.sum(laws, axis=1, keepdims=True)

    laws = given_earlier(inside) * given_earlier(inside[::-1])[::-1] / stats.norm.pdf(z)
    exact = np.log((laws * inside).sum(axis=1) / laws.sum(axis=1))
    each = fit.model._bound.posterior(fit._fitted.result, plug_in=True).log_likelihoods[0][0]
    assert each == pytest.approx(exact, abs=0.03)
    assert each.sum() == pytest.approx(exact.sum(), abs=0.3)


def test_loo_matches_refits():
    model = small.simulated("poisson", "ar1", 30)[0]
    model = model.replace(priors=model.priors)
    fit = model.fit("laplace", seed=1)
    loo = az.loo(fit.idata, pointwise=True)
    each = (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).to_numpy()
    whole = fit.criteria()
    assert whole["elpd_loo"] == pytest.approx(each.sum(), abs=0.05)
    assert 2 < whole["p_d"] < 4
    for row in (0, 1):
        hidden = model.replace(data=model.data.assign(y=model.data.y.drop(row)))
        rest = hidden.fit("laplace", seed=1)._fitted.result.criteria["log_marginal_likelihood"]
        assert each[row] == pytest.approx(whole["log_marginal_likelihood"] - rest, abs=0.08)


@pytest.mark.parametrize("kind", ["ar3", "unstructured", "crossed"])
def test_simulation_draws_from_the_prior_that_is_fitted(kind):
    last = list(small.CORRELATIONS[kind][1])[-1]
    priors = {
        "Intercept": ps.priors.Fixed(0),
        "x": ps.priors.Fixed(0),
        last: ps.priors.Normal(0.3, 0.3),
    }
    model = small.simulated("poisson", kind, priors=priors)[0]
    space, rng = model._bound.space, np.random.default_rng(0)
    drawn = pd.DataFrame([model._bound._draw_parameters({}, rng) for _ in range(400)])[
        space.free_names
    ]
    u = rng.logistic(size=(40_000, space.size))
    weights = np.exp(
        space.log_prior(u) + space.log_prior_constant - stats.logistic.logpdf(u).sum(1)
    )
    assert weights.mean() == pytest.approx(1, abs=0.06)
    for power in (1, 2):
        expected = np.average(space.theta(u)[:, 2:] ** power, axis=0, weights=weights)
        assert (np.abs((drawn**power).mean() - expected) < 4 * (drawn**power).sem()).all()

"""The cases with recorded R-INLA results."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import pyspatial as ps
from tests.reference_models import errors, inla_model, inla_moments, moments
from tests.shared import reference

STAR_CASES = [
    "scotland_bym2",
    "scotland_bym2_connected",
    "tokyo",
    "epil",
    "germany",
    "zambia",
    "beta_star",
]
# Where we and R-INLA differ by more than the tolerance. The last test has HMC settle each.
DISPUTED = {
    "scotland_bym2": {"b_phi"},
    "scotland_bym2_connected": {"b_phi"},
    "epil": {"a", "dic", "waic"},
    "germany": {"v"},
    "zambia": {"f_sd", "u", "v", "v_sd"},
    "beta_star": {"u", "v", "v_sd"},
    "spde_toy": {"w_range", "w_sd"},
}


@cache
def laplace(name):
    return inla_model(name).fit("laplace", seed=1)


def disputes(name):
    fit, known = laplace(name), reference(name)
    gaps = errors(moments(fit, fit._fitted.effect_names), inla_moments(name, fit)).max(axis=1)
    far = [
        x for x in ("dic", "waic") if fit.criteria()[x] != pytest.approx(known[x], abs=2, rel=0.002)
    ]
    return {*gaps.index[gaps > 0.15], *far}


@pytest.mark.parametrize("name", [*STAR_CASES, "spde_toy", "scale_2k", "parana_spacetime"])
def test_laplace_reproduces_r_inla_and_raises_no_alarm(name):
    assert laplace(name).check().ok
    assert disputes(name) <= DISPUTED.get(name, set())
    assert laplace(name).criteria()["log_score"] == pytest.approx(
        reference(name)["log_score"], abs=0.01
    )


def test_the_marginal_likelihood_of_bym2_matches_dense_importance_sampling():
    """R-INLA's lacks a constant, so it cannot settle this."""
    fit, rng = laplace("scotland_bym2_connected"), np.random.default_rng(1)
    data, priors = fit.model.data, fit.model.priors
    adjacency = fit.model._bound.layout.graph.adjacency.toarray()
    besag = np.linalg.inv(np.diag(adjacency.sum(axis=1)) - adjacency + 1 / 56) - 1 / 56
    besag = besag[np.ix_(*[data["area"] - 1] * 2)] / stats.gmean(besag.diagonal())
    y, expected, x = data[["count", "expected", "aff10"]].to_numpy().T

    def log_likelihood(sd, phi):
        covariance = 100 * (1 + np.outer(x, x)) + sd**2 * (phi * besag + (1 - phi) * np.eye(56))
        precision, mode = np.linalg.inv(covariance), np.log((y + 0.5) / expected)
        for _ in range(8):
            spread = np.linalg.inv(precision + np.diag(expected * np.exp(mode)))
            mode = mode + spread @ (y - expected * np.exp(mode) - precision @ mode)
        proposal = stats.multivariate_normal(mode, spread)
        draws = proposal.rvs(500, rng)
        logs = stats.poisson.logpmf(y, expected * np.exp(draws)).sum(axis=1)
        logs += stats.multivariate_normal(cov=covariance).logpdf(draws) - proposal.logpdf(draws)
        return special.logsumexp(logs) - np.log(len(logs))

    phi_prior = fit.model._bound.parameters.members[-1]
    heights = [
        log_likelihood(sd, phi) + priors["b_sd"].log_density(sd)
        for sd in np.arange(0.2, 1, 0.07)
        for phi in phi_prior.quantile((np.arange(20) + 0.5) / 20)
    ]
    exact = special.logsumexp(heights) + np.log(0.07 / 20)
    assert fit.criteria()["log_marginal_likelihood"] == pytest.approx(exact, abs=0.06)


@dataclass(frozen=True)
class TabulatedMixing(ps.priors.Beta):
    """The truncated prior of phi that R-INLA used."""

    table: object = None

    def _field_names(self):
        return []

    def log_density(self, x):
        logit = special.logit(x)
        on_logit = np.interp(logit, self.table["logit_phi"], self.table["log_density_of_logit_phi"])
        return on_logit - np.log(x * (1 - x)) - 50 * np.maximum(np.abs(logit) - 12, 0)


@pytest.mark.parametrize("name", STAR_CASES[:2])
def test_r_inlas_truncated_prior_changes_our_fit_little(name):
    model = inla_model(name)
    prior = TabulatedMixing(1, 1, reference(name)["phi_prior"])
    fit = model.replace(priors=model.priors | {"b_phi": prior}).fit("laplace", seed=1)
    assert errors(moments(fit, ["b"]), moments(laplace(name), ["b"]))["mean"].max() < 0.1


@pytest.mark.parametrize(
    "name",
    [
        x if x in ("scotland_bym2", "epil") else pytest.param(x, marks=pytest.mark.slow)
        for x in [*STAR_CASES, "spde_toy"]
    ],
)
def test_default_hmc_passes_its_check_and_settles_each_dispute_for_us(name):
    fast = laplace(name)
    exact = fast.model.fit("hmc", seed=1)
    assert exact.check().ok
    assert ps.compare_methods(exact, fast).agree
    truth = moments(exact, exact._fitted.effect_names)
    ours, theirs = (
        errors(x, truth).max(axis=1)
        for x in (moments(fast, fast._fitted.effect_names), inla_moments(name, fast))
    )
    for x in ("dic", "waic"):
        ours[x], theirs[x] = (
            abs(each[x] - exact.criteria()[x]) for each in (fast.criteria(), reference(name))
        )
    assert all(ours[x] < theirs[x] for x in disputes(name))

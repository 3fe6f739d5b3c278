"""A latent model that is Gaussian in some rows and Poisson in the rest, against dense algebra."""

import numpy as np
import pytest
from scipy import optimize, stats

from pyspatial.components.families.catalogue import make_family
from pyspatial.core.latent import LatentModel
from pyspatial.core.likelihood import Likelihood
from pyspatial.inference.laplace.approximation import at_mode, evidence_and_gradient, with_evidence
from pyspatial.inference.laplace.system import System
from pyspatial.inference.stan.embedded import embedded_model
from pyspatial.inference.stan.latent import latent_data
from pyspatial.inference.stan.library import load_program
from pyspatial.inference.stan.parts import Guide
from tests.dense import some_values
from tests.simulated import small_model


class Mixed:
    """The latent vector is five group effects, then two whitened coefficients."""

    def __init__(self, gaussian_first):
        self.model = small_model("iid")
        bound, count = self.model._bound, len(self.model.data)
        self.normal = (np.arange(count) < 20) == gaussian_first
        self.y = np.where(self.normal, bound.response.values, np.arange(count) % 4)
        parts = [self._part("gaussian", self.normal), self._part("poisson", ~self.normal)]
        self.latent = LatentModel(
            parts if gaussian_first else parts[::-1],
            np.ones(count, bool),
            np.zeros(count),
            bound.coefficients,
            bound.terms,
            bound.parameters,
        )
        self.design = self.latent.predictor.toarray()

    def _part(self, name, rows):
        return Likelihood(make_family(name).with_trials(np.ones(rows.sum())), self.y[rows])

    def log_joint(self, x, values):
        eta, normal = self.latent.predictor(x), self.normal
        return (
            stats.norm.logpdf(self.y[normal], eta[normal], values["sigma"]).sum()
            + stats.poisson.logpmf(self.y[~normal], np.exp(eta[~normal])).sum()
            + stats.norm.logpdf(x, 0, self._prior_sds(values)).sum()
        )

    def _prior_sds(self, values):
        return np.repeat([values["iid_group_sd"], 1.0], [5, 2])

    def laplace(self, values):
        """The linear predictor at the mode, and the log evidence."""
        prior, noise = self._prior_sds(values) ** -2, values["sigma"] ** 2

        def gradient(x):
            eta = self.latent.predictor(x)
            slope = np.where(self.normal, (self.y - eta) / noise, self.y - np.exp(eta))
            return self.design.T @ slope - prior * x

        mode = optimize.root(gradient, np.zeros(7), tol=1e-13).x
        eta = self.latent.predictor(mode)
        curvature = np.where(self.normal, 1 / noise, np.exp(eta))
        precision = np.diag(prior) + self.design.T @ (curvature[:, None] * self.design)
        return eta, self.log_joint(mode, values) - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2


@pytest.fixture(params=[True, False], ids=["gaussian first", "poisson first"])
def mixed(request):
    return Mixed(request.param)


def test_the_mode_the_evidence_and_its_gradient(mixed):
    system, (values, u) = System(mixed.latent), some_values(mixed.model, 1)
    at = with_evidence(at_mode(system, system.setting(u), tolerance=1e-8))
    eta, log_evidence = mixed.laplace(values)
    np.testing.assert_allclose(at.eta, eta, atol=1e-7)
    assert at.log_evidence == pytest.approx(log_evidence, abs=1e-6)

    def evidence(u):
        return mixed.laplace(mixed.latent.parameters.values(u))[1]

    differences = [(evidence(u + h) - evidence(u - h)) / 2e-4 for h in 1e-4 * np.eye(len(u))]
    assert evidence_and_gradient(at, u)[1] == pytest.approx(differences, rel=1e-5, abs=1e-5)


def test_chosen_rows_keep_their_own_likelihood(mixed):
    latent, chosen = mixed.latent, np.array([40, 3, 25, 19, 20, 0])
    likelihood = latent.given(latent.parameters.theta_of(some_values(mixed.model, 1)[0]))
    eta = np.linspace(-1, 1, len(mixed.y))
    expected = likelihood.log_density(eta)[chosen]
    assert likelihood.rows(chosen).log_density(eta[chosen]) == pytest.approx(expected)


def test_stan_has_the_same_density(mixed):
    """Without guidance, the latent vector is linear in `raw`, and the group effects scale by sd."""
    parameters, silence = mixed.latent.parameters, np.zeros(len(mixed.y))
    guide = Guide(
        mixed.latent.parameters.theta_of(parameters.values(parameters.initial())), silence, silence
    )
    data = latent_data(mixed.latent, guide) | parameters.stan_data()
    stan, gaps = embedded_model(load_program("latent_gaussian"), data), []
    sampled = stan.sample(chains=1, seed=1, warmup=30, samples=5, refresh=0)
    draws = (sampled.draws(name)[0] for name in ("theta_raw", "raw", "latent"))
    for theta_raw, raw, x in zip(*draws, strict=True):
        u = parameters.initial() + theta_raw
        values = parameters.values(u)
        log_jacobian = 5 * np.log(values["iid_group_sd"])
        slow = mixed.log_joint(x, values) + log_jacobian + parameters.log_prior(u)
        gaps.append(stan.log_prob_grad(np.append(theta_raw, raw))[0] - slow)
    assert np.ptp(sampled.draws("theta_raw"), axis=1).min() > 0.01
    assert np.ptp(gaps) < 1e-8

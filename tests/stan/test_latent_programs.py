"""The densities of dlm.stan and latent_gaussian.stan against dense algebra."""

import numpy as np
import pytest

from pyspatial.inference.stan.embedded import embedded_model
from pyspatial.inference.stan.fields import Fields
from pyspatial.inference.stan.latent import latent_data
from pyspatial.inference.stan.library import load_program
from pyspatial.inference.stan.parts import LARGE, Guide
from pyspatial.models.latent.dlm.hmc import filter_data
from tests.dense import gaussian_posterior, some_values
from tests.simulated import CASES, rows, small_model, state_terms


def exact_posterior(model, seed):
    values, u = some_values(model, seed)
    return u - model._bound.parameters.initial(), gaussian_posterior(model, values)[
        0
    ] + model._bound.parameters.log_prior(u)


@pytest.mark.parametrize("case", state_terms())
def test_the_kalman_program_has_the_exact_marginal_posterior(case):
    model = small_model(
        case, data=rows().query("t not in (4, 5)").assign(y=lambda d: d.y.mask(d.t == 0))
    )
    stan = embedded_model(
        load_program("dlm"), filter_data(model._bound.joined) | model._bound.parameters.stan_data()
    )
    pairs = [exact_posterior(model, seed) for seed in range(3)]
    assert np.ptp([stan.log_prob_grad(raw)[0] - exact for raw, exact in pairs]) < 1e-6


def program_for(model, dense_limit, guided):
    latent = model._bound.latent
    theta = latent.parameters.theta_of(
        model._bound.parameters.values(model._bound.parameters.initial())
    )
    curvature = np.full(len(latent.likelihood.y), guided / theta[0] ** 2)
    guide = Guide(theta, curvature, curvature * (latent.likelihood.y - latent.predictor.offset))
    drawn = np.array([some_values(model, seed)[1] for seed in range(50)])
    fields = Fields(latent, latent.parameters.theta(drawn))
    data = latent_data(latent, guide, dense_limit, fields) | model._bound.parameters.stan_data()
    return embedded_model(load_program("latent_gaussian"), data), data


def quadratic(stan, theta_raw, size):
    """The target, which is quadratic in `raw`: its value, gradient and curvature at zero."""
    value, gradient = stan.log_prob_grad(np.append(theta_raw, np.zeros(size)))
    moved = [stan.log_prob_grad(np.append(theta_raw, step))[1] for step in np.eye(size)]
    return value, gradient[-size:], (gradient - np.array(moved))[:, -size:]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("dense_limit", "guided"), [(3000, True), (3000, False), (4, True)])
def test_the_latent_program_integrates_to_the_exact_marginal_posterior(case, dense_limit, guided):
    model, gaps = small_model(case), []
    stan, data = program_for(model, dense_limit, guided)
    assert LARGE not in data["part_kind"] or dense_limit == 4
    for theta_raw, exact in (exact_posterior(model, seed) for seed in range(3)):
        value, gradient, curvature = quadratic(stan, theta_raw, data["n_raw"])
        gain = gradient @ np.linalg.solve(curvature, gradient) - np.linalg.slogdet(curvature)[1]
        gaps.append(value + gain / 2 - exact)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("case", CASES)
def test_at_the_guides_parameters_the_coordinates_are_standard_normal(case):
    stan, data = program_for(small_model(case), 3000, guided=True)
    _, gradient, curvature = quadratic(stan, np.zeros(data["n_free"]), data["n_raw"])
    np.testing.assert_allclose(curvature, np.eye(data["n_raw"]), atol=2e-3)
    np.testing.assert_allclose(gradient, 0, atol=5e-3)

"""Every term's sparse form against its dense definition, and gradients against differences."""

import numpy as np
import pytest

from pyspatial.inference.laplace.approximation import at_mode, evidence_and_gradient, with_evidence
from pyspatial.inference.laplace.draws import fill_draws
from pyspatial.inference.laplace.groups import ByGroups
from pyspatial.inference.laplace.marginals import Mixture
from pyspatial.inference.laplace.propagation import matched
from pyspatial.inference.laplace.skewness import skewness
from pyspatial.inference.laplace.tilting import ByRows
from tests.dense import gaussian_posterior, prior_predictor, some_values
from tests.simulated import CASES, FAMILY_VALUES, small_model


@pytest.mark.parametrize("case", CASES)
def test_a_gaussian_model_matches_dense_algebra(case):
    model = small_model(case)
    values, u = some_values(model, 1)
    at = with_evidence(at_mode(model._bound.system, model._bound.system.setting(u)))
    log_likelihood, mean, variance = gaussian_posterior(model, values)
    assert at.log_evidence == pytest.approx(log_likelihood, abs=1e-6)
    np.testing.assert_allclose(at.eta, mean, atol=1e-7)
    np.testing.assert_allclose(at.variances[0], variance, rtol=1e-5)
    effects = model._bound.latent.effects
    readings = np.vstack([effects.sparse.T.toarray(), effects.dense.T])
    np.testing.assert_allclose(
        at.variances[1], np.diag(readings.T @ at.covariance.solve(readings)), atol=1e-9
    )


@pytest.mark.parametrize("case", CASES)
def test_prior_draws_have_the_defining_covariance(case):
    model, rng, count = small_model(case), np.random.default_rng(2), 300
    values, latent = some_values(model, 1)[0], model._bound.latent
    mean, covariance = prior_predictor(model, values)
    draws = []
    for _ in range(count):
        coefficients = rng.normal(size=latent.dense_size)
        draws.append(
            np.append(
                latent.precision.sample(latent.parameters.theta_of(values), rng), coefficients
            )
        )
    scales, axes = np.linalg.eigh(covariance)
    kept = scales > 1e-10 * scales.max()
    scores = (latent.all_rows(np.array(draws).T).T - mean) @ axes[:, kept] / np.sqrt(scales[kept])
    assert np.mean(scores**2) == pytest.approx(1, abs=4 * np.sqrt(2 / scores.size))
    assert np.abs(np.log(np.mean(scores**2, axis=0))).max() < 4.5 * np.sqrt(2 / count)


@pytest.mark.parametrize(
    ("case", "family"),
    [*((case, "poisson") for case in CASES), *(("besag", family) for family in FAMILY_VALUES)],
)
def test_the_gradient_in_the_parameters_is_exact(case, family):
    model = small_model(case, family)
    system, u = model._bound.system, some_values(model, 3)[1]

    def evidence(u):
        return with_evidence(at_mode(system, system.setting(u), tolerance=1e-8)).log_evidence

    value, gradient = evidence_and_gradient(at_mode(system, system.setting(u), tolerance=1e-8), u)
    differences = [(evidence(u + h) - evidence(u - h)) / 2e-3 for h in 1e-3 * np.eye(len(u))]
    assert value == pytest.approx(evidence(u), abs=1e-6)
    assert gradient == pytest.approx(differences, rel=1e-4, abs=1e-4)


def test_skewed_draws_have_the_first_order_third_moments_and_keep_the_constraints():
    model, count = small_model("besag", "poisson", priors={}), 100_000
    system, latent = model._bound.system, model._bound.latent
    at = at_mode(system, system.setting(np.zeros(2)))
    draws = np.empty((count, len(latent.effects)))
    fill_draws(at, True, np.random.default_rng(1), draws, np.arange(count))
    estimate = skewness(at, 20_000, 0)
    readings = np.vstack([latent.effects.sparse.T.toarray(), latent.effects.dense.T])
    exact = (
        at.third
        @ latent.predictor.linear(at.covariance.solve(readings)) ** 3
        / at.variances[1] ** 1.5
    )
    scores = (draws - draws.mean(0)) / draws.std(0)
    assert np.abs(exact).max() > 0.08
    assert np.mean(scores**3, axis=0) == pytest.approx(exact, abs=4 * np.sqrt(6 / count))
    assert estimate == pytest.approx(exact, abs=0.01)
    np.testing.assert_allclose(latent.split(draws)["besag_area"][:, :4].sum(1), 0, atol=1e-9)


def test_a_mixtures_summary_matches_its_density():
    means, sds = (
        np.array([[0, 5.0, 2], [1, -3, 2], [0.3, 0, 2]]),
        np.array([[1, 0.1, 0], [2, 1, 0], [0.5, 3, 0]]),
    )
    mixture = Mixture(np.array([0.5, 0.2, 0.3]), means, sds, np.array([0.8, -0.4, 0]))
    summary, x = mixture.summary(), np.linspace(-40, 40, 40_001)
    assert summary[:, 2] == pytest.approx([2, 0, 2, 2, 2])
    for j in range(2):
        mass = mixture[np.full(len(x), j)].cdf_and_density(x)[1] * (x[1] - x[0])
        mean = mass @ x
        quantiles = np.interp([0.025, 0.5, 0.975], np.cumsum(mass) - mass / 2, x)
        assert summary[:, j] == pytest.approx(
            [mean, np.sqrt(mass @ (x - mean) ** 2), *quantiles], abs=5e-3
        )


@pytest.mark.parametrize(("case", "family"), [("besag", "beta"), ("ar", "gaussian")])
def test_a_stack_gives_what_each_member_gives_alone(case, family):
    model = small_model(case, family)
    system, points = (
        model._bound.system,
        np.array([some_values(model, seed)[1] for seed in range(4)]),
    )
    points[2, 1] = np.nan
    with np.errstate(all="ignore"):
        stack = at_mode(system, system.setting(points), tolerance=1e-8)
        values, gradients = evidence_and_gradient(stack, points)
    assert np.isnan(values[2])
    for k in (0, 1, 3):
        alone = at_mode(system, system.setting(points[k]), tolerance=1e-8)
        value, gradient = evidence_and_gradient(alone, points[k])
        assert [values[k], *gradients[k]] == pytest.approx([value, *gradient], abs=1e-6)
        np.testing.assert_allclose(stack.variances[1][k], alone.variances[1], rtol=1e-6)


def test_groups_of_one_row_are_tilted_as_rows():
    model = small_model("besag", "poisson")
    system, rows = model._bound.system, np.arange(len(model.data))
    at = at_mode(system, system.setting(np.zeros((1, 2))))
    by_rows, by_groups = matched(at, ByRows()), matched(at, ByGroups(system, rows))
    for one, other in zip(by_rows[:4], by_groups[:4], strict=True):
        np.testing.assert_allclose(other, one, atol=2e-3 * np.abs(one).max())
    assert by_groups.log_ratio == pytest.approx(by_rows.log_ratio, abs=1e-4)

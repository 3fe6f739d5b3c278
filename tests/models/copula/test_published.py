"""The published analyses, against gcmr and against slower exact calculations."""

import warnings
from functools import cache

import numpy as np
import pytest
from scipy import optimize, special, stats

import pyspatial as ps
from tests.models.copula.cases import CASES, POSTERIOR_CASES, target
from tests.shared import reference, shared_data

# gcmr's own Monte Carlo error moves these estimates, and its differences miss this curvature.
NOISY_ESTIMATES = ("poisson_ar1_n500", "poisson_ar1_n1000")
ROUGH_CURVATURE = "scotland_negbin_matern"


@cache
def fitted(name):
    return CASES[name]().fit("ml", seed=1)


@pytest.mark.parametrize("name", CASES)
def test_maximum_likelihood(name):
    fit, goal = fitted(name), target(name)
    assert fit.check().ok
    assert fit.criteria()["loglik"] == pytest.approx(goal.loglik, abs=0.1)
    assert fit.check().diagnostics["loglik_mc_error"] <= goal.mc_error
    if name not in NOISY_ESTIMATES:
        assert np.abs((fit.summary().estimate - goal.estimate) / goal.se).max() < 0.1
    if name != ROUGH_CURVATURE:
        assert fit.summary().se.to_numpy() == pytest.approx(goal.se, rel=0.1)
        if goal.sandwich is not None:
            assert fit.summary("sandwich").se.to_numpy() == pytest.approx(goal.sandwich, rel=0.1)


def filtered_log_likelihood(data, intercept, slope, rho):
    """Of a Poisson AR(1), by a forward filter on Gauss-Legendre nodes in each interval."""
    law, y = stats.poisson(np.exp(intercept + slope * data.x.to_numpy())), data.y.to_numpy()
    low, high = (np.maximum(special.ndtri(law.cdf(y - k)), -8)[:, None] for k in (1, 0))
    nodes, weights = np.polynomial.legendre.leggauss(24)
    z, weights = low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2
    moves = stats.norm.pdf(z[1:, :, None], rho * z[:-1, None], np.sqrt(1 - rho**2))
    mass, total = stats.norm.pdf(z[0]) * weights[0], 0.0
    for move, weight in zip(moves, weights[1:], strict=True):
        total += np.log(mass.sum())
        mass = move @ mass / mass.sum() * weight
    return total + np.log(mass.sum())


@pytest.mark.parametrize("name", NOISY_ESTIMATES)
def test_long_series_are_at_the_maximum_of_the_exact_likelihood(name):
    fit, data = fitted(name), shared_data(name)
    estimate, root = fit.summary().estimate.to_numpy(), np.linalg.cholesky(fit.covariance())
    top = filtered_log_likelihood(data, *estimate)
    high, low = np.array(
        [
            [filtered_log_likelihood(data, *estimate + side * x) for x in root.T]
            for side in (0.3, -0.3)
        ]
    )
    assert np.abs(high - low).max() / 0.6 < 0.01
    assert (2 * top - high - low) / 0.09 == pytest.approx(1, abs=0.01)
    assert fit.criteria()["loglik"] == pytest.approx(top, abs=0.003)
    assert top > filtered_log_likelihood(data, *target(name).estimate)


def test_scotland_has_the_curvature_of_a_plain_simulator():
    fit, data = fitted(ROUGH_CURVATURE), shared_data("scotland")
    apart = fit.model._bound.dependence.distances(*[data[["longitude", "latitude"]].to_numpy()] * 2)
    checked = reference(ROUGH_CURVATURE)["distance_check_km"]
    assert apart[0, [1, 2, 55]] == pytest.approx(list(checked.values()), rel=0.005)
    uniform = stats.qmc.Sobol(56, rng=0).random(512).T
    design = np.column_stack([np.ones(56), data.aff, data.latitude / 100])

    def ghk(theta):
        mean = data.expected.to_numpy() * np.exp(design @ theta[:3])
        law = stats.nbinom(1 / theta[3], 1 / (1 + theta[3] * mean))
        bounds = special.ndtri([law.cdf(data.observed - 1), law.cdf(data.observed)])
        root, e, weight = np.linalg.cholesky(np.exp(-apart / theta[4])), 0 * uniform, 1.0
        for i in range(56):
            low, high = special.ndtr((bounds[:, [i]] - root[i] @ e) / root[i, i])
            e[i], weight = special.ndtri(low + uniform[i] * (high - low)), weight * (high - low)
        return np.log(weight.mean())

    estimate, root = fit.summary().estimate.to_numpy(), np.linalg.cholesky(fit.covariance())
    steps = 0.02 * np.eye(5)
    slopes = [
        optimize.approx_fprime(x, lambda v: ghk(estimate + root @ v), 1e-5)
        for x in (*steps, *-steps)
    ]
    assert np.subtract(slopes[5:], slopes[:5]) / 0.04 == pytest.approx(np.eye(5), abs=0.01)


def test_one_sided_differences_give_the_recorded_errors_for_scotland():
    likelihood, goal = fitted(ROUGH_CURVATURE).model._bound.likelihood, target(ROUGH_CURVATURE)
    space = likelihood.space
    u = space.unconstrain(goal.estimate)
    scores = likelihood.one_step_gradients(u, 0.01 * np.linalg.inv(space.jacobian(u))) / 0.01
    _, sizes, axes = np.linalg.svd(scores, full_matrices=False)
    steps = 0.1 * axes / sizes[:, None]

    def at(step):
        return next(likelihood.points((goal.estimate + step)[None])).approximate()

    curvature = np.array([[at(a) + at(b) - at(a + b) - at(0) for a in steps] for b in steps])
    np.fill_diagonal(curvature, [2 * at(0) - at(a) - at(-a) for a in steps])
    errors = np.sqrt(np.diag(steps.T @ np.linalg.solve(curvature, steps)))
    assert errors == pytest.approx(goal.se, rel=0.005)


def test_profile_along_nearly_collinear_coefficients():
    """Fixing the slope of latitude and refitting, with latitude centred, gives the same drop."""
    fit, name = fitted(ROUGH_CURVATURE), "I(latitude / 100)"
    centred = fit.model.data.assign(north=lambda d: (d.latitude - d.latitude.mean()) / 100)
    for limit in fit.profile(name).loc[name, ["lower", "upper"]]:
        held = fit.model.replace(
            formula="observed ~ aff + north", data=centred, priors={"north": ps.priors.Fixed(limit)}
        )
        assert fit.lr_test(held.fit("ml", seed=1)).p_value == pytest.approx(0.05, abs=0.001)


def test_hur_residuals():
    expected = shared_data("hur_residuals").residual
    assert np.abs(fitted("hur_beta_arma13").residuals() - expected).max() < 0.005


def test_rats_against_independence():
    fit, record = fitted("rats_weibull_exchangeable"), reference("rats_weibull_exchangeable")
    test = fit.lr_test(fit.model.replace(correlation=ps.Independent()).fit("ml"))
    assert test.statistic == pytest.approx(
        2 * (record["loglik"] - record["independence_loglik"]), abs=0.01
    )
    assert test.df == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", POSTERIOR_CASES)
def test_default_hmc_passes_and_laplace_agrees_or_warns(name):
    model = CASES[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.FitWarning)
        exact, fast = model.fit("hmc", seed=1), model.fit("laplace", seed=1)
    comparison = ps.compare_methods(exact, fast)
    assert exact.check().ok
    assert comparison.agree or (name == "hur_beta_arma13" and not fast.check().ok)

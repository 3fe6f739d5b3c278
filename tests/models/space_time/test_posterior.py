"""The whole posterior: against quadrature, between the engines, and by recovery."""

import numpy as np
import pytest
from scipy import special, stats

import pyspatial as ps
from pyspatial.core.convergence import ess_of_mean
from pyspatial.inference.mode import find_modes
from pyspatial.models.space_time.conditional import Conditional
from pyspatial.models.space_time.hmc import basis_for_stan
from pyspatial.models.space_time.marginal import Marginal
from pyspatial.priors import Fixed, Normal
from tests.models.space_time import plain
from tests.models.space_time.examples import TRUTH, example, poor_starts


def test_laplace_matches_quadrature_of_the_dense_model():
    model = plain.case(
        "dynamic", 5, **dict.fromkeys(["sigma", "sigma_phi", "level_phi"], Fixed(0.5))
    )
    model = model.replace(
        priors=model.priors | {"dynamic_x_sd": Fixed(0.1), "dynamic_x_phi": Fixed(0)}
    )
    grid, logs, moments, left_out = np.linspace(0.005, 2, 100), [], [], []
    for sd in grid:
        dense = plain.Dense(model, model._bound.parameters.fixed | {"level_sd": sd})
        logs.append(dense.log_likelihood + model.priors["level_sd"].log_density(sd))
        mean, covariance = dense.posterior(dense.states["level"])
        moments.append([mean, mean**2 + covariance.diagonal()])
        left_out.append(dense.left_out())
    weights, fit = special.softmax(logs), model.fit("laplace", seed=1)
    mean, square = np.tensordot(weights, moments, 1)
    np.testing.assert_allclose(fit.summary().loc["level_sd", "mean"], weights @ grid, rtol=0.01)
    np.testing.assert_allclose(fit.effect("level")["mean"], mean, atol=0.005)
    np.testing.assert_allclose(fit.effect("level")["sd"], np.sqrt(square - mean**2), rtol=0.01)
    evidence = special.logsumexp(logs) + np.log(grid[1] - grid[0])
    elpd = -np.log(weights @ np.exp(-np.array(left_out))).sum()
    found = fit.criteria()[["log_marginal_likelihood", "elpd_loo"]]
    np.testing.assert_allclose(found, [evidence, elpd], atol=0.1)


@pytest.mark.parametrize("name", ["holes", "all", "repeats"])
def test_simulation_has_the_distribution_that_is_fitted(name):
    narrow = dict.fromkeys(
        ["level_initial", "slope_initial", "x" if name == "holes" else "w"], Normal(1, 0.5)
    )
    model = plain.case(name, 4, **narrow)
    values = plain.some_values(model)
    dense, rng = plain.Dense(model, values), np.random.default_rng(0)
    bound = model._bound
    draws = [bound._simulate(bound._draw_parameters(values, rng), rng) for _ in range(1000)]
    levels = dense.states["level"].reshape(-1, dense.all.shape[1])
    for found, expected in (
        ([y for y, _ in draws], dense.responses),
        ([states["level"].ravel() for _, states in draws], levels),
    ):
        root = np.linalg.cholesky(expected[:, 1:] @ expected[:, 1:].T)
        white = np.linalg.solve(root, (found - expected[:, 0]).T)
        assert np.abs(white.mean(axis=1)).max() < 4 / len(draws) ** 0.5
        assert np.abs(np.cov(white) - np.eye(len(white))).max() < 6 / len(draws) ** 0.5


def assert_engines_agree(model, **options):
    exact, fast = model.fit("hmc", seed=1, **options), model.fit("laplace", seed=1)
    comparison = ps.compare_methods(exact, fast)
    assert exact.check().ok and fast.check().ok
    assert comparison.agree, comparison
    print(comparison, exact.check(), exact.criteria(), fast.criteria(), sep="\n")
    gaps = (exact.criteria() - fast.criteria()).abs()
    terms = (
        2 * len(model.data) * np.log(exact._fitted.result.draws["sigma"])
    )  # the deviance's noisy part
    deviance_error = terms.std() / ess_of_mean(terms[..., None])[0] ** 0.5
    assert gaps[["dic", "p_d"]].max() < 4 * deviance_error
    assert gaps["waic"] < 2
    # Past a Pareto k of 0.7 neither engine's leave-one-out density has a usable error.
    first, second = exact._fitted.pointwise(), fast._fitted.pointwise()
    reliable = np.maximum(first["pareto_k"], second["pareto_k"]) < 0.7
    gap = np.sum((first["log_cpo"] - second["log_cpo"])[reliable])
    print(f"{np.sum(~reliable)} unreliable cells; the others differ by {gap:.2f}")
    assert reliable.mean() > 0.95 and abs(gap) < 1
    assert exact.idata.posterior.data_vars.keys() == fast.idata.posterior.data_vars.keys()


def test_engines_agree_on_a_small_model():
    assert_engines_agree(plain.case("dynamic", times=10), chains=2, draws=1500)


@pytest.mark.slow
def test_engines_agree_with_several_rows_in_a_cell():
    assert_engines_agree(plain.model(plain.data(10, "repeats")), chains=2, draws=1500)


@pytest.mark.parametrize("name", TRUTH)
def test_examples_are_recovered(name):
    model, states = example(name)
    fit = model.fit("laplace", seed=1, draws=200)
    summary = fit.summary()
    assert fit.check().ok and list(summary.index) == list(TRUTH[name])
    errors = (summary["mean"] - list(TRUTH[name].values())) / summary["sd"]
    assert errors.abs().max() < stats.norm.isf(0.001)
    if name == "eire":  # the sds from the 4,000 HMC draws of the slow test
        by_hmc = [0.0126, 0.0812, 0.0133, 0.0668, 0.00926, 0.0230]
        np.testing.assert_allclose(summary["sd"], by_hmc, rtol=0.1)
    for state, truth in states.items():
        table = fit.effect(state)
        assert 0.92 < truth.between(table["q2.5"], table["q97.5"]).mean() < 0.98
        assert np.corrcoef(truth, table["mean"])[0, 1] > 0.9


@pytest.mark.parametrize("name", TRUTH)
def test_the_search_alone_recovers_from_poor_starts(name):
    marginal = Marginal(example(name)[0]._bound.panel)
    parameters = marginal.parameters
    (usual,) = find_modes(marginal, [parameters.initial()], tolerance=1e-3)
    for start in poor_starts(name):
        u = parameters.unconstrain(parameters.starting_values(start))
        (found,) = find_modes(marginal, [u], tolerance=1e-3)
        assert found.converged
        assert (
            np.abs((found.point - usual.point) / np.sqrt(usual.covariance.diagonal())).max() < 0.1
        )


def test_interpolated_pointwise_log_likelihood():
    model = example("nc_sids")[0]
    result = model.fit("laplace", seed=1, draws=600)._fitted.result
    values = {name: x[-100:] for name, x in model._bound.values(result).items()}
    exact = Conditional(model._bound.panel, model._bound.dynamics.theta(values)).left_out()
    errors = model._bound.log_likelihood(result)[-100:] - exact
    # This variance is the penalty in WAIC and, nearly, in leave-one-out.
    assert 1e-12 < errors.var() < 0.01 * exact.var(axis=0).mean()
    assert abs(errors.mean(axis=0).sum()) < 0.1


def test_a_start_changes_no_result():
    model = plain.case("level", times=15)
    usual, other = (model.fit("laplace", seed=1, start=x) for x in (None, {"sigma": 300.0}))
    assert ps.compare_methods(usual, other).agree


@pytest.mark.slow
@pytest.mark.parametrize(("missing", "draws"), [(0, 1000), (0.01, 500)])
def test_engines_agree_on_north_carolina(missing, draws):
    model = example("nc_sids", missing=missing)[0]
    assert basis_for_stan(model._bound.panel).split
    assert_engines_agree(model, draws=draws)


@pytest.mark.slow
def test_engines_agree_on_eire():
    assert_engines_agree(example("eire")[0])

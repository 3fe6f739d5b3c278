"""Both filters, in Python and in Stan, against one dense normal distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pyspatial.inference.stan.embedded import embedded_model
from pyspatial.inference.stan.library import load_program
from pyspatial.models.space_time.conditional import Conditional
from pyspatial.models.space_time.hmc import stan_data
from pyspatial.models.space_time.marginal import Marginal
from pyspatial.priors import Fixed
from tests.models.space_time import plain

SPLITTABLE = ["level", "slope", "holes", "shared", "reverting", "still"]
PATHS = [(name, False) for name in plain.CASES] + [(name, True) for name in SPLITTABLE]


def close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), rtol=tolerance, atol=tolerance)


def test_the_split_is_offered_only_where_it_is_valid():
    assert [name for name in plain.CASES if plain.case(name)._bound.panel.can_split] == SPLITTABLE


@pytest.mark.parametrize(("name", "split"), PATHS)
def test_likelihood_moments_and_leave_one_out(name, split):
    model = plain.case(name)
    sets = [plain.some_values(model, seed) for seed in (0, 1)]
    theta = model._bound.dynamics.theta({x: np.array([each[x] for each in sets]) for x in sets[0]})
    given = Conditional(model._bound.panel.with_basis(split), theta)
    means, coefficient_sds, state_sds = given.moments()
    for i, values in enumerate(sets):
        dense = plain.Dense(model, values)
        close(given.log_likelihood[i], dense.log_likelihood, 1e-9)
        close(given.left_out()[i], dense.left_out())
        close(means.errors[i], dense.posterior(dense.cell_errors)[0])
        for quantity, mean, sd in (
            (dense.coefficients, means.coefficients[i], coefficient_sds[i]),
            (np.array([*dense.states.values()]), means.states[i], state_sds[i]),
        ):
            expected, covariance = dense.posterior(quantity)
            close(mean, expected)
            close(sd, np.sqrt(covariance.diagonal()))


@pytest.mark.parametrize(("name", "split"), PATHS)
def test_gradient(name, split):
    model = plain.case(name)
    marginal, parameters = Marginal(model._bound.panel.with_basis(split)), model._bound.parameters
    u = parameters.unconstrain(plain.some_values(model))
    points = u + 1e-4 * np.vstack([np.eye(len(u)), -np.eye(len(u))])
    above, below = np.split(marginal.evaluate(points).log_likelihoods, 2)
    close(marginal.gradients(u[None])[1], (above - below) / 2e-4, 1e-5)


@pytest.mark.parametrize(
    ("name", "split"), [("all", False), ("repeats", False), ("holes", True), ("shared", True)]
)
def test_draws_have_the_joint_posterior(name, split):
    model, count = plain.case(name, times=5), 20_000
    values = plain.some_values(model)
    given = Conditional(model._bound.panel.with_basis(split), model._bound.dynamics.theta(values))
    draws = np.hstack([x.reshape(count, -1) for x in given.sample(np.random.default_rng(1), count)])
    dense = plain.Dense(model, values)
    states = np.array([*dense.states.values()]).reshape(-1, dense.all.shape[1])
    mean, covariance = dense.posterior(np.vstack([dense.coefficients, states, dense.cell_errors]))
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4.5 / count**0.5
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 6 / count**0.5


@pytest.mark.parametrize(
    ("name", "split"),
    [(name, True) for name in ("level", "reverting", "still")]
    + [(name, False) for name in ("dynamic", "all", "no trend", "repeats")],
)
def test_stan_density(name, split):
    model = plain.case(name, times=5)
    panel, parameters = model._bound.panel.with_basis(split), model._bound.parameters
    data = stan_data(panel, panel.dynamics.parameters.initial())
    data |= panel.dynamics.parameters.stan_data()
    program, rng, gaps = (
        embedded_model(load_program("space_time"), data),
        np.random.default_rng(0),
        [],
    )
    for _ in range(4):
        raw, holes = rng.normal(size=data["n_free"]), rng.normal(size=data["n_holes"])
        u, frame = data["theta_centre"] + raw, model.data.copy()
        if len(holes):
            rows = np.ravel_multi_index(panel.holes, panel.shape)
            filled = (
                data["yX"][..., 0].ravel()[rows] + data["hole_centre"] + data["hole_root"] @ holes
            )
            frame.loc[rows, "y"], frame.loc[rows, "x"] = filled, model.data["x"].mean()
        dense = plain.Dense(model, parameters.values(u), frame)
        found = program.log_prob_grad(np.append(raw, holes))[0]
        gaps.append(found - dense.log_likelihood - parameters.log_prior(u))
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("name", ["holes", "all", "no trend"])
def test_predictions_forecasts_and_criteria_with_known_parameters(name):
    values, count = plain.some_values(plain.case(name)), 10_000
    model = plain.case(name, **{key: Fixed(value) for key, value in values.items()})
    fit = model.fit("laplace", seed=1, draws=count)
    future = plain.data(10, seed=1).query("t > 7").assign(y=np.nan)
    whole = pd.concat([model.data, future], ignore_index=True)
    dense = plain.Dense(model, values, whole)
    signal, response = dense.posterior(dense.signal), dense.posterior(dense.responses)
    errors = dense.errors[:, 1:] @ dense.errors[:, 1:].T
    expected = {
        "mean": (signal[0], signal[1].diagonal()),
        "response": (
            np.where(dense.seen, signal[0], response[0]),
            np.where(dense.seen, (signal[1] + errors).diagonal(), response[1].diagonal()),
        ),
    }
    for kind, (mean, variance) in expected.items():
        table = fit.predict(whole, kind)
        close(table["mean"], mean, 1e-5)
        np.testing.assert_allclose(table["sd"], np.sqrt(variance), rtol=4 / np.sqrt(2 * count))
    close(fit.forecast(3, future), table[-len(future) :])
    joint = fit.forecast(3, future, draws=True).to_numpy()[0]
    covariance = response[1][-len(future) :, -len(future) :]
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((np.cov(joint.T) - covariance) / np.outer(sd, sd)).max() < 6 / count**0.5

    assert_criteria(fit, dense, whole)


def assert_criteria(fit, dense, whole):
    signal, errors = dense.posterior(dense.signal), dense.errors[:, 1:] @ dense.errors[:, 1:].T
    criteria, seen = fit.criteria(), np.ix_(dense.seen, dense.seen)
    close(criteria["log_marginal_likelihood"], dense.log_likelihood)
    close(criteria["elpd_loo"], dense.left_out().sum())
    p_d = np.trace(np.linalg.solve(errors[seen], signal[1][seen]))
    at_mean = stats.multivariate_normal(signal[0][dense.seen], errors[seen])
    close(criteria[["p_d", "dic"]], [p_d, 2 * p_d - 2 * at_mean.logpdf(whole["y"].dropna())])


@pytest.mark.parametrize("lacking", ["repeats", "holes"])
def test_further_rows_in_a_cell_and_criteria_with_known_parameters(lacking):
    model, count = plain.case("repeats").replace(data=plain.data(7, lacking)), 10_000
    values = plain.some_values(model)
    model = model.replace(priors={key: Fixed(value) for key, value in values.items()})
    fit = model.fit("laplace", seed=1, draws=count)
    new = plain.data(9, "repeats", seed=1).query("t > 7" if lacking == "holes" else "t < 10")
    whole = pd.concat([model.data, new.assign(y=np.nan)], ignore_index=True)
    dense = plain.Dense(model, values, whole)
    mean, covariance = dense.posterior(dense.responses[-len(new) :])
    sd, table = np.sqrt(covariance.diagonal()), fit.predict(new)
    close(table["mean"], mean, 1e-5)
    np.testing.assert_allclose(table["sd"], sd, rtol=4 / np.sqrt(2 * count))
    close(fit.predict(new[3:4]), table[3:4])
    # Differences within a cell hold only the rows' own errors, which the states would swamp.
    same_cell = new.groupby(["t", "a"]).ngroup().to_numpy()
    first, second = np.nonzero(np.triu(same_cell[:, None] == same_cell, 1))
    contrasts = np.vstack([np.eye(len(new)), np.eye(len(new))[first] - np.eye(len(new))[second]])
    joint = fit.predict(new, draws=True).to_numpy()[0] @ contrasts.T
    covariance = contrasts @ covariance @ contrasts.T
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((np.cov(joint.T) - covariance) / np.outer(sd, sd)).max() < 6 / count**0.5
    assert_criteria(fit, dense, whole)

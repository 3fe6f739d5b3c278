"""Every term, and every pair of terms, against dense algebra from the definitions."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.inference.laplace.approximation import at_mode, evidence_and_gradient
from pyspatial.inference.laplace.system import System
from pyspatial.priors import Fixed, LogNormal
from tests.dense import some_values
from tests.models.latent.kernels import KINDS, STATES, covariance, log_likelihood, model_of, table
from tests.stan.test_latent_programs import program_for, quadratic

pytestmark = [
    pytest.mark.filterwarnings("ignore::pyspatial.InputWarning"),
    pytest.mark.filterwarnings("ignore::pyspatial.FitWarning"),
]
ALONE = [kind for kind in KINDS if kind != "unstructured"]
PAIRS = [
    f"{a} x {b}" if k % 2 else f"{b} x {a}"
    for k, (a, b) in enumerate(combinations_with_replacement(KINDS, 2))
    if not {a, b} <= set(STATES) and {a, b} not in ({"unstructured"}, {"matern"})
]
NESTED = {
    "slope of a product": lambda: ps.Varying("x1", term("besag x rw1")),
    "product of a slope": lambda: ps.Interaction(ps.Varying("x1", term("leroux")), ps.AR1("t2")),
    "slope of a slope": lambda: ps.Varying("x2", ps.Varying("x1", term("iid"))),
    "three factors": lambda: ps.Interaction(term("besag x rw1"), ps.AR1("t2")),
    "three on the right": lambda: ps.Interaction(ps.IID("group2"), term("ar1 x level")),
    "copies of a product": lambda: ps.Varying(["Intercept", "x1"], term("iid x ar1")),
    "matern of three": lambda: ps.Interaction(term("besag x matern"), ps.AR1("t2")),
    "stretched matern": lambda: ps.Matern("east1", "north1", 1.3, anisotropy=True, neighbours=40),
    "shaped matern": lambda: ps.Matern("east1", "north1", LogNormal(0, 0.5), neighbours=40),
    "three with a covariance": lambda: ps.Interaction(term("rw2 x unstructured"), ps.AR1("t2")),
}
CASES = [*ALONE, *PAIRS, *(f"{how} {x}" for how in ("slope", "copies") for x in ALONE), *NESTED]


def term(case):
    if case in NESTED:
        return NESTED[case]()
    if " x " in case:
        first, second = case.split(" x ")
        return ps.Interaction(KINDS[first](1), KINDS[second](2))
    how, _, kind = case.rpartition(" ")
    columns = {"slope": "x1", "copies": ["Intercept", "x1"]}
    return ps.Varying(columns[how], KINDS[kind](1)) if how else KINDS[kind](1)


def some_quick(cases, every):
    slow = pytest.mark.slow
    return [x if k % every == 0 else pytest.param(x, marks=slow) for k, x in enumerate(cases)]


@pytest.mark.parametrize("case", CASES)
def test_the_evidence_its_gradient_and_the_posterior_match_dense_algebra(case):
    model = model_of(term(case))
    system, parameters = System(model._bound.latent), model._bound.parameters
    values, u = some_values(model, 1)
    at = at_mode(system, system.setting(u))
    evidence, gradient = evidence_and_gradient(at, u)
    assert evidence == pytest.approx(log_likelihood(model, values), abs=2e-5)

    step = 1e-4 * np.random.default_rng(2).normal(size=len(u))
    ahead, behind = (log_likelihood(model, parameters.values(u + x)) for x in (step, -step))
    assert gradient @ step == pytest.approx((ahead - behind) / 2, rel=1e-4, abs=1e-8)

    prior = covariance(model, values, model.data)
    gain = np.linalg.solve(prior + values["sigma"] ** 2 * np.eye(len(prior)), prior)
    np.testing.assert_allclose(at.variances[0], np.diag(gain) * values["sigma"] ** 2, atol=1e-6)


@pytest.mark.parametrize("case", [*ALONE, *some_quick(CASES[len(ALONE) :], 9)])
def test_stans_density_integrates_to_the_exact_marginal_posterior(case):
    model, gaps = model_of(term(case)), []
    parameters = model._bound.parameters
    stan, data = program_for(model, 3000, guided=True)
    for seed in range(2):
        values, u = some_values(model, seed)
        value, gradient, curvature = quadratic(stan, u - parameters.initial(), data["n_raw"])
        gain = gradient @ np.linalg.solve(curvature, gradient) - np.linalg.slogdet(curvature)[1]
        gaps.append(value + gain / 2 - log_likelihood(model, values) - parameters.log_prior(u))
    # Stan approximates an anisotropic determinant and a Matern's root, and each fit checks both.
    is_stretched = "anisotropic" in case or "stretched" in case
    assert np.ptp(gaps) < (0.1 if is_stretched else 0.01 if "matern" in case else 1e-4)


@pytest.mark.parametrize("case", some_quick(CASES, 7))
def test_simulation_has_the_defining_covariance(case):
    model, rng, count = model_of(term(case)), np.random.default_rng(2), 60
    values, latent = some_values(model, 1)[0], model._bound.latent
    theta = latent.parameters.theta_of(values)
    draws = np.array([latent.precision.sample(theta, rng) for _ in range(count)])
    scales, axes = np.linalg.eigh(covariance(model, values, model.data))
    kept = scales > 1e-10 * scales.max()
    scores = latent.all_rows.linear(draws.T).T @ axes[:, kept] / np.sqrt(scales[kept])
    assert np.mean(scores**2) == pytest.approx(1, abs=4.5 * np.sqrt(2 / scores.size))


def unseen_rows(case):
    """Rows with new levels, later times or both, in each way that the terms allow."""
    rows = table(24, seed=5)
    ahead = np.random.default_rng(6).integers(0, 3, (7, len(rows))) * [[0, 1, 1] * 8]
    if "unstructured" not in case and "covariance" not in case:
        rows[["group1", "group2"]] += 3 * (ahead[:2].T > 0)
    if "rw2" not in case and "cyclic" not in case and "covariance" not in case:
        rows[["z1", "z2"]] = np.where(ahead[2:4].T, 4 + ahead[2:4].T, rows[["z1", "z2"]])
    rows[["t1", "t2", "time"]] += 3 * ahead[4:].T
    return rows.drop(columns="y")


@pytest.mark.parametrize("case", some_quick(CASES, 5))
def test_predictions_at_new_levels_and_times_match_dense_algebra(case):
    free, draws = model_of(term(case)), 4000
    values = some_values(free, 1)[0]
    for names in free._bound.terms[0].correlations:
        values |= dict.fromkeys(names, 0.0) if len(names) > 1 else {}  # no other can be fixed
    known = {name: Fixed(values[name]) for name in free._bound.parameters.free_names}
    model, new = model_of(term(case), priors=known), unseen_rows(case)
    fit = model.fit("laplace", draws=draws, seed=1, progress=False)

    seen = len(model.data)
    whole = covariance(model, values, pd.concat([model.data, new]))
    total = whole[:seen, :seen] + values["sigma"] ** 2 * np.eye(seen)
    gain = np.linalg.solve(total, whole[:seen, seen:]).T
    centre = model._bound.latent.predictor.offset[0]
    mean = centre + gain @ (model.data["y"] - centre)
    spread = whole[seen:, seen:] - gain @ whole[:seen, seen:]
    sd = np.sqrt(np.diag(spread))

    summary = fit.predict(new, "linear", progress=False)
    np.testing.assert_allclose((summary["mean"] - mean) / sd, 0, atol=4.5 / np.sqrt(draws))
    np.testing.assert_allclose(summary["sd"] / sd, 1, atol=4.5 / np.sqrt(2 * draws))
    joint = np.cov(np.reshape(fit.predict(new, "linear", draws=True).values, (draws, -1)).T)
    np.testing.assert_allclose((joint - spread) / np.outer(sd, sd), 0, atol=7 / np.sqrt(draws))

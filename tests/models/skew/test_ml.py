import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import pyspatial as ps
from pyspatial.models.skew.chains import Hamiltonian, Whitened
from tests.models.skew import cases
from tests.shared import reference, shared_data

ALGORITHMS = ["hmc-em", "metropolis-em"]
Fixed = ps.priors.Fixed


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_gaussian_field_reproduces_geor(algorithm):
    peer = reference("parana_exponential")
    built = ps.SkewSGLMM(
        "rainfall ~ east + north", shared_data("parana"), coords=("east", "north"), skew=False
    )
    result = built.fit("ml", algorithm=algorithm, seed=1)
    ours, theirs = result.summary(), pd.DataFrame(peer["estimates"]).T
    for name in ("field_sd", "sigma"):
        ours.loc[name, "se"] *= 2 * ours.loc[name, "estimate"]
        ours.loc[name, "estimate"] **= 2
    assert np.abs((ours["estimate"].to_numpy() - theirs["estimate"]) / theirs["se"]).max() < 0.01
    # Over seeds these standard errors have an sd of 0.9%.
    np.testing.assert_allclose(ours["se"][3:], theirs["se"][3:], rtol=4 * 0.009)
    np.testing.assert_allclose(ours["se"][:3], theirs["se"][:3], rtol=0.1)  # geoR's ignore the rest
    assert result.criteria()["loglik"] == pytest.approx(peer["loglik"], abs=0.01)
    predicted = result.predict(pd.DataFrame(peer["kriging"]["sites"]))
    np.testing.assert_allclose(predicted["mean"], peer["kriging"]["mean"], atol=1.5)


@pytest.fixture(scope="module")
def exact():
    """Counts at five sites, and the maximum of a likelihood averaged over exact fields."""
    data, rng = cases.simulated(5, repeats=3, seed=2, field_sd=1.2), np.random.default_rng(0)
    known = (np.full(150_000, value) for value in (0.4, 0.95, 0.0))
    e = cases.fields_by_rejection(data[["x", "y"]].to_numpy()[::3], *known, rng)
    y, w = (data[name].to_numpy().reshape(5, 3) for name in ("c", "w"))

    def loglik(point):
        fixed, field = point[0] + point[1] * w, point[2] * e
        logs = field @ y.sum(1) - np.exp(field) @ np.exp(fixed).sum(1)
        constant = np.sum(y * fixed - special.gammaln(y + 1))
        return special.logsumexp(logs) - np.log(len(e)) + constant

    best = optimize.minimize(lambda x: -loglik(x), [0.5, 0.4, 1.0]).x
    steps = 1e-3 * np.eye(3)
    hessian = [
        [sum(i * j * loglik(best + i * a + j * b) for i in (1, -1) for j in (1, -1)) for b in steps]
        for a in steps
    ]
    se = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / -4e-6)))
    priors = {"range": Fixed(0.4), "skewness": Fixed(0.95)}
    return cases.model(data, priors=priors), best, se, loglik(best)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_skew_field_matches_the_exact_likelihood(exact, algorithm):
    built, best, se, loglik = exact
    result = built.fit("ml", algorithm=algorithm, seed=1, tolerance=0.01)
    assert np.abs((result.summary()["estimate"] - best) / se).max() < 0.1
    np.testing.assert_allclose(result.summary()["se"], se, rtol=0.1)
    assert result.criteria()["loglik"] == pytest.approx(loglik, abs=0.1)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_em_finds_the_maximum_from_a_poor_start(exact, algorithm, monkeypatch):
    built, best, se, _ = exact
    start = np.log([0.3]), np.zeros(2)
    monkeypatch.setattr("pyspatial.models.skew.em.approximate_maximum", lambda *_: start)
    result = built.fit("ml", algorithm=algorithm, seed=1)
    assert len(result.trace()) > 2
    assert np.abs((result.summary()["estimate"] - best) / se).max() < 0.15
    with pytest.warns(ps.FitWarning, match="not converged|flat"):
        built.fit("ml", algorithm=algorithm, seed=1, max_iterations=1)


def test_reported_monte_carlo_error_is_the_spread_over_seeds(exact):
    fits = [exact[0].fit("ml", seed=seed) for seed in range(40)]
    estimates = np.array([each.summary()["estimate"] for each in fits])
    spread = np.max(estimates.std(axis=0, ddof=1) / exact[2])
    reported = np.mean([each.trace()["monte_carlo_error"].iloc[-1] for each in fits])
    assert reported < 0.03 and 0.6 < spread / reported < 1.4


@pytest.mark.parametrize("family", cases.AUX)
def test_recovers_the_parameters(family):
    data = cases.simulated(30, family, repeats=6, range=0.15, Intercept=0.0)
    result = cases.model(data, family, priors={"skewness": Fixed(0.8)}).fit("ml", seed=1)
    truth = pd.Series(cases.TRUTH | cases.AUX[family] | {"range": 0.15, "Intercept": 0.0})
    table = result.summary().drop("range")
    assert result.check().ok
    for name, (estimate, se) in table[["estimate", "se"]].iterrows():
        linear = name in ("Intercept", "w")
        miss = estimate - truth[name] if linear else estimate * np.log(estimate / truth[name])
        assert abs(miss) < 3.5 * se, name


def test_an_estimate_at_its_bound_is_marked():
    data = cases.design(12).assign(c=[3, 4] * 6)
    with pytest.warns(ps.FitWarning, match="'field_sd'.* at a bound"):
        result = cases.model(data, skew=False).fit("ml", seed=1)
    assert np.isnan(result.summary().loc["field_sd", "se"])


def test_no_chain_stays_behind_a_gate():
    values = cases.TRUTH | {"skewness": 0.99, "threshold": 0.0}
    target = cases.model(cases.simulated(30))._bound.target(
        False, coefficients=np.array([0.5, 0.4])
    )
    whitened = Whitened(target.approximate(values), 0.0)
    chains = Hamiltonian(30, np.random.default_rng(0))
    chains.u[:, 0] = -30 * whitened.root.sum(axis=1) / np.linalg.norm(whitened.root.sum(axis=1))
    excess = whitened.excess(chains.run(whitened, 0, 1))
    assert excess[0] > np.median(excess) - 10

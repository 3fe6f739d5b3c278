"""Both Bayesian engines against weighted draws from the prior, which need no Z at all."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special

import pyspatial as ps
from pyspatial.inference.by_spline import SplineIntegrator
from pyspatial.inference.stan.embedded import embedded_model
from pyspatial.inference.stan.library import load_program
from pyspatial.models.skew import regions
from pyspatial.models.skew.laplace import Posterior
from pyspatial.models.skew.stan_data import stan_data
from tests.models.skew import cases
from tests.shared import shared_data

P = ps.priors
DRAWS = 200_000
CASES = [*cases.AUX, "threshold", "gaussian field"]


@cache
def small(case):
    """A model of four sites, one without a response, and the exact posterior's weighted draws."""
    family, rng = case if case in cases.AUX else "poisson", np.random.default_rng(3)
    data = cases.simulated(4, family, repeats=2, seed=4)
    data["c"] = data["c"].where(data.index < 6)
    priors = {
        "coefficients": P.Normal(0.2, 0.4),
        "field_sd": P.LogNormal(-0.2, 0.3),
        "range": P.Uniform(0.1, 1.5),
        **{name: P.LogNormal(np.log(value), 0.4) for name, value in cases.AUX[family].items()},
    }
    if case == "threshold":
        priors |= {"threshold": P.Uniform(-1, 0.3), "range": P.Fixed(0.5)}
    built = cases.model(data, family, priors=priors, skew=case != "gaussian field")
    draws = {name: prior.quantile(rng.random(DRAWS)) for name, prior in built.priors.items()}
    gate = (draws.get(name, np.zeros(DRAWS)) for name in ("skewness", "threshold"))
    e = cases.fields_by_rejection(data[["x", "y"]].to_numpy()[::2], draws["range"], *gate, rng)
    field = draws["field_sd"][:, None] * np.repeat(e, 2, axis=1)
    eta = draws["Intercept"][:, None] + np.outer(draws["w"], data["w"]) + field
    aux = next((draws[name][:, None] for name in cases.AUX[family]), None)
    pointwise = cases.log_likelihood(family, data["c"].to_numpy()[:6], eta[:, :6], aux)
    return built, draws | dict(enumerate(field.T)), eta, pointwise


def assert_close(result, case, slack):
    _, draws, _, pointwise = small(case)
    weights = special.softmax(pointwise.sum(axis=1))
    tolerance = slack + 4 * np.sqrt(weights @ weights)
    for name, row in [*result.summary().iterrows(), *result.effect("field").iterrows()]:
        mean = weights @ draws[name]
        sd = np.sqrt(weights @ (draws[name] - mean) ** 2)
        assert abs(row["mean"] - mean) < tolerance * sd, name
        assert abs(row["sd"] - sd) < tolerance * sd, name


@pytest.mark.parametrize("case", CASES)
def test_hmc(case):
    assert_close(cases.fit(small(case)[0], "hmc", chains=2), case, slack=4 / np.sqrt(1500))


@pytest.mark.parametrize("case", CASES)
def test_laplace(case):
    built, _, _, pointwise = small(case)
    result = cases.fit(built)
    assert result.check().ok
    assert_close(result, case, slack=0.08)
    evidence = special.logsumexp(pointwise.sum(axis=1)) - np.log(DRAWS)
    assert result.criteria()["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.08)


@pytest.mark.parametrize("method", ["hmc", "laplace"])
@pytest.mark.parametrize("case", ["gaussian", "poisson"])
def test_regions_leave_the_posterior_alone(case, method, monkeypatch):
    monkeypatch.setattr(regions, "_cuts", lambda *_: [-0.7, 0.1])
    options = {"chains": 2} if method == "hmc" else {}
    assert_close(cases.fit(small(case)[0], method, **options), case, slack=0.1)


def test_a_region_weighs_the_same_in_any_coordinates():
    """Importance sampling of Stan's density gives one evidence, whatever the guide."""
    rng, target = (
        np.random.default_rng(0),
        cases.model(cases.simulated(6, repeats=3))._bound.target(False),
    )
    part, evidence = Posterior(target, "auto", progress=False, repair=False).parts[0], []
    for stretch in (1.0, 1.3):
        values, nodes = part.draw(rng, 1024, 16)
        guide = part.parameters, values | {"field_sd": stretch * values["field_sd"]}, nodes
        data = stan_data(target, [guide], target.log_z.axes[0].low)
        program = embedded_model(load_program("skew_sglmm"), data)
        excess = [program.log_prob_grad(x)[0] + x @ x / 2 for x in rng.normal(size=(4000, 11))]
        evidence.append(special.logsumexp(excess))
    assert evidence[0] == pytest.approx(evidence[1], abs=0.1)


@pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
@pytest.mark.parametrize("case", ["gaussian", "poisson"])
def test_leave_one_out(case):
    built, _, eta, pointwise = small(case)
    table = cases.fit(built).cross_validate()
    weights = special.softmax(pointwise.sum(axis=1, keepdims=True) - pointwise, axis=0)
    linear = (weights * eta[:, :6]).sum(axis=0)
    sd = np.sqrt((weights * (eta[:, :6] - linear) ** 2).sum(axis=0))
    assert np.abs((table["linear"] - linear) / sd).max() < 0.15  # 200 draws of the parameters
    np.testing.assert_allclose(table["linear_sd"], sd, rtol=0.1)
    mean = (weights * (eta if case == "gaussian" else np.exp(eta))[:, :6]).sum(axis=0)
    assert np.abs((table["mean"] - mean) / table["sd"]).max() < 0.1
    density = (weights * np.exp(pointwise)).sum(axis=0)
    np.testing.assert_allclose(table["log_density"], np.log(density), atol=0.1)


def test_tabulated_precision_matches_factorisation():
    rng, target = np.random.default_rng(0), cases.model(cases.simulated(30))._bound.target(False)
    part = Posterior(target, "mode", progress=False).parts[0]
    guide = part.parameters, *part.draw(rng, 200)
    data = stan_data(target, [guide], target.sites.range_limits[0])
    assert data["n_terms"] > 0
    none = {"n_terms": 0} | {name: data[name][:0] for name in ("contrasts", "levels", "log_dets")}
    fast, slow = (embedded_model(load_program("skew_sglmm"), x) for x in (data, data | none))
    pairs = [(fast.log_prob_grad(x), slow.log_prob_grad(x)) for x in rng.normal(size=(20, 35))]
    assert np.ptp([a[0] - b[0] for a, b in pairs]) < 0.03
    assert max(np.abs(a[1] - b[1]).max() for a, b in pairs) < 0.05


@pytest.mark.slow
def test_engines_agree_on_rongelap():
    """A mode of 1% holds half of the intercept's variance, so its sd needs many draws."""
    data = shared_data("rongelap")
    built = cases.model(data, formula="counts ~ 1", exposure="time")
    exact, fast = cases.fit(built, "hmc", draws=5000), cases.fit(built, draws=20_000)
    print(exact, fast, sep="\n")
    assert exact.check().ok and fast.check().ok
    assert exact.check().diagnostics["mode_share_gap"] < 0.05
    for a, b in ((exact.summary(), fast.summary()), (exact.effect("field"), fast.effect("field"))):
        assert ((a["mean"] - b["mean"]).abs() / a["sd"]).max() < 0.2
        assert np.abs(np.log(a["sd"] / b["sd"])).max() < 0.25


def test_the_guide_follows_informative_data():
    """Large counts pin the field against the gates. A poor guide there hides a whole mode."""
    built = cases.model(cases.simulated(40, Intercept=6.0, skewness=0.99, range=0.05))
    rng, target = np.random.default_rng(0), built._bound.target(False)
    part = Posterior(target, "auto", progress=False, repair=False).parts[-1]
    data = stan_data(
        target, [(part.parameters, *part.draw(rng, 1024, 16))], target.log_z.axes[0].low
    )
    program = embedded_model(load_program("skew_sglmm"), data)
    excess = [program.log_prob_grad(x)[0] + x @ x / 2 for x in rng.normal(size=(200, 45))]
    assert np.subtract(*np.quantile(excess, [0.9, 0.1])) < 2.5


def test_chains_that_miss_a_mode_are_marked(monkeypatch):
    monkeypatch.setattr(regions, "_cuts", lambda *_: [0.0])
    monkeypatch.setattr("pyspatial.models.skew.hmc._LEAST_SHARE", 0.5)
    result = cases.fit(cases.model(cases.simulated(6)), "hmc", chains=1, draws=200)
    assert "may have missed" in str(result.check())


def test_a_wild_integration_neither_derails_hmc_nor_passes_unmarked(monkeypatch):
    def wild(self, rng):
        found, audit = integrate(self, rng)
        return replace(found, cloud=found.cloud + 50, error=3.0), audit

    integrate = SplineIntegrator.integrate
    monkeypatch.setattr(SplineIntegrator, "integrate", wild)
    monkeypatch.setattr("pyspatial.inference.driver._LONGEST", 0)
    built = small("poisson")[0]
    assert_close(cases.fit(built, "hmc", chains=2), "poisson", slack=0.1)
    assert "irregular" in str(cases.fit(built, draws=100).check())

"""Models with every kind of likelihood, against joint densities written from their definitions.

Each has group effects with an independent normal prior. `Case.log_likelihood` takes the model's
reported values by name.
"""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import pyspatial as ps
from pyspatial.inference.laplace.approximation import at_mode, evidence_and_gradient
from pyspatial.inference.laplace.stored import stored_points
from pyspatial.inference.stan.embedded import embedded_model
from pyspatial.inference.stan.latent import latent_data
from pyspatial.inference.stan.library import load_program
from pyspatial.inference.stan.parts import Guide
from pyspatial.priors import Fixed, LogNormal
from tests.components.laws import law
from tests.dense import some_values

RNG = np.random.default_rng(3)
ROWS = pd.DataFrame({"x": RNG.normal(size=36), "group": np.arange(36) % 4, "n": 6})
ROWS["count"] = RNG.integers(0, 6, 36) * (RNG.random(36) < 0.7)
ROWS["amount"] = RNG.gamma(3, 0.5, 36)
ROWS["catch"] = ROWS["amount"] * (ROWS["count"] > 0)
ROWS["share"], ROWS["grade"] = RNG.uniform(0.1, 0.9, 36), np.arange(36) // 3 % 4 + 1
ROWS["se"] = RNG.uniform(0.5, 2, 36)
GROUPS = [ps.IID("group")]
COLUMN = {"poisson": "count", "binomial": "count", "beta": "share", "ordinal": "grade"}
COLUMN |= {"tweedie": "catch", "hurdle_gamma": "catch", "hurdle_lognormal": "catch"}


def column_of(family):
    return COLUMN.get(family) or COLUMN.get(family.split("_")[-1], "amount")


def line(values, prefix=""):
    return values.get(f"{prefix}Intercept", 0) + values.get(f"{prefix}x", 0) * ROWS["x"].to_numpy()


def predictor(values, prefix=""):
    groups = values.get(f"{prefix}iid_group", np.zeros(4))
    return line(values, prefix) + groups[ROWS["group"]]


def star(family, data=ROWS, **options):
    trials = {"trials": "n"} if family.endswith("binomial") and "negative" not in family else {}
    options = {"terms": GROUPS} | trials | options
    return ps.STAR(f"{column_of(family)} ~ x", data, family=family, **options)


def law_of(model, values, zeros=0.0, prefix="", shared=0.0):
    family = model._bound.family
    spread = values.get(prefix + (family.names or ["none"])[0], 1.0)
    if f"{prefix}dispersion:x" in values:
        spread = np.exp(line(values, f"{prefix}dispersion:"))
    if model._bound.arguments["known_sd"]:
        spread = ROWS["se"].to_numpy()
    eta = predictor(values, prefix) + shared
    return law(
        family.name,
        family.link.inverse,
        eta,
        spread,
        zeros,
        {x.removeprefix(prefix): y for x, y in values.items()},
    )


def exact(family, **options):
    model, y = star(family, **options), ROWS[column_of(family)].to_numpy()

    def log_likelihood(values):
        zeros = predictor(values, "zeros:")
        zeros = (
            zeros
            + values.get("zeros:shared_iid_group_scale", 0) * values["iid_group"][ROWS["group"]]
        )
        return law_of(model, values, zeros).logpdf(y).sum()

    return model, log_likelihood


def censored(family, **options):
    """A quarter each of the rows are exact, at most a bound, at least one, and between two."""
    y, kind = ROWS[column_of(family)].to_numpy(float), np.arange(36) // 9
    step = 1 if column_of(family) == "count" else 0.05
    low, high = np.where(kind > 1, y, np.nan), np.where(kind % 2, y + step, np.nan)
    data = ROWS.assign(low=low, high=high, **{column_of(family): np.where(kind, np.nan, y)})
    # A count of at least zero says nothing, and is a missing response.
    model = star(family, data, between=("low", "high"), **options)

    def log_likelihood(values):
        known = law_of(model, values)
        below = np.where(kind > 1, known.cdf(y - (step == 1)), 0)
        mass = np.where(kind % 2, known.cdf(y + step) - below, known.sf(y - (step == 1)))
        return np.where(kind, np.log(mass), known.logpdf(y)).sum()

    return model, log_likelihood


def joint(first, second, **priors):
    parts = {
        "a": star(first),
        "b": star(second, terms=[*GROUPS, ps.Shared("a:iid_group")], priors=priors),
    }
    model = ps.Joint(parts)

    def log_likelihood(values):
        shared = values["b:shared_iid_group_scale"] * values["a:iid_group"][ROWS["group"]]
        laws = law_of(parts["a"], values, prefix="a:"), law_of(parts["b"], values, 0, "b:", shared)
        responses = (ROWS[column_of(family)].to_numpy() for family in (first, second))
        return sum(each.logpdf(y).sum() for each, y in zip(laws, responses, strict=True))

    return model, log_likelihood


def points():
    """Four squares are the groups. The hole takes a quarter of the first."""
    region = shapely.box(0, 0, 2, 2) - shapely.box(0.25, 0.25, 0.75, 0.75)
    sites = pd.DataFrame(np.random.default_rng(1).uniform(0, 2, (40, 2)), columns=["east", "north"])
    sites = sites[shapely.contains_xy(region, sites["east"], sites["north"])]
    squares = pd.DataFrame({"east": [0.5, 0.5, 1.5, 1.5], "north": [0.5, 1.5] * 2})
    squares = squares.assign(group=range(4), x=[0.3, -1.0, 0.8, 0.1])
    where = {"coords": ("east", "north"), "region": region, "covariates": squares}
    model = ps.PointProcess("~ x", sites, **where, terms=GROUPS, cell_size=0.4)

    def log_likelihood(values):
        eta = values["Intercept"] + values["x"] * squares["x"].to_numpy() + values["iid_group"]
        own = 2 * (sites["east"] > 1) + (sites["north"] > 1)
        return eta[own].sum() - np.exp(eta) @ [0.75, 1, 1, 1]

    return model, log_likelihood


CASES = {x: lambda x=x: exact(x) for x in ("lognormal", "volatility", "beta_binomial", "tweedie")}
CASES |= {
    f"ordinal {x}": lambda x=x: exact("ordinal", link=x) for x in ("logit", "probit", "cloglog")
}
for each in ("poisson", "negative_binomial", "binomial"):
    CASES[f"inflated {each}"] = lambda x=each: exact(f"zero_inflated_{x}", zeros="~ x")
for each in ("poisson", "negative_binomial", "gamma", "lognormal"):
    CASES[f"hurdle {each}"] = lambda x=each: exact(f"hurdle_{x}", zeros="~ x", zero_terms=GROUPS)
for each in (
    "gaussian",
    "student_t",
    "negative_binomial",
    "beta",
    "gamma",
    "tweedie",
    "hurdle_gamma",
):
    CASES[f"dispersion {each}"] = lambda x=each: exact(x, dispersion="~ x")
for each in ("gaussian", "student_t", "lognormal", "gamma", "weibull", "beta"):
    CASES[f"censored {each}"] = lambda x=each: censored(x)
for each in ("poisson", "negative_binomial", "binomial"):
    CASES[f"censored {each}"] = lambda x=each: censored(x)
CASES |= {
    "censored with dispersion": lambda: censored("weibull", dispersion="~ x"),
    "inflated with dispersion": lambda: exact(
        "zero_inflated_negative_binomial", dispersion="~ x", priors={"dispersion:x": Fixed(0.3)}
    ),
    "known sd": lambda: exact("gaussian", known_sd="se"),
    "shared hurdle": lambda: exact("hurdle_gamma", zero_terms=[ps.Shared("iid_group")]),
    "joint": lambda: joint("gamma", "poisson"),
    "joint normal": lambda: joint("gaussian", "gaussian"),
    "joint positive scale": lambda: joint(
        "poisson", "student_t", shared_iid_group_scale=LogNormal(0, 1)
    ),
    "points": points,
}


class Case:
    def __init__(self, name):
        self.model, self._log_likelihood = CASES[name]()
        self.latent, self.parameters = self.model._bound.latent, self.model._bound.parameters
        self.size = self.latent.size + self.latent.dense_size

    def sds(self, values):
        """Of the latent vector, a priori."""
        own = [values[f"{term.name}_sd"] for term in self.model._bound.terms]
        return np.append(np.repeat(own, 4), np.ones(self.latent.dense_size))

    def log_joint(self, x, values):
        effects = self.latent.split(self.latent.effects(x))
        named = zip(self.model._bound.labels["coefficient"], effects["coefficients"], strict=True)
        prior = stats.norm.logpdf(x, 0, self.sds(values)).sum()
        shifts = self.model._bound._shifts(effects["coefficients"])
        values = values | {name: values[name] + shift for name, shift in shifts.items()}
        return self._log_likelihood(values | effects | dict(named)) + prior


@pytest.fixture(params=CASES)
def case(request):
    return Case(request.param)


def test_the_mode_and_the_evidence_are_those_of_the_joint_density(case):
    system, (values, u) = case.model._bound.system, some_values(case.model, 1)
    at = at_mode(system, system.setting(u), tolerance=1e-7)
    precision = np.linalg.inv(at.covariance.solve(np.eye(case.size)))
    peak = case.log_joint(at.mean, values)
    for normals in np.random.default_rng(1).normal(size=(3, case.size)):
        step = 0.01 * np.linalg.solve(np.linalg.cholesky(precision).T, normals)
        ahead, behind = (case.log_joint(at.mean + x, values) - peak for x in (step, -step))
        assert ahead - behind == pytest.approx(0, abs=2e-5)
        assert -(ahead + behind) == pytest.approx(step @ precision @ step, rel=1e-3)
    evidence = peak - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert evidence_and_gradient(at, u)[0] == pytest.approx(evidence, abs=1e-5)


def test_the_gradient_in_the_parameters_is_exact(case):
    system, u = case.model._bound.system, some_values(case.model, 2)[1]

    def at(u):
        return evidence_and_gradient(at_mode(system, system.setting(u), tolerance=1e-7), u)

    differences = [(at(u + h)[0] - at(u - h)[0]) / 2e-4 for h in 1e-4 * np.eye(len(u))]
    assert at(u)[1] == pytest.approx(differences, rel=2e-3, abs=2e-3)


def test_chosen_rows_keep_their_own_likelihood(case):
    likelihood = case.latent.given(case.parameters.theta(some_values(case.model, 1)[1]))
    chosen = np.array([len(likelihood) - 1, 3, 25, 19, 20, 0])
    eta = np.linspace(-1, 1, len(likelihood))
    expected = likelihood.log_density(eta)[chosen]
    assert likelihood.rows(chosen).log_density(eta[chosen]) == pytest.approx(expected)


def test_stan_has_the_same_density(case):
    """Without guidance, the latent vector is linear in `raw`, and the group effects scale by sd."""
    parameters, silence = case.parameters, np.zeros(len(case.latent.predictor))
    guide = Guide(parameters.theta(parameters.initial()), silence, silence)
    data = latent_data(case.latent, guide) | parameters.stan_data() | {"depth": 150}
    stan, gaps = embedded_model(load_program("latent_gaussian"), data), []
    sampled = stan.sample(
        chains=1, seed=1, warmup=25, samples=4, refresh=0, max_depth=5, init_radius=0.1
    )
    draws = (sampled.draws(name)[0] for name in ("theta_raw", "raw", "latent"))
    for theta_raw, raw, x in zip(*draws, strict=True):
        u = parameters.initial() + theta_raw
        values = parameters.values(u)
        slow = case.log_joint(x, values) + np.log(case.sds(values)).sum() + parameters.log_prior(u)
        gaps.append(stan.log_prob_grad(np.append(theta_raw, raw))[0] - slow)
    assert len(np.unique(sampled.draws("raw")[0], axis=0)) > 1
    assert np.ptp(gaps) < 1e-6


def test_the_pointwise_log_likelihood_of_draws_adds_up_to_the_whole(case):
    bound = case.model._bound
    result = bound.fit("laplace", seed=1, progress=False, draws=4, integration="mode")
    drawn = {x.removeprefix("_drawn:"): result.flat(x) for x in result.draws if "_drawn:" in x}
    if case.latent.scales:
        drawn = case.parameters.values_of(stored_points(result, case.latent))
    values = {name: x[0] for name, x in (bound.values(result) | drawn).items()}
    values |= dict(zip(bound.labels["coefficient"], values["coefficients"], strict=True))
    assert bound.log_likelihood(result)[0].sum() == pytest.approx(case._log_likelihood(values))


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_a_hurdle_with_no_shared_term_equals_its_two_parts_fitted_apart(family):
    name, options = column_of(f"hurdle_{family}"), {"seed": 1, "progress": False}
    model = star(f"hurdle_{family}", zeros="~ x", zero_terms=GROUPS)
    whole = model.fit("laplace", **options)
    zeros = ps.STAR("none ~ x", ROWS.assign(none=ROWS[name] == 0), family="binomial", terms=GROUPS)
    zeros = zeros.fit("laplace", **options)
    summary = whole.summary().filter(like="zeros:", axis=0).rename(lambda x: x[len("zeros:") :])
    pd.testing.assert_frame_equal(summary[["mean", "sd"]], zeros.summary()[["mean", "sd"]])
    if family == "gamma":
        priors = {x: prior for x, prior in model.priors.items() if "zeros:" not in x}
        positive = ROWS.assign(amount=ROWS["catch"].where(ROWS["catch"] > 0))
        amount = star("gamma", positive, priors=priors).fit("laplace", **options)
        summary = amount.summary()[["mean", "sd"]]
        pd.testing.assert_frame_equal(whole.summary().loc[summary.index, ["mean", "sd"]], summary)
        added = (amount.criteria() + zeros.criteria()).drop("log_score")
        pd.testing.assert_series_equal(whole.criteria().drop("log_score"), added)


@pytest.mark.parametrize("shift", [5, 2000])
def test_an_ordinal_model_is_the_same_wherever_its_covariates_lie(shift):
    fits = [
        star("ordinal", ROWS.assign(x=ROWS["x"] + ROWS["grade"] / 2 + each)).fit("laplace", seed=1)
        for each in (0, shift)
    ]
    usual, moved = (fit.summary()["mean"] for fit in fits)
    assert moved["cutpoint2"] - shift * moved["x"] == pytest.approx(usual["cutpoint2"], abs=0.05)
    means = (fit.predict(kind="mean")[["mean", "sd"]] for fit in fits)
    pd.testing.assert_frame_equal(*means, atol=0.01)
    pd.testing.assert_series_equal(*(fit.criteria() for fit in fits), atol=0.05)

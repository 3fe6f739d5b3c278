"""Small simulated data and models that several test modules share."""

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.priors import PC, Fixed, Normal

FAMILY_VALUES = {
    "gaussian": {"sigma": 0.5},
    "poisson": {},
    "binomial": {},
    "negative_binomial": {"dispersion": 0.2},
    "beta": {"precision": 25.0},
    "gamma": {"shape": 6.0},
    "weibull": {"shape": 2.5},
    "student_t": {"sigma": 0.5, "df": 5.0},
    "lognormal": {"sigma": 0.4},
    "tweedie": {"dispersion": 0.8, "power": 1.4},
    "beta_binomial": {"precision": 8.0},
    "ordinal": {"cutpoint1": -0.7, "cutpoint2": 0.8},
    "volatility": {},
    "zero_inflated_poisson": {"zeros:Intercept": -0.8},
    "zero_inflated_negative_binomial": {"dispersion": 0.2, "zeros:Intercept": -0.8},
    "zero_inflated_binomial": {"zeros:Intercept": -0.8},
    "hurdle_poisson": {"zeros:Intercept": -0.8},
    "hurdle_negative_binomial": {"dispersion": 0.2, "zeros:Intercept": -0.8},
    "hurdle_gamma": {"shape": 6.0, "zeros:Intercept": -0.8},
    "hurdle_lognormal": {"sigma": 0.4, "zeros:Intercept": -0.8},
}
# For tests that take seconds for each family.
FAMILIES_SOME_SLOW = [
    pytest.param(x, marks=[pytest.mark.slow] * (k >= 8)) for k, x in enumerate(FAMILY_VALUES)
]


def has_trials(family):
    return family.endswith("binomial") and "negative" not in family


def responses_for(family, shares, sizes):
    """From numbers between 0.2 and 0.8."""
    if family == "ordinal":
        return 1 + np.digitize(shares, [0.4, 0.6])
    y = np.round(shares * sizes) if family.endswith(("poisson", "binomial")) else shares
    has_zeros = family.startswith(("tweedie", "zero_inflated", "hurdle"))
    return np.where(has_zeros & (np.arange(len(y)) % 7 < 2), 0.0, y)


def split_graph():
    """Components of 4, 3 and 1 areas."""
    edges = [("a", "b"), ("b", "c"), ("c", "d"), ("a", "c"), ("e", "f"), ("f", "g")]
    return ps.Graph.from_edges(pd.DataFrame(edges), areas=list("abcdefgh"))


def lattice_graph(side):
    ids = np.arange(side * side).reshape(side, side)
    first = np.append(ids[:, :-1], ids[:-1])
    return ps.Graph.from_edges(pd.DataFrame({"a": first, "b": np.append(ids[:, 1:], ids[1:])}))


def coarse_mesh():
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    return ps.Mesh.from_boundary(corners, max_edge=0.45, margin=0)


def rows(count=48, seed=0):
    """Columns for every kind of term, and a response that suits every family."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.uniform(0.2, 0.8, count),
            "x": rng.normal(size=count),
            "t": np.arange(count) % 12,
            "z": rng.choice([0.0, 0.7, 1.0, 2.1, 2.5, 4.0], count),
            "group": np.arange(count) % 5,
            "area": rng.choice(list("abcdefgh"), count),
            "east": rng.random(count),
            "north": rng.random(count),
            "size": rng.integers(4, 12, count),
        }
    )


def star_terms():
    return {
        "iid": [ps.IID("group")],
        "rw1": [ps.RW1("z")],
        "rw2": [ps.RW2("z")],
        "cyclic": [ps.RW2("t", cyclic=True), ps.RW1("z", cyclic=True, scale=False)],
        "ar1": [ps.AR1("t")],
        "besag": [ps.Besag("area", split_graph()), ps.IID("group")],
        "bym2": [ps.BYM2("area", split_graph())],
        "spde": [ps.SPDE("east", "north", coarse_mesh())],
        "spde in time": [ps.SPDE("east", "north", coarse_mesh(), time="group")],
    }


def state_terms():
    rotation = [[0.9, 0.3, 0.0], [-0.2, 0.8, 0.5], [0.1, 0.0, 0.7]]
    return {
        "trend": ([ps.Trend(2), ps.Seasonal(4)], {}),
        "smooth trend": ([ps.Trend(2)], {"level_sd": Fixed(0)}),
        "drift": (
            [ps.Trend(2), ps.Harmonic(6, 3)],
            {"slope_sd": Fixed(0), "harmonic_sd": Fixed(0)},
        ),
        "harmonic": ([ps.Harmonic(5.5, 2), ps.Dynamic("z")], {"dynamic_z_initial": Normal(2, 0.5)}),
        "ar": ([ps.Trend(), ps.AR(3)], {"level_initial": Fixed(0.4)}),
        "block": (
            [ps.StateBlock([1, "z", 0], rotation)],
            dict.fromkeys(["state1_sd", "state2_sd"], Fixed(0)),
        ),
    }


def small_model(case, family="gaussian", data=None, **options):
    data = rows() if data is None else data
    data = data.assign(y=responses_for(family, data["y"], data["size"]))
    options |= {"family": family} | ({"trials": "size"} if has_trials(family) else {})
    if case in star_terms():
        return ps.STAR("y ~ x", data, terms=star_terms()[case], **options)
    terms, priors = state_terms()[case]
    return ps.DLM(
        "y ~ x", data, time="t", terms=terms, priors=priors | options.pop("priors", {}), **options
    )


CASES = [*star_terms(), *state_terms()]


def resimulated(model, parameters, seed):
    return model.replace(data=model.simulate(parameters, seed))


def local_level(seed=1):
    model = ps.DLM("y ~ 1", pd.DataFrame({"t": range(100), "y": 0.0}), time="t")
    return resimulated(model, {"sigma": 1.0, "level_sd": 0.5, "level_initial": 3.0}, seed)


def poisson_regression(seed=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"t": range(150), "y": 1, "a": rng.normal(size=150), "b": rng.normal(size=150)}
    )
    terms = [ps.Trend(), ps.Dynamic("a"), ps.Dynamic("b")]
    truth = {"level_sd": 0.05, "dynamic_a_sd": 0.05, "dynamic_b_sd": 0.03}
    truth |= {"level_initial": 2.0, "dynamic_a_initial": 0.3, "dynamic_b_initial": -0.3}
    return resimulated(ps.DLM("y ~ 1", data, time="t", terms=terms, family="poisson"), truth, seed)


def harmonic(seed=1):
    data = pd.DataFrame({"t": range(100), "y": 0.0})
    model = ps.DLM("y ~ 1", data, time="t", terms=[ps.Harmonic(12)])
    truth = {"Intercept": 0.0, "sigma": 0.5, "harmonic_sd": 0.2, "harmonic_initial": 1.0}
    return resimulated(model, truth, seed)


def random_intercepts(groups, size, sd, family="binomial", intercept=0.0, seed=1):
    data = pd.DataFrame({"group": np.repeat(np.arange(groups), size), "y": 1})
    priors = {"iid_group_sd": PC(5, 0.05), "Intercept": Normal(0, 3)}
    model = ps.STAR("y ~ 1", data, terms=[ps.IID("group")], family=family, priors=priors)
    return resimulated(model, {"Intercept": intercept, "iid_group_sd": sd}, seed)

"""Small models with each kind of response, and their fits."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import shapely
from scipy.special import expit

import pyspatial as ps
from pyspatial.priors import Fixed

GRADES = ["poor", "$fair$", "good"]
REGION = shapely.box(0, 0, 1, 1).difference(shapely.box(0.4, 0.4, 0.6, 0.6))
MESH = ps.Mesh.from_points([(0, 0), (0, 1), (1, 0), (1, 1)], 0.4)
FIELD, GROUPS = ps.SPDE("east", "north", MESH), ps.IID("group")
KNOWN_RANGE = {"spde_range": Fixed(0.6)}


def _rows():
    rng, size = np.random.default_rng(2), 96
    rows = pd.DataFrame({"t": np.arange(size) // 4, "group": np.arange(size) % 6})
    rows["east"], rows["north"] = rng.random((2, size))
    rows["x"], rows["z"] = rng.normal(size=(2, size))
    rows["e"], rows["n"] = rng.uniform(3, 6, size), rng.integers(8, 15, size)
    rows["se"] = rng.uniform(0.2, 0.6, size)
    eta = 0.5 * rows.x + rng.normal(0, 0.4, 6)[rows.group] + np.sin(3 * rows.east)
    kept, amount = rng.random(size) > expit(rows.z - 0.7), rng.gamma(4, np.exp(eta) / 4)
    limit, grade = rng.uniform(1, 8, size), np.digitize(2 * eta + rng.logistic(size=size), [0, 2])
    return rows.assign(
        row=rows.index,
        y=eta + rng.normal(0, rows.se),
        swing=rng.normal(0, np.exp(eta)),
        amount=amount,
        catch=amount * kept,
        cases=kept * rng.poisson(rows.e * rng.gamma(6, np.exp(eta) / 6)),
        some=rng.binomial(rows.n, expit(eta - 1 + rng.normal(0, 0.6, size))),
        few=kept * rng.binomial(rows.n, expit(eta)),
        grade=pd.Categorical.from_codes(grade, GRADES, ordered=True),
        time=np.minimum(amount, limit),
        ended=1 * (amount <= limit),
        dose=np.where(amount > 1, amount, np.nan),
        nothing=np.nan,
        limit=1.0,
        deaths=(deaths := pd.Series(rng.poisson(rows.e * np.exp(eta)))).where(deaths > 4),
        none=0,
        four=4,
    )


def _points():
    rng = np.random.default_rng(3)
    xy = rng.random((420, 2))
    chance = np.exp(1.2 * (xy[:, 1] - 1) + np.sin(3 * xy[:, 0]) - 1)
    kept = (rng.random(len(xy)) < chance) & shapely.contains_xy(REGION, *xy.T)
    return pd.DataFrame(xy[kept], columns=["east", "north"])


ROWS, POINTS = _rows(), _points()
_MIDDLES = (np.arange(20) + 0.5) / 20
COVARIATES = pd.DataFrame({"east": _MIDDLES.repeat(20), "north": np.tile(_MIDDLES, 20)})
COVARIATES["height"] = 100 * COVARIATES.north + 10 * np.cos(9 * COVARIATES.east)
COUNTS = {"exposure": "e", "zeros": "~ z"}
# By name: the response, and the options beside the family of that name.
RESPONSES = {
    "lognormal": ("amount", {}),
    "tweedie": ("catch", {}),
    "beta_binomial": ("some", {"trials": "n"}),
    "ordinal": ("grade", {}),
    "volatility": ("swing", {}),
    "zero_inflated_poisson": ("cases", COUNTS),
    "zero_inflated_negative_binomial": ("cases", {"exposure": "e"}),
    "zero_inflated_binomial": ("few", {"trials": "n"}),
    "hurdle_poisson": ("cases", COUNTS),
    "hurdle_negative_binomial": ("cases", COUNTS),
    "hurdle_gamma": ("catch", {"zeros": "~ z", "zero_terms": [GROUPS]}),
    "hurdle_lognormal": ("catch", {}),
    "dispersion": ("y", {"family": "gaussian", "dispersion": "~ se"}),
    "known_sd": ("y", {"family": "gaussian", "known_sd": "se"}),
    "event": ("time", {"family": "weibull", "event": "ended"}),
    "below": ("dose", {"family": "lognormal", "between": ("nothing", "limit")}),
    "suppressed": ("deaths", {"family": "poisson", "exposure": "e", "between": ("none", "four")}),
}


def star(name, data=ROWS, **changes):
    response, options = RESPONSES[name]
    options = {"family": name, "terms": [GROUPS]} | options | changes
    return ps.STAR(f"{response} ~ x", data, **options)


def dlm(name):
    response, options = RESPONSES[name]
    return ps.DLM(f"{response} ~ x", ROWS, time="t", **{"family": name} | options)


def pattern(formula="~ height", points=POINTS, **changes):
    options = {"coords": ("east", "north"), "region": REGION, "covariates": COVARIATES}
    return ps.PointProcess(formula, points, **options | {"cell_size": 0.05} | changes)


def joint(rows=ROWS):
    counted = rows[::2][["cases", "e", "group", "row", "x", "z"]]
    terms = [ps.Shared("size:iid_group")]
    counts = ps.STAR("cases ~ x", counted, family="hurdle_poisson", terms=terms, **COUNTS)
    return ps.Joint({"size": star("event", rows), "count": counts})


def marked():
    sites = pattern("~ 1", covariates=None, terms=[FIELD], priors=KNOWN_RANGE)
    sizes = ps.STAR("y ~ x", ROWS, terms=[ps.Shared("sites:spde")], known_sd="se")
    return ps.Joint({"sites": sites, "marks": sizes})


def two_fields():
    priors = KNOWN_RANGE | {"zeros:spde_range": Fixed(0.6)}
    return star("hurdle_gamma", terms=[FIELD], zero_terms=[FIELD], zeros="~ 1", priors=priors)


STARS = {name: lambda name=name: star(name) for name in RESPONSES}
DLMS = {f"dlm {name}": lambda name=name: dlm(name) for name in RESPONSES}
MODELS = STARS | DLMS
MODELS |= {"pattern": lambda: pattern(terms=[FIELD], priors=KNOWN_RANGE), "joint": joint}
MODELS |= {"marked": marked, "two fields": two_fields}


def quick(model, draws=400, seed=1):
    with warnings.catch_warnings(action="ignore", category=ps.FitWarning):
        return model.fit("laplace", draws=draws, seed=seed, progress=False)


@cache
def fitted(name):
    return quick(MODELS[name]())

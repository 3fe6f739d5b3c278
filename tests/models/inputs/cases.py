"""A small model of each class, and of STAR with each kind of term, that is quick to fit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import pyspatial as ps
from pyspatial.priors import Fixed, Normal
from tests.assessment.cases import design, quietly
from tests.simulated import coarse_mesh

MODELS = ("DLM", "SpaceTimeDLM", "STAR", "STAR-SPDE", "CopulaRegression", "GLG", "SkewSGLMM")
WITH_FAMILIES = ("DLM", "STAR", "STAR-SPDE", "CopulaRegression", "SkewSGLMM")
SITES = pd.DataFrame({"u": [0.2, 0.8, 0.4], "v": [0.3, 0.4, 0.9]})
TERMS = {
    "AR1": (ps.AR1("t", name="f"), {"f_rho": Fixed(0.7)}),
    "RW1": (ps.RW1("t", name="f"), {}),
    "RW2": (ps.RW2("t", name="f"), {"f_trend": Normal(0, 10)}),
    "SPDE": (
        ps.SPDE("u", "v", coarse_mesh(), time="t", name="f"),
        {"f_rho": Fixed(0.7), "f_range": Fixed(1.0)},
    ),
}
WITH_TIMES = [*TERMS, "CopulaRegression", "DLM", "SpaceTimeDLM"]
_ESTIMATED = ("x", "Intercept", "sigma", "level_sd", "besag_area_sd", "field_sd", "ar1")


@cache
def small(name):
    """Rows have labels, a factor `kind`, a `flag` and a `size`. Most scalars are fixed."""
    if name == "STAR-SPDE":
        term, data = ps.SPDE("u", "v", coarse_mesh()), small("GLG").data
        return ps.STAR("y ~ x", data, terms=[term], priors={"spde_range": Fixed(1.0)})
    model, truth = design(name)
    data = model.simulate(truth, seed=1).rename(index="row {}".format)
    rows = np.arange(len(data))
    data = data.assign(
        kind=np.array(list("pqr"))[rows % 4 % 3], flag=rows % 5 // 3, size=9 + rows % 3
    )
    known = {x: Fixed(truth[x]) for x in truth if x not in (*_ESTIMATED, "level_initial")}
    return model.replace(data=data, priors=known)


@cache
def with_family(name, family="poisson"):
    """The same, with counts or shares as the response."""
    model = small(name)
    data, rng = model.data, np.random.default_rng(2)
    y = rng.binomial(data["size"], 1 / (1 + np.exp(1 - 0.5 * data["x"])))
    priors = {x: prior for x, prior in model._bound.arguments["priors"].items() if x != "shape"}
    return model.replace(
        data=data.assign(y=(y + 0.5) / 12 if family == "beta" else y),
        family=family,
        priors=priors,
        **{"binomial": {"trials": "size"}, "beta": {}}.get(family, {"exposure": "size"}),
    )


def series(name, sigma=0.4):
    """A model at times 0 to 7: STAR with that term, or the class of that name."""
    if name not in TERMS:
        return small(name).replace(formula="y ~ 1", data=small(name).data.query("t < 8"))
    data = SITES.merge(pd.DataFrame({"t": range(8)}), how="cross")
    data["y"] = np.sin(data["t"]) + np.random.default_rng(1).normal(0, 0.4, len(data))
    term, priors = TERMS[name]
    priors = priors | {
        "sigma": Fixed(sigma),
        "Intercept": Normal(0, 1e3),
        "f_sd": ps.priors.PC(2, 0.05),
    }
    return ps.STAR("y ~ 1", data, terms=[term], priors=priors)


def with_time_options(model, data, options):
    """The model on other data, with options beside its time column."""
    if isinstance(model, ps.STAR):
        options = {"terms": [replace(model._bound.arguments["terms"][0], **options)]}
    elif isinstance(model, ps.CopulaRegression):
        options = {"correlation": replace(model.correlation, **options)}
    return model.replace(data=data, **options)


def quick(model):
    return quietly(model.fit, "laplace", seed=1, draws=100)


@cache
def fitted(name, formula="y ~ x"):
    return quick(small(name).replace(formula=formula))


def with_value(data, column, value):
    """The data with that value in "row 3"."""
    values = data[column].astype("Float64" if value is pd.NA else float)
    values["row 3"] = value
    return data.assign(**{column: values})


def assert_same(found, expected, tolerance=1e-6):
    """Two tables with an "sd", row by row, in units of it."""
    gaps = np.abs(found.to_numpy() - expected.to_numpy()) / expected[["sd"]].to_numpy()
    assert found.shape == expected.shape and gaps.max() < tolerance

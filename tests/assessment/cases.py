"""A small model of each class, with data drawn from the model itself."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import pyspatial as ps
from tests.simulated import lattice_graph

CLASSES = ("DLM", "SpaceTimeDLM", "STAR", "CopulaRegression", "GLG", "SkewSGLMM")


def lattice(side):
    """A graph of side^2 areas, and a row for each with its coordinates."""
    areas = pd.DataFrame({"area": np.arange(side**2)})
    return lattice_graph(side), areas.eval("u = area // @side\nv = area % @side")


def design(name):
    """The model without responses, and true values."""
    rng, truth = np.random.default_rng(0), {"x": 0.5}

    def filled(frame):
        return frame.assign(x=rng.normal(size=len(frame)), y=np.nan)

    series = filled(pd.DataFrame({"t": range(60)}))
    sites = filled(pd.DataFrame(rng.random((25, 2)), columns=["u", "v"]))
    if name == "DLM":
        model = ps.DLM("y ~ x", series, time="t", terms=[ps.Trend()])
        return model, truth | {"sigma": 0.5, "level_sd": 0.3, "level_initial": 1.0}
    if name == "SpaceTimeDLM":
        graph, areas = lattice(3)
        frame = filled(areas.merge(series[["t"]][:12], how="cross"))
        model = ps.SpaceTimeDLM(
            "y ~ x", frame, time="t", area="area", graph=graph, terms=[ps.Trend()]
        )
        return model, truth | {"sigma": 0.5, "sigma_phi": 0.7, "level_sd": 0.3, "level_phi": 0.5}
    truth["Intercept"] = 1.0
    if name == "STAR":
        graph, areas = lattice(7)
        model = ps.STAR("y ~ x", filled(areas), terms=[ps.Besag("area", graph)], family="poisson")
        return model, truth | {"besag_area_sd": 0.5}
    if name == "CopulaRegression":
        arma = ps.ARMA(1, 0, time="t")
        model = ps.CopulaRegression("y ~ x", series, correlation=arma, family="gamma")
        return model, truth | {"shape": 4.0, "ar1": 0.7}
    if name == "GLG":
        shape = {"sigma": 1.0, "nugget_ratio": 0.2, "tail": 0.3, "range": 0.2, "smoothness": 1.0}
        return ps.GLG("y ~ x", sites, coords=("u", "v")), truth | shape
    model = ps.SkewSGLMM("y ~ x", sites[:16], coords=("u", "v"), family="poisson")
    return model, truth | {"field_sd": 0.5, "range": 0.3, "skewness": 0.6}


def simulated(name, seed=1):
    model, truth = design(name)
    return model.replace(data=model.simulate(truth, seed=seed))


def quietly(call, *args, **options):
    with warnings.catch_warnings(action="ignore", category=ps.FitWarning):
        return call(*args, **options)


@cache
def fitted(name):
    return quietly(simulated(name).fit, "laplace", seed=1, draws=400)

"""Does a Laplace fit's own check fail when the fit is wrong? Against exact quadrature."""

import warnings

import numpy as np

import pyspatial as ps
from scripts.benchmarks.common import table
from tests.dense import RandomIntercepts
from tests.simulated import random_intercepts

# Family, groups, rows in each, sd of the groups' effects, intercept.
DESIGNS = [
    ("binomial", 30, 20, 1.0, 0.0),
    ("binomial", 300, 4, 1.0, 0.0),
    ("binomial", 100, 2, 2.0, 0.0),
    ("binomial", 300, 4, 2.0, 0.0),
    ("binomial", 100, 10, 2.0, -2.0),
    ("binomial", 300, 4, 3.0, 0.0),
    ("binomial", 1000, 2, 3.0, 0.0),
    ("binomial", 300, 4, 4.0, 0.0),
    ("binomial", 40, 20, 4.0, 0.0),
    ("poisson", 300, 3, 0.5, 1.0),
    ("poisson", 300, 1, 1.0, -1.0),
    ("poisson", 300, 2, 1.5, -2.0),
    ("poisson", 300, 1, 2.0, -3.0),
]


def row(family, groups, size, sd, intercept):
    model = random_intercepts(groups, size, sd, family, intercept)
    with warnings.catch_warnings(action="ignore", category=ps.FitWarning):
        fit = model.fit("laplace", seed=1)
    (centre, spread), (typical, width) = fit.summary()[["mean", "sd"]].to_numpy()
    sds = np.linspace(max(typical - 6 * width, 0.01), typical + 12 * width, 55)
    exact = RandomIntercepts(model, centre + spread * np.linspace(-8, 8, 33), sds)
    errors, found = exact.errors(fit), fit.check().diagnostics
    figures = [f"{found[x]:.2f}" for x in ("parameter_error", "max_skewness", "pareto_k")]
    cells = [family, f"{groups} x {size}", f"{sd:g}", f"{errors[0]:.2f}", f"{errors[1]:.0%}"]
    return *cells, *figures, "passes" if fit.check().ok else "fails"


def report():
    header = ["Responses", "Groups x rows", "Sd", "Error of means", "Error of sds"]
    header += ["`parameter_error`", "`max_skewness`", "`pareto_k`", "`check()`"]
    return table(header, (row(*design) for design in DESIGNS))

"""Small data sets, and slow answers that use nothing from the model's package."""

import warnings

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

import pyspatial as ps

TRUTH = {"Intercept": 0.5, "w": 0.4, "field_sd": 0.8, "range": 0.4, "skewness": 0.8}
AUX = {
    "gaussian": {"sigma": 0.5},
    "poisson": {},
    "binomial": {},
    "negative_binomial": {"dispersion": 0.3},
    "gamma": {"shape": 4.0},
}


def design(sites, repeats=1, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(np.repeat(rng.random((sites, 2)), repeats, axis=0), columns=["x", "y"])
    return frame.assign(w=rng.normal(size=len(frame)), n=6, c=np.nan)


def model(data, family="poisson", formula="c ~ w", **options):
    trials = {"trials": "n"} if family == "binomial" else {}
    return ps.SkewSGLMM(formula, data, **{"coords": ("x", "y")} | trials | options, family=family)


def simulated(sites, family="poisson", repeats=1, seed=0, **truth):
    return model(design(sites, repeats), family).simulate(TRUTH | AUX[family] | truth, seed=seed)


def fit(built, method="laplace", seed=1, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.FitWarning)
        return built.fit(method, seed=seed, **options)


def fields_by_rejection(xy, range_, skewness, threshold, rng):
    """One field for each entry of the parameters: Gaussian fields until every gate opens."""
    roots = np.linalg.cholesky(np.exp(-cdist(xy, xy) / range_[:, None, None]))
    fields, waiting = np.empty((len(range_), len(xy))), np.arange(len(range_))
    while len(waiting):
        e = np.einsum("ijk,ik->ij", roots[waiting], rng.normal(size=(len(waiting), len(xy))))
        g, cut = skewness[waiting, None], threshold[waiting, None]
        passed = (g * e + np.sqrt(1 - g**2) * rng.normal(size=e.shape) > cut).all(axis=1)
        fields[waiting[passed]] = e[passed]
        waiting = waiting[~passed]
    return fields


def log_likelihood(family, y, eta, aux):
    if family == "gaussian":
        return stats.norm.logpdf(y, eta, aux)
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta))
    if family == "binomial":
        return stats.binom.logpmf(y, 6, special.expit(eta))
    if family == "gamma":
        return stats.gamma.logpdf(y, aux, scale=np.exp(eta) / aux)
    return stats.nbinom.logpmf(y, 1 / aux, 1 / (1 + aux * np.exp(eta)))

"""The sampling cases in PyMC: non-centred, with its ICAR and ZeroSumNormal distributions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

RATE = -np.log(0.01)


def _besag(data):
    size = max(data["second"].max(), data["first"].max())
    adjacency = np.zeros((size, size), int)
    adjacency[data["first"] - 1, data["second"] - 1] = 1
    return pm.ICAR("u", W=adjacency + adjacency.T) / np.sqrt(data["area_scale"])


def _walk(data, order):
    """From independent increments, as a cumulative sum, and centred."""
    walk = pm.Normal("increments", shape=data["K"] - order)
    for _ in range(order):
        walk = pt.concatenate([pt.zeros(1), walk.cumsum()])
    return (walk - walk.mean()) / np.sqrt(data["walk_scale"])


def bym2(data, intercept):
    scale, share = pm.Exponential("scale", RATE), pm.Beta("share", 1, 1)
    b = pt.sqrt(share) * _besag(data) + pt.sqrt(1 - share) * pm.Normal("v", shape=data["N"])
    eta = intercept + pm.Normal("slope", 0, 10) * data["aff10"] + scale * b
    pm.Poisson("count", data["expected"] * pt.exp(eta), observed=data["count"])


def cyclic(data, intercept):
    slopes = pm.ZeroSumNormal("increments", shape=data["N"]).cumsum()
    walk = (slopes - slopes.mean()).cumsum() / np.sqrt(data["walk_scale"])
    eta = intercept + pm.Exponential("scale", RATE) * (walk - walk.mean())
    pm.Binomial("rainy", data["trials"], logit_p=eta, observed=data["rainy"])


def intercepts(data, intercept):
    scale = pm.Exponential("scale", RATE, shape=2)
    a, e = pm.Normal("a", shape=data["n_subjects"]), pm.Normal("e", shape=data["N"])
    eta = intercept + data["X"] @ pm.Normal("slope", 0, 10, shape=5)
    pm.Poisson(
        "count",
        pt.exp(eta + scale[0] * a[data["subject"] - 1] + scale[1] * e),
        observed=data["count"],
    )


def disease(data, intercept):
    scale, line = pm.Exponential("scale", RATE, shape=3), np.linspace(-0.5, 0.5, data["K"])
    curve = _walk(data, 2)
    curve = scale[2] * (curve - line * (curve[-1] - curve[0])) + line * pm.Normal("trend", 0, 10)
    eta = intercept + scale[0] * _besag(data) + scale[1] * pm.Normal("v", shape=data["N"])
    pm.Poisson(
        "count",
        data["expected"] * pt.exp(eta + curve[data["smoking_id"] - 1]),
        observed=data["count"],
    )


def shares(data, intercept):
    scale, precision = pm.Exponential("scale", RATE, shape=3), pm.Gamma("precision", 1, 0.1)
    b = scale[0] * _besag(data) + scale[1] * pm.Normal("v", shape=data["n_areas"])
    eta = intercept + pm.Normal("slope", 0, 10) * data["x"] + b[data["area"] - 1]
    mean = pm.math.invlogit(eta + scale[2] * _walk(data, 1)[data["z_bin"] - 1])
    pm.Beta("y", mu=mean, nu=precision, observed=data["y"])


def sample(name, data, chains):
    with pm.Model():
        globals()[name](data, pm.Normal("intercept", 0, 10))
        return pm.sample(
            1000, chains=chains, nuts_sampler="nutpie", random_seed=1, progressbar=False
        ).posterior

"""The GLG model written out plainly, row by row, and small data sets to try it on."""

import numpy as np
import pandas as pd
from scipy import special, stats

import pyspatial as ps

XY = ("x", "y")
THETA = {"sigma": 1.3, "nugget_ratio": 0.2, "tail": 0.7, "range": 0.3, "smoothness": 0.8}
THETA |= {"anisotropy_ratio": 2.5, "anisotropy_angle": 30.0}
BETA_MEAN, BETA_SD = 1.0, 3.0


def sites(n=12, seed=0, repeats=0, shift=0.0):
    """A smooth surface with a covariate `w`. The first row is shifted."""
    rng = np.random.default_rng(seed)
    xy = rng.random((n, 2))
    x, y = np.vstack([xy, xy[n - repeats :]]).T
    w = rng.standard_normal(len(x))
    z = 2 + np.sin(4 * x) + y + 0.5 * w + 0.25 * rng.standard_normal(len(x))
    z[0] += shift
    return pd.DataFrame({"x": x, "y": y, "w": w, "z": z})


def model(data, priors=None, **arguments):
    priors = {"coefficients": ps.priors.Normal(BETA_MEAN, BETA_SD)} | (priors or {})
    return ps.GLG("z ~ w", data, coords=XY, priors=priors, **arguments)


def matern(distance, scale, smoothness):
    x = np.where(distance > 0, distance, 1) / scale
    value = 2 ** (1 - smoothness) / special.gamma(smoothness) * x**smoothness
    return np.where(distance > 0, value * special.kv(smoothness, x), 1.0)


def correlation(data, theta, anisotropy=False):
    xy = data[list(XY)].to_numpy()
    if anisotropy:
        turned = (xy @ [1, 1j]) * np.exp(-1j * np.radians(theta["anisotropy_angle"]))
        stretch = theta["anisotropy_ratio"] ** 0.5
        xy = np.column_stack([turned.real / stretch, turned.imag * stretch])
    return matern(np.linalg.norm(xy[:, None] - xy, axis=2), theta["range"], theta["smoothness"])


def moments(data, correlation, sigma, nugget_ratio, log_mixing, mixing):
    """Of the responses, coefficients integrated out. Parameters may have a leading axis."""
    design = np.column_stack([np.ones(len(data)), data["w"]])
    scale, eye = np.exp(-log_mixing / 2), np.eye(len(data))
    outer = scale[..., :, None] * scale[..., None, :]
    field, noise = (correlation, eye * outer) if mixing == "noise" else (correlation * outer, eye)
    covariance = sigma**2 * (field + nugget_ratio * noise) + BETA_SD**2 * design @ design.T
    return BETA_MEAN * design.sum(axis=1), covariance


def log_likelihood(data, theta, log_mixing, mixing, anisotropy=False):
    among = correlation(data, theta, anisotropy)
    found = moments(data, among, theta["sigma"], theta["nugget_ratio"], log_mixing, mixing)
    return stats.multivariate_normal(*found).logpdf(data["z"])

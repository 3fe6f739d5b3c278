"""Isotropic correlation functions of a distance that is already divided by the range."""

import math

import numpy as np
from scipy import special

from pyspatial.arrays import Array


def power_exponential(scaled: Array, power: float = 1.0) -> Array:
    """exp(-d^power): exponential at 1, Gaussian at 2."""
    return np.exp(-(scaled if power == 1 else scaled**power))


def matern(scaled: Array, smoothness: float) -> Array:
    """2^(1-k) / Gamma(k) d^k K_k(d), with k the smoothness."""
    if smoothness == 0.5:
        return np.exp(-scaled)
    if smoothness == 1.5:
        return (1 + scaled) * np.exp(-scaled)
    with np.errstate(all="ignore"):
        log_constant = (1 - smoothness) * math.log(2) - math.lgamma(smoothness)
        log_bessel = np.log(special.kve(smoothness, scaled)) - scaled
        value = np.exp(log_constant + smoothness * np.log(scaled) + log_bessel)
    return np.where(np.isfinite(value), np.minimum(value, 1.0), np.where(scaled < 1, 1.0, 0.0))

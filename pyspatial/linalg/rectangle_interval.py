"""The standard normal on one interval: mass, moments and draws, exact however far out it lies."""

import math
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import compiled

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)
_FAR = -30.0  # beyond this the distribution function nears underflow
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)

# Linked by name, so that the cache holds no address. The integer is Cython's dispatch flag.
binding.add_symbol(
    "pyspatial_ndtri", get_cython_function_address("scipy.special.cython_special", "ndtri")
)
_ndtri: Any = types.ExternalFunction("pyspatial_ndtri", types.float64(types.float64, types.int32))

kernel = compiled(error_model="numpy")


@kernel
def _log_far_tail(x: float) -> float:
    """log Phi(x) for x below _FAR, from the continued fraction of Mills' ratio."""
    fraction = -x
    for depth in range(8, 0, -1):
        fraction = depth / fraction - x
    return -0.5 * x * x - LOG_ROOT_2PI - math.log(fraction)


@kernel
def quantile(p: float) -> float:
    return _ndtri(p, np.int32(0))


@kernel
def log_mass(a: float, b: float) -> float:
    """log P(a < Z < b)."""
    if a + b > 0:
        a, b = -b, -a
    if b > _FAR:
        return np.log(0.5 * (math.erfc(-b * _ROOT_HALF) - math.erfc(-a * _ROOT_HALF)))
    top = _log_far_tail(b)
    return top if b == -np.inf else top + np.log(-math.expm1(_log_far_tail(a) - top))


@kernel
def draw(a: float, b: float, u: float) -> tuple[float, float]:
    """The quantile u of Z given a < Z < b, and the log mass of the interval."""
    sign = 1.0
    if a + b > 0:
        a, b, u, sign = -b, -a, 1 - u, -1.0
    if b > _FAR:
        below = 0.5 * math.erfc(-a * _ROOT_HALF)
        mass = 0.5 * math.erfc(-b * _ROOT_HALF) - below
        x, log_p = quantile(below + u * mass), np.log(mass)
    else:
        top = _log_far_tail(b)
        share = -math.expm1(_log_far_tail(a) - top)
        x, log_p, goal = b, top + np.log(share), top + math.log1p((u - 1) * share)
        for _ in range(4):
            x += (_log_far_tail(x) - goal) / (x + 1 / x)
    return sign * min(max(x, a), b), log_p


@kernel
def moments(a: float, b: float) -> tuple[float, float, float]:
    """The mean and the variance of Z given a < Z < b, and one minus that variance."""
    sign = 1.0
    if a + b < 0:
        a, b, sign = -b, -a, -1.0
    if a > 8 or b - a < 0.02:
        # The closed form cancels here: integrate over the distance from a.
        half = 0.5 * min(b - a, 36 / max(a, 1.0))
        total = first = second = 0.0
        for j in range(len(_NODES)):
            step = half * (_NODES[j] + 1)
            weight = _WEIGHTS[j] * math.exp(-step * (a + 0.5 * step))
            total += weight
            first += weight * step
            second += weight * step * step
        variance = second / total - (first / total) ** 2
        return sign * (a + first / total), variance, 1 - variance
    a, b = max(a, -40.0), min(b, 40.0)
    mass = 0.5 * (math.erfc(a * _ROOT_HALF) - math.erfc(b * _ROOT_HALF))
    at_a = math.exp(-0.5 * a * a - LOG_ROOT_2PI) / mass
    at_b = math.exp(-0.5 * b * b - LOG_ROOT_2PI) / mass
    loss = (at_a - at_b) ** 2 + b * at_b - a * at_a
    return sign * (at_a - at_b), 1 - loss, loss


@kernel
def log_normal(x: float, mean: float, variance: float) -> float:
    return -0.5 * ((x - mean) ** 2 / variance + np.log(variance)) - LOG_ROOT_2PI


@kernel
def log_masses(lower: Array, upper: Array, mean: Array, variance: Array) -> Array:
    """Of each interval under its own normal. An interval that is a point has its log density."""
    out = np.empty(len(lower))
    for i in range(len(out)):
        if lower[i] == upper[i]:
            out[i] = log_normal(lower[i], mean[i], variance[i])
        else:
            sd = np.sqrt(variance[i])
            out[i] = log_mass((lower[i] - mean[i]) / sd, (upper[i] - mean[i]) / sd)
    return out

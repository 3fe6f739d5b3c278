"""The Matern correlation and its slopes inside kernels, where there is no Bessel function.

C(x) is the mean of exp(-x^2 / 4t) over t ~ Gamma(smoothness), taken by the trapezoid rule in log t.
That sum is a valid correlation whatever its error. On each panel of log x, as wide as the rule's
step, every term is a fixed polynomial, and so is the sum.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import kernel
from pyspatial.linalg.tiles import TILE, add_product

VALUE, BY_LOG_DISTANCE, BY_SMOOTHNESS = 0, 1, 2  # the rows of a panel
_NEAREST, _FARTHEST = -30.0, 7.0  # log x, beyond which the correlation is taken as level
_VANISHED = math.log(160)  # log(x^2 / t) at which a term is exp(-40)
_LARGEST_T = 12.0  # on the log scale: enough for a smoothness of 50,000
_WIDEST_STEP = 0.2  # of the rule; polynomials of degree 7 then have errors under 1e-10
_STEP_IN_SDS = 0.95  # of log t, whose sd is near smoothness^-1/2; the rule's error is then 1e-9


class Terms(NamedTuple):
    """Row j has the polynomial of exp(-x^2 / 4t) where log(t / x^2) is `first` + j steps."""

    step: float
    first: int
    powers: Array


def terms_for(smoothness: float) -> Terms:
    """For values up to this one."""
    step = min(_WIDEST_STEP, _STEP_IN_SDS / math.sqrt(smoothness))
    first = -math.ceil(_VANISHED / step)
    offsets = np.arange(first, (_LARGEST_T - 2 * _NEAREST) / step + 4)
    points = np.polynomial.chebyshev.chebpts1(TILE) / 2
    values = np.exp(-np.exp(step * (2 * points + 1 - offsets[:, None])) / 4)
    values[values < 1e-30] = 0  # subnormal products are slow
    powers = np.linalg.solve(np.vander(points, increasing=True), values.T).T
    return Terms(step, first, np.ascontiguousarray(powers))


@kernel
def _digamma(x: float) -> float:
    step = 1e-5 * x
    return (math.lgamma(x + step) - math.lgamma(x - step)) / (2 * step)


@kernel
def tabulate(terms: Terms, smoothness: float, low: float, high: float) -> tuple[Array, float]:
    """Panels that cover log x from `low` to `high`, and the log x at which they begin."""
    step = terms.step
    first = math.floor(min(max(low, _NEAREST), _FARTHEST) / step)
    last = math.floor(min(max(high, _NEAREST), _FARTHEST) / step)
    lowest = 2 * first + terms.first
    highest = math.ceil(min(math.log(40 + 3 * smoothness), _LARGEST_T) / step)
    weights = np.zeros((max(highest - lowest + 1, 0), TILE))
    constant, centre = math.log(step) - math.lgamma(smoothness), _digamma(smoothness)
    for j in range(len(weights)):
        log_t = (lowest + j) * step
        t = math.exp(log_t)
        weight = math.exp(max(constant + smoothness * log_t - t, -100.0))
        weights[j, VALUE] = weight
        weights[j, BY_LOG_DISTANCE] = 2 * weight * (smoothness - t)
        weights[j, BY_SMOOTHNESS] = weight * (log_t - centre)
    panels = np.zeros((last - first + 1, TILE, TILE))
    _add_terms(panels, weights, terms.powers)
    return panels, first * step


@kernel
def _add_terms(panels: Array, weights: Array, powers: Array) -> None:
    for k in range(len(panels)):
        own = weights[2 * k :]
        add_product(pointer(panels[k], 0), 1.0, pointer(own, 0), pointer(powers, 0), len(own))


@kernel
def locate(panels: Array, place: float) -> tuple[Any, float]:
    """The panel that lies so many steps from the beginning, and the place within it."""
    place = min(place if place > 0 else 0.0, len(panels) - 1e-9)
    return pointer(panels, int(place) * TILE * TILE), place - int(place) - 0.5


@kernel
def read(panel: Any, row: int, x: float) -> float:
    c, square = pointer(panel, row * TILE), x * x
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square
    high = c[4] + c[5] * x + (c[6] + c[7] * x) * square
    return low + high * (square * square)

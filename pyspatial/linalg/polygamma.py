"""Log gamma and its derivatives at positive numbers, several times quicker than by scipy."""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import kernel

_SHIFT = 8  # steps of the recurrence, after which the asymptotic series has 12 digits
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


@kernel
def _fill(values: Array, second: Array, third: Array) -> None:
    for i in range(len(values)):
        r = 1 / (values[i] + _SHIFT)
        s = r * r
        low = r + s / 2 + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66))))
        high = s + r * s + s * s * (1 / 2 - s * (1 / 6 - s * (1 / 6 - s * (3 / 10 - s * 5 / 6))))
        for k in range(_SHIFT):
            r = 1 / (values[i] + k)
            low += r * r
            high += 2 * r * r * r
        second[i], third[i] = low, -high


@kernel
def _raised(values: Array, raised: Array, product: Array) -> None:
    """Each small value is raised by the recurrence, which leaves a product of the steps."""
    for i in range(len(values)):
        steps = 1.0
        for k in range(_SHIFT):
            steps *= values[i] + k
        is_small = values[i] < _SHIFT
        raised[i], product[i] = values[i] + _SHIFT * is_small, steps if is_small else 1.0


@kernel
def _stirling(raised: Array, logs: Array, out: Array) -> None:
    """`out` comes with the log of the product."""
    for i in range(len(raised)):
        r = 1 / raised[i]
        series = 0.0
        for coefficient in _STIRLING:
            series = series * r * r + coefficient
        out[i] = (raised[i] - 0.5) * logs[i] - raised[i] + _LOG_ROOT_TWO_PI + r * series - out[i]


@np.errstate(divide="ignore")
def log_gamma(x: Array) -> Array:
    """To within 1e-14, or that share of a large value."""
    values = np.array(x, float).ravel()
    raised, out = np.empty(len(values)), np.empty(len(values))
    _raised(values, raised, out)
    _stirling(raised, np.log(raised, out=values), np.log(out, out=out))
    return out.reshape(np.shape(x))[()]


def trigamma_and_slope(x: Array) -> tuple[Array, Array]:
    """For positive x."""
    values = np.array(x, float).ravel()
    second, third = np.empty((2, len(values)))
    _fill(values, second, third)
    return second.reshape(np.shape(x)), third.reshape(np.shape(x))

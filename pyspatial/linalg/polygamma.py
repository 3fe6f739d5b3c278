"""The second and third derivatives of log gamma, many times quicker than through scipy's zeta."""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import kernel

_SHIFT = 8  # steps of the recurrence, after which the asymptotic series has 12 digits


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


def trigamma_and_slope(x: Array) -> tuple[Array, Array]:
    """For positive x."""
    values = np.array(x, float).ravel()
    second, third = np.empty((2, len(values)))
    _fill(values, second, third)
    return second.reshape(np.shape(x)), third.reshape(np.shape(x))

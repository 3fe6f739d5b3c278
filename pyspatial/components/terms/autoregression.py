"""Stationary autoregressions, through their partial autocorrelations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, LogFactor, Piece
from pyspatial.components.polynomials import ONE, Polynomial, one_minus_square, variable
from pyspatial.components.terms.base import selection


def ar_coefficients(partial: Sequence[Any]) -> list[Any]:
    """Durbin and Levinson's recursion, on numbers, arrays or polynomials."""
    coefficients: list[Any] = []
    for last in partial:
        pairs = zip(coefficients, reversed(coefficients), strict=True)
        coefficients = [*(own - mirrored * last for own, mirrored in pairs), last]
    return coefficients


def ar_covariance(partial: Sequence[float], sd: float) -> Array:
    """The stationary covariance of as many neighbouring values as the order."""
    variance = sd**2 / np.prod(1 - np.square(partial))
    correlations = [1.0]
    for lag in range(1, len(partial)):
        correlations.append(float(np.dot(ar_coefficients(partial[:lag]), correlations[::-1])))
    lags = np.arange(len(partial))
    return variance * np.array(correlations)[abs(lags[:, None] - lags)]


def ar_block(size: int, partial: Sequence[str], precision: Polynomial) -> Block:
    """`size` values, at least twice the order, whose innovations have this `precision`.

    With a = (1, -coefficients), x'Q x sums a_i a_j x_(t+i) x_(t+j) over t < size - i - j.
    """
    a = [ONE, *(each * -1.0 for each in ar_coefficients([variable(name) for name in partial]))]
    pieces = []
    for j in range(len(a)):
        for i in range(j + 1):
            times = np.arange(size - i - j)
            left, right = selection(times + i, size), selection(times + j, size)
            weight = precision * a[i] * a[j] * (1.0 if i == j else 2.0)
            if len(times):
                pieces.append(Piece(weight, left, None if i == j else right))
    stationary = [LogFactor((one_minus_square(x),), lag) for lag, x in enumerate(partial, 1)]
    return Block(pieces, [LogFactor((precision,), size), *stationary])

"""Scrambled Sobol' points: the very ones of scipy.stats, which takes longer to import than a small
model takes to fit.
"""

from functools import cache

import numpy as np

from pyspatial.arrays import Array

_BITS = 20
_PLACES = 1 << np.arange(_BITS)
# For each coordinate after the first: a primitive polynomial, and the first direction numbers of
# Joe and Kuo (2008).
_TABLE = (
    (3, (1,)),
    (7, (1, 3)),
    (11, (1, 3, 1)),
    (13, (1, 1, 1)),
    (19, (1, 1, 3, 3)),
    (25, (1, 3, 5, 13)),
    (37, (1, 1, 5, 5, 17)),
    (41, (1, 1, 5, 5, 5)),
    (47, (1, 1, 7, 11, 19)),
    (55, (1, 1, 5, 1, 1)),
    (59, (1, 1, 1, 3, 11)),
    (61, (1, 3, 5, 5, 31)),
)


@cache
def _directions() -> Array:
    """By coordinate, direction and binary digit, the most significant first."""
    rows = [[1] * _BITS]
    for polynomial, first in _TABLE:
        numbers, degree = list(first), len(first)
        while len(numbers) < _BITS:
            number = numbers[-degree]
            for lag in range(1, degree + 1):
                number ^= (polynomial >> (degree - lag) & 1) * numbers[-lag] << lag
            numbers.append(number)
        rows.append(numbers)
    return ((np.array(rows) * _PLACES[::-1])[..., None] & _PLACES[::-1] > 0).astype(int)


def even_points(rng: np.random.Generator, count: int, dimension: int) -> Array:
    """Strictly inside the unit cube. They are scrambled by a random triangle and a shift."""
    doublings, half_cell = max(count - 1, 1).bit_length(), 0.5 ** (_BITS + 1)
    if dimension > len(_TABLE) + 1:
        from scipy.stats import qmc

        return qmc.Sobol(dimension, bits=_BITS, rng=rng).random_base2(doublings)[:count] + half_cell
    (own,) = rng.spawn(1)
    points = own.integers(2, size=(1, dimension, _BITS), dtype=np.uint32) @ _PLACES
    triangles = own.integers(2, size=(dimension, _BITS, _BITS), dtype=np.uint32)
    triangles = triangles * np.tri(_BITS, k=-1, dtype=int) + np.eye(_BITS, dtype=int)
    directions = (_directions()[:dimension, :doublings] @ triangles.mT & 1) @ _PLACES[::-1]
    for direction in directions.T:  # in the order of the Gray code
        points = np.concatenate([points, points[::-1] ^ direction])
    return points[:count] * 0.5**_BITS + half_cell

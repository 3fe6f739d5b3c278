"""Standard normal numbers that are the same in every fit, for estimates that no seed may move."""

import math
from functools import cache

import numpy as np

from pyspatial.arrays import Array

_KEPT = 2**18  # numbers, since making them takes longer than a small model takes to use them


@cache
def _kept() -> Array:
    return np.random.default_rng(0).standard_normal(_KEPT)


def fixed_normals(shape: tuple[int, int], stream: int = 0) -> Array:
    """Not to be changed. Short streams are stretches of one sequence, so they may overlap, but
    never in step.
    """
    count = math.prod(shape)
    if 2 * count > _KEPT:
        return np.random.default_rng(stream).standard_normal(shape)
    start = int(stream * (math.sqrt(5) - 1) / 2 % 1 * (_KEPT - count))
    return _kept()[start : start + count].reshape(shape)

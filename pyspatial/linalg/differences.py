"""Derivatives by central differences."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from pyspatial.arrays import Array


def slopes_and_hessian(terms: Callable[[Array], Any], steps: Array) -> tuple[Array, Array]:
    """At zero: the gradient of each term, along the first axis, and the Hessian of their sum."""
    moves, middle = np.diag(steps), np.sum(terms(0 * steps))
    ends = [(terms(move), terms(-move)) for move in moves]
    bends = [np.sum(high + low) - 2 * middle for high, low in ends]
    hessian = np.diag(bends)
    for i, j in combinations(range(len(steps)), 2):
        both = np.sum(terms(moves[i] + moves[j]) + terms(-moves[i] - moves[j])) - 2 * middle
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    slopes = [(high - low) / (2 * step) for (high, low), step in zip(ends, steps, strict=True)]
    return np.array(slopes), hessian / np.outer(steps, steps)

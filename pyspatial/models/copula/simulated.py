"""What simulation adds to expectation propagation, with as many particles as its error needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.rectangle import Rectangle, jackknife_error, pool

REPEATS = 10
_MOST_PARTICLES = 2**15
_MOST_WORK = 3e8  # particles times slots, for one estimate


class Simulated(NamedTuple):
    value: Array
    error: Array
    particles: int


def most_particles(rectangle: Rectangle, runs: int) -> int:
    """The largest power of two that `runs` passes can afford."""
    return 2 ** int(np.log2(np.clip(_MOST_WORK / (runs * rectangle.work), 16, _MOST_PARTICLES)))


def corrections(
    rectangles: list[Rectangle],
    contrast: Callable[[Array], Array],
    tolerance: float,
    rng: np.random.Generator,
    particles: int = 16,
) -> Simulated:
    """A linear `contrast` of the errors of `Rectangle.approximate`, which are along its last axis.

    The rectangles share random numbers. Particles are added until every Monte Carlo standard error
    is under `tolerance`, or the work would be too great.
    """
    if all(rectangle.is_exact for rectangle in rectangles):
        zero = contrast(np.zeros(len(rectangles)))
        return Simulated(zero, zero, 0)
    approximations = np.array([rectangle.approximate().sum() for rectangle in rectangles])
    most = most_particles(rectangles[0], REPEATS * len(rectangles))
    while True:
        seed, particles = rng.integers(2**63), min(particles, most)
        pooled = [
            pool(rectangle.estimate(np.random.default_rng(seed), particles, REPEATS))
            for rectangle in rectangles
        ]
        value, without_each = (np.array(x).T - approximations for x in zip(*pooled, strict=True))
        error = jackknife_error(contrast(without_each))
        if not error.max() > tolerance or particles == most:
            return Simulated(contrast(value), error, REPEATS * particles)
        particles *= 2 ** int(np.clip(np.ceil(1.5 * np.log2(error.max() / tolerance)), 1, 5))

"""What simulation adds to expectation propagation, with as many particles as its error needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.rectangle import Rectangle, jackknife_error, pool
from pyspatial.linalg.rectangle_field import FieldRectangle

REPEATS = 10
_MOST_PARTICLES = 2**15
_MOST_WORK = 3e8  # particles times slots, for one estimate
_WINDOW = 32
_LARGEST_DENSE = 250


class Simulated(NamedTuple):
    value: Array
    error: Array
    particles: int


def most_particles(rectangle: Rectangle, runs: int) -> int:
    """The largest power of two that `runs` passes can afford."""
    return 2 ** int(np.log2(np.clip(_MOST_WORK / (runs * rectangle.work), 16, _MOST_PARTICLES)))


def corrections(
    rectangles: list[Any],
    contrast: Callable[[Array], Array],
    tolerance: float,
    rng: np.random.Generator,
    particles: int = 16,
) -> Simulated:
    """A linear `contrast` of the errors of `Rectangle.approximate`, which are along its last axis.

    The rectangles share random numbers. Particles are added until every Monte Carlo standard error
    is under `tolerance`, or the work would be too great. A `FieldRectangle` has its own correction.
    """
    if all(rectangle.is_exact for rectangle in rectangles):
        zero = contrast(np.zeros(len(rectangles)))
        return Simulated(zero, zero, 0)
    if isinstance(rectangles[0], FieldRectangle):
        value = contrast(np.array([rectangle.correction() for rectangle in rectangles]))
        return Simulated(value, 0 * value, 0)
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


def _log_probabilities(rectangle: Rectangle, seed: int, particles: int) -> Array:
    estimates = rectangle.estimate(np.random.default_rng(seed), particles, 2)
    return np.logaddexp(*estimates) - np.log(2)


def leave_one_out_errors(rectangle: Rectangle, rng: np.random.Generator) -> Array:
    """What `Rectangle.leave_one_out` lacks, from simulations with each side opened in turn.

    All blocks open a side at once. The error is local, so a long series is cut into overlapping
    windows. Dense blocks past `_LARGEST_DENSE` would take too long, and are left uncorrected.
    """
    form, (n, rank) = rectangle.form, rectangle.form.gain.shape
    errors, longest = np.zeros(n), np.diff(form.starts).max()
    if not rectangle.proper.any() or not form.gain.any() or rank >= _LARGEST_DENSE:
        return errors
    cuts = [(form.starts, np.ones(n, bool))]
    if longest > 2 * _WINDOW and rank <= _WINDOW:
        cuts = []
        for offset in (0, _WINDOW):
            starts = np.union1d(form.starts, np.arange(offset, n, 2 * _WINDOW))
            cuts.append((starts, (np.arange(n) - offset - _WINDOW // 2) % (2 * _WINDOW) < _WINDOW))
    for starts, wanted in cuts:
        cut, seed = form._replace(starts=starts), int(rng.integers(2**62))
        whole, sizes = Rectangle(cut, rectangle.lower, rectangle.upper), np.diff(starts)
        particles, most = 4, most_particles(whole, 20 * sizes.max())
        while particles < most and whole.estimate(rng, particles, 8).var(axis=0).mean() > 1e-4:
            particles *= 2
        base, approximate = _log_probabilities(whole, seed, particles), whole.leave_one_out()
        for place in range(sizes.max()):
            blocks = np.flatnonzero(sizes > place)
            blocks = blocks[wanted[starts[blocks] + place]]
            if len(slots := starts[blocks] + place):
                lower, upper = rectangle.lower.copy(), rectangle.upper.copy()
                lower[slots], upper[slots] = -np.inf, np.inf
                opened = _log_probabilities(Rectangle(cut, lower, upper), seed, particles)
                errors[slots] = (base - opened)[blocks] - approximate[slots]
    return errors

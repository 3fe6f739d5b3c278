"""Hamiltonian moves on the joint density, about a normal approximation to it.

The approximation's part of the motion is a rotation, which is followed without error, and only
the rest is taken in steps (Shahbaba et al. 2014). Each move is accepted or refused by the exact
density, so a poor approximation slows a chain and does not bias it.

Outliers can be put down to lambda or to noise, and trajectories seldom cross between those modes.
So each is followed by a jump from one of two normals to the like place in the other.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import kernel
from pyspatial.models.glg.density import Density, Work, evaluate


class Normal(NamedTuple):
    """A point is `centre` + `root` z, with z near a standard normal."""

    centre: Array
    root: Array


class Pair(NamedTuple):
    """Two normals, or none, stacked. Each whitens x as `offsets` + `inverse_roots` x."""

    centres: Array
    roots: Array
    offsets: Array
    inverse_roots: Array
    log_heights: Array


class Guide(NamedTuple):
    normal: Normal
    inverse: Normal
    pair: Pair


def guide_of(normal: Normal, *pair: Normal) -> Guide:
    centres, roots = (np.array(each) for each in zip(normal, *pair, strict=True))
    inverses = np.linalg.inv(roots)
    offsets, log_heights = -np.vecdot(inverses, centres[:, None]), np.linalg.slogdet(inverses)[1]
    stacked = Pair(centres[1:], roots[1:], offsets[1:], inverses[1:], log_heights[1:])
    return Guide(normal, Normal(offsets[0], inverses[0]), stacked)


class Chances(NamedTuple):
    """The random numbers of some moves. A proposal is accepted if the energy gains less than its
    `slack`, which is exponential. `choices` are uniform.
    """

    momenta: Array
    angles: Array
    steps: Array
    choices: Array
    slack: Array


class States(NamedTuple):
    """A row for each: the point, its density and gradient, and what `Work` says of it."""

    points: Array
    heights: Array
    gradients: Array
    u: Array
    log_mixing: Array
    squares: Array
    constants: Array


def empty_states(count: int, work: Work) -> States:
    point = (len(work.u) + len(work.log_mixing),)
    shapes = point, (), point, work.u.shape, work.log_mixing.shape, work.squares.shape, ()
    return States(*(np.zeros((count, *shape)) for shape in shapes))


@kernel
def _record(states: States, k: int, x: Array, height: float, gradient: Array, work: Work) -> None:
    states.heights[k], states.constants[k] = height, work.constant[0]
    for i in range(len(x)):
        states.points[k, i], states.gradients[k, i] = x[i], gradient[i]
    for i in range(len(work.u)):
        states.u[k, i] = work.u[i]
    for i in range(len(work.log_mixing)):
        states.log_mixing[k, i] = work.log_mixing[i]
    for i in range(len(work.squares)):
        for j in range(len(work.squares)):
            states.squares[k, i, j] = work.squares[i, j]


@kernel
def _force(normal: Normal, z: Array, gradient: Array, out: Array) -> None:
    """The gradient in z of the density's ratio to the approximation."""
    for j in range(len(z)):
        out[j] = z[j]
    for i in range(len(z)):
        for j in range(len(z)):
            out[j] += normal.root[i, j] * gradient[i]


@kernel
def _place(normal: Normal, z: Array, out: Array) -> None:
    for i in range(len(z)):
        total = normal.centre[i]
        for j in range(len(z)):
            total += normal.root[i, j] * z[j]
        out[i] = total


@kernel
def _energy(height: float, momentum: Array) -> float:
    total = -height
    for i in range(len(momentum)):
        total += momentum[i] ** 2 / 2
    return total


@kernel
def _log_mixture(pair: Pair, x: Array, whites: Array) -> tuple[float, float]:
    """The log of the two densities' sum, and the first one's share. `whites` gets x in each."""
    logs = np.empty(2)
    for k in range(2):
        _place(Normal(pair.offsets[k], pair.inverse_roots[k]), x, whites[k])
        logs[k] = -_energy(pair.log_heights[k], whites[k])
    total = np.logaddexp(logs[0], logs[1])
    return total, math.exp(logs[0] - total)


@kernel
def _jump(pair: Pair, start: Array, choice: float, x: Array) -> float:
    """Set `x` to the like place in the other normal, and return the log ratio of their sum."""
    whites = np.empty((2, len(x)))
    before, share = _log_mixture(pair, start, whites)
    source = 0 if choice < share else 1
    _place(Normal(pair.centres[1 - source], pair.roots[1 - source]), whites[source], x)
    return _log_mixture(pair, x, whites)[0] - before


@kernel
def move(
    density: Density,
    work: Work,
    guide: Guide,
    start: Array,
    chances: Chances,
    states: States,
    gains: Array,
) -> None:
    """Row 0 of `states` gets the `start`, and the next rows the ends of any accepted proposals.

    Each move makes two, a trajectory and then a jump. `gains` gets the energy that they gain.
    """
    normal, size, current = guide.normal, len(start), 0
    x, z, gradient, force = np.empty(size), np.empty(size), np.zeros(size), np.empty(size)
    height = evaluate(density, start, gradient, work)
    _record(states, current, start, height, gradient, work)
    for k in range(len(chances.steps)):
        momentum, angle = chances.momenta[k], chances.angles[k]
        cos, sin, before = (
            math.cos(angle),
            math.sin(angle),
            _energy(states.heights[current], momentum),
        )
        _place(guide.inverse, states.points[current], z)
        _force(normal, z, states.gradients[current], force)
        for _ in range(chances.steps[k]):
            for i in range(size):
                pushed = momentum[i] + angle / 2 * force[i]
                z[i], momentum[i] = cos * z[i] + sin * pushed, cos * pushed - sin * z[i]
            _place(normal, z, x)
            height = evaluate(density, x, gradient, work)
            if height == -math.inf:
                break
            _force(normal, z, gradient, force)
            for i in range(size):
                momentum[i] += angle / 2 * force[i]
        gains[2 * k] = _energy(height, momentum) - before
        if gains[2 * k] < chances.slack[2 * k]:
            current = 2 * k + 1
            _record(states, current, x, height, gradient, work)
        if not len(guide.pair.centres):
            continue
        rise = _jump(guide.pair, states.points[current], chances.choices[k], x)
        height = evaluate(density, x, gradient, work)
        gains[2 * k + 1] = states.heights[current] - height + rise
        if gains[2 * k + 1] < chances.slack[2 * k + 1]:
            current = 2 * k + 2
            _record(states, current, x, height, gradient, work)


def heights_at(density: Density, work: Work, points: Array) -> Array:
    gradient = np.zeros(points.shape[1])
    return np.array([evaluate(density, x, gradient, work) for x in points])

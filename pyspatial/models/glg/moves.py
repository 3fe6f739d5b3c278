"""Hamiltonian moves on the joint density, about a normal approximation to it.

The approximation's part of the motion is a rotation, which is followed without error, and only
the rest is taken in steps (Shahbaba et al. 2014). Each move is accepted or refused by the exact
density, so a poor approximation slows a chain and does not bias it.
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
def move(
    density: Density,
    work: Work,
    normal: Normal,
    z: Array,
    momenta: Array,
    angles: Array,
    steps: Array,
    slack: Array,
    states: States,
) -> Array:
    """Move `z` once for each row of `momenta`, of so many `steps` through an angle each.

    A move is accepted if the energy gains less than its `slack`, which is exponential. Row 0 of
    `states` gets the start, and row k + 1 the end of move k, if accepted. The gains are returned.
    """
    x, gradient, force = np.empty(len(z)), np.zeros(len(z)), np.empty(len(z))
    _place(normal, z, x)
    height, current, gains = evaluate(density, x, gradient, work), 0, np.empty(len(momenta))
    _record(states, current, x, height, gradient, work)
    for k in range(len(momenta)):
        new, momentum, half = z.copy(), momenta[k], angles[k] / 2
        cos, sin = math.cos(angles[k]), math.sin(angles[k])
        before = _energy(states.heights[current], momentum)
        _force(normal, new, states.gradients[current], force)
        for _ in range(steps[k]):
            for i in range(len(z)):
                pushed = momentum[i] + half * force[i]
                new[i], momentum[i] = cos * new[i] + sin * pushed, cos * pushed - sin * new[i]
            _place(normal, new, x)
            height = evaluate(density, x, gradient, work)
            if height == -math.inf:
                break
            _force(normal, new, gradient, force)
            for i in range(len(z)):
                momentum[i] += half * force[i]
        gains[k] = _energy(height, momentum) - before
        if gains[k] < slack[k]:
            current = k + 1
            for i in range(len(z)):
                z[i] = new[i]
            _record(states, current, x, height, gradient, work)
    return gains


def heights_at(density: Density, work: Work, points: Array) -> Array:
    gradient = np.zeros(points.shape[1])
    return np.array([evaluate(density, x, gradient, work) for x in points])

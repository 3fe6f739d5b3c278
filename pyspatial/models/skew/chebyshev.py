"""Chebyshev interpolation on axes that are stretched where a function changes quickly."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pyspatial.arrays import Array


@dataclass(frozen=True)
class Axis:
    """`size` nodes on [low, high], at Chebyshev points of log((x + near) / (1 + x / far)).

    That coordinate is logarithmic between `near` and `far`; a negative `far` is a pole that it
    approaches. An axis without width has one node. `axis_basis` is the Stan counterpart.
    """

    low: float
    high: float
    size: int
    near: float
    far: float

    def __post_init__(self) -> None:
        if self.low == self.high:
            object.__setattr__(self, "size", 1)

    def _stretch(self, x: Any) -> Any:
        return np.log((x + self.near) / (1 + x / self.far))

    @property
    def _ends(self) -> tuple[float, float]:
        """The centre and half-width in the stretched coordinate."""
        low, high = self._stretch(self.low), self._stretch(self.high)
        return (low + high) / 2, (high - low) / 2 or 1.0

    def at_angles(self, angles: Array) -> Array:
        if self.low == self.high:
            return np.full(len(angles), self.low)
        centre, half = self._ends
        ratio = np.exp(centre - half * np.cos(angles))
        return (ratio - self.near) / (1 - ratio / self.far)

    @property
    def nodes(self) -> Array:
        return self.at_angles(np.pi * (np.arange(self.size) + 0.5) / self.size)

    def basis(self, x: Any) -> Array:
        """The polynomials at `x`, along a new last axis."""
        centre, half = self._ends
        position = (self._stretch(np.asarray(x, float)) - centre) / half
        values = np.polynomial.chebyshev.chebvander(position, self.size - 1)
        return values.reshape(*position.shape, self.size)

    @property
    def to_coefficients(self) -> Array:
        """The matrix that turns values at the nodes into coefficients."""
        return np.linalg.inv(self.basis(self.nodes))

    def stan_form(self) -> list[float]:
        return [self.near, self.far, *self._ends]


def coefficients(axes: Sequence[Axis], values: Array) -> Array:
    """Of the interpolant through `values`, whose leading dimensions run over the axes' nodes."""
    for k, axis in enumerate(axes):
        values = np.moveaxis(np.tensordot(axis.to_coefficients, values, (1, k)), 0, k)
    return values.reshape(-1, *values.shape[len(axes) :])


def tensor_basis(axes: Sequence[Axis], point: Sequence[float]) -> Array:
    """Its product with `coefficients` is the interpolant at `point`."""
    factors = [axis.basis(x) for axis, x in zip(axes, point, strict=True)]
    return reduce(np.multiply.outer, factors).ravel()

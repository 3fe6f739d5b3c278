"""Sets of parameters that are valid only jointly, each as the image of a unit cube.

Values are along the last axis. Independent beta distributions on the cube, with the `shapes`
given, make the values uniform over their region. functions/copula_correlations.stan has the maps.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameter


@dataclass(frozen=True)
class Region(ABC):
    """`requirement` says in words what valid values do; `kind` names the region for Stan."""

    members: tuple[Parameter, ...]
    kind: ClassVar[str]
    requirement: ClassVar[str]
    width = 2.0  # of the interval that each coordinate of the cube stands for

    @property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    @property
    def uses_cube(self) -> bool:
        """False where a prior fixes or bounds a member, which then has to be a coordinate."""
        whole = all(member.bounds == (member.lower, member.upper) for member in self.members)
        return whole and len(self.members) > 1

    @property
    @abstractmethod
    def shapes(self) -> tuple[Array, Array]: ...

    @abstractmethod
    def from_cube(self, cube: Array) -> Array: ...

    @abstractmethod
    def to_cube(self, values: Array) -> Array: ...

    def contains(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            cube = self.to_cube(values)
        return np.asarray(((cube >= 0) & (cube < 1)).all(axis=-1))

    @property
    def log_volume(self) -> float:
        a, b = self.shapes
        return float(np.sum(special.betaln(a, b) + (a + b - 1) * math.log(self.width)))

    def log_prior(self, values: Array) -> Array:
        """The members' own priors, before they are cut to the region."""
        return np.sum([x.log_prior(values[..., j]) for j, x in enumerate(self.members)], axis=0)

    def weighted_prior(
        self, rng: np.random.Generator, count: int, given: dict[str, float]
    ) -> tuple[Array, Array]:
        """Draws, and log weights whose mean is the mass that the priors put in the region."""
        values = np.column_stack(
            [np.full(count, given.get(x.name, x.quantile(rng.random(count)))) for x in self.members]
        )
        inside = self.contains(values)
        if inside.mean() < 0.01 and self.uses_cube and given.keys().isdisjoint(self.names):
            values = self.from_cube(rng.beta(*self.shapes, size=values.shape))
            return values, self.log_prior(values) + self.log_volume
        return values, np.where(inside, 0.0, -np.inf)


class Stationary(Region):
    """The coefficients of a stationary AR polynomial, through their partial autocorrelations."""

    kind, requirement = "autoregressive", "give a stationary series"
    sign = 1.0

    @property
    def shapes(self) -> tuple[Array, Array]:
        lag = np.arange(1, len(self.members) + 1)
        return (lag + 1) // 2, lag // 2 + 1

    def from_cube(self, cube: Array) -> Array:
        values = 2 * cube - 1
        for k in range(1, values.shape[-1]):
            values[..., :k] -= values[..., [k]] * values[..., k - 1 :: -1]
        return self.sign * values

    def to_cube(self, values: Array) -> Array:
        values = self.sign * values
        for k in range(values.shape[-1] - 1, 0, -1):
            last = values[..., [k]]
            values[..., :k] = (values[..., :k] + last * values[..., k - 1 :: -1]) / (1 - last**2)
        return (values + 1) / 2


class Invertible(Stationary):
    kind, requirement = "moving_average", "give an invertible series"
    sign = -1.0


class PositiveDefinite(Region):
    """The correlations (1, 2), (1, 3), ..., (2, 3), ..., through partial correlations."""

    kind, requirement = "positive_definite", "form a positive definite matrix"

    @property
    def _order(self) -> int:
        return math.isqrt(2 * len(self.members)) + 1

    @property
    def shapes(self) -> tuple[Array, Array]:
        shape = (self._order - np.triu_indices(self._order, 1)[0]) / 2
        return shape, shape

    def _matrix(self, cells: Array) -> Array:
        matrix = np.tile(np.eye(self._order), (*cells.shape[:-1], 1, 1))
        matrix[(..., *np.triu_indices(self._order, 1))] = cells
        return matrix

    def from_cube(self, cube: Array) -> Array:
        root = self._matrix(2 * cube - 1)
        root[..., 1:, :] *= np.sqrt(np.cumprod(1 - root**2, axis=-2))[..., :-1, :]
        return (np.swapaxes(root, -1, -2) @ root)[(..., *np.triu_indices(self._order, 1))]

    def to_cube(self, values: Array) -> Array:
        partial = self._matrix(values)
        for k in range(self._order - 2):
            row = partial[..., k, k + 1 :]
            rest = np.sqrt(1 - row**2)
            partial[..., k + 1 :, k + 1 :] -= row[..., :, None] * row[..., None, :]
            partial[..., k + 1 :, k + 1 :] /= rest[..., :, None] * rest[..., None, :]
        return (partial[(..., *np.triu_indices(self._order, 1))] + 1) / 2


class Shares(Region):
    """Positive numbers whose sum is below one, each as a share of what the earlier ones leave."""

    kind, requirement = "shares", "sum to less than 1"
    width = 1.0

    @property
    def shapes(self) -> tuple[Array, Array]:
        return np.ones(len(self.members)), np.arange(len(self.members), 0, -1)

    def from_cube(self, cube: Array) -> Array:
        values = cube.copy()
        values[..., 1:] *= np.cumprod(1 - cube, axis=-1)[..., :-1]
        return values

    def to_cube(self, values: Array) -> Array:
        return values / (1 + values - np.cumsum(values, axis=-1))

"""A Matern correlation by Vecchia's approximation: its inverse is U'U, with U sparse."""

from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.geometry.kernels import JITTER, matern
from pyspatial.geometry.neighbours import Surroundings, earlier_neighbours
from pyspatial.linalg.conditionals import conditionals, tabulate
from pyspatial.linalg.incomplete import incomplete_pattern
from pyspatial.linalg.roots import Gram

MOST_NEIGHBOURS = 120  # a link of the incomplete factor is a few bytes
_KEPT_VALUES, _FEWEST_KEPT, _MOST_KEPT = 2e7, 3, 512  # of recent roots


@lru_cache(maxsize=256)
def matern_table(smoothness: float) -> Array:
    return tabulate(partial(matern, smoothness=smoothness))


def matern_root(points: Array, members: Array, shape: Any) -> Array:
    """`shape` is the range and the smoothness, and then any anisotropy's ratio and angle."""
    reach, smoothness, *anisotropy = shape
    if not (reach > 0 and smoothness > 0 and np.isfinite(shape).all()):
        return np.full(members.shape, np.nan)
    scaling = np.sqrt(8 * smoothness) / reach * np.eye(points.shape[1])
    if anisotropy:
        stretch, angle = np.sqrt(anisotropy[0]), np.radians(anisotropy[1])
        axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        scaling = scaling @ axes * [1 / stretch, stretch]
    return conditionals(points @ scaling, members, matern_table(float(smoothness)), JITTER)


class Vecchia:
    """`points` run from coarse to fine, and each is conditioned on `count` earlier ones. `names`
    are those of the `shape` in `matern_root`. Unless it `may_grow`, the count is the user's choice.
    """

    def __init__(
        self, points: Array, names: Sequence[str], count: int, may_grow: bool = True
    ) -> None:
        self.points, self.names, self.may_grow = points, list(names), may_grow
        self.count, self.size = min(count, len(points) - 1, MOST_NEIGHBOURS), len(points)

    def with_count(self, count: int) -> "Vecchia":
        if min(count, self.size - 1) == self.count:
            return self
        return Vecchia(self.points, self.names, count, self.may_grow)

    @property
    def is_exact(self) -> bool:
        return self.count == self.size - 1

    @property
    def cost(self) -> float:
        """Roughly the seconds that a root takes."""
        return 1e-4 + self.size * (self.count + 1) ** 2 * (2e-9 + 1e-11 * self.count)

    @cached_property
    def members(self) -> Array:
        return earlier_neighbours(self.points, self.count)

    @cached_property
    def surroundings(self) -> Surroundings:
        return Surroundings(self.points)

    @cached_property
    def gram(self) -> Gram:
        return Gram(self.members)

    @cached_property
    def incomplete_pattern(self) -> tuple[Array, Array, Array]:
        return incomplete_pattern(self.members)

    @cached_property
    def _recent(self) -> Any:
        kept = int(np.clip(_KEPT_VALUES / self.members.size, _FEWEST_KEPT, _MOST_KEPT))
        return lru_cache(kept)(partial(matern_root, self.points, self.members))

    def root(self, shape: Array) -> Array:
        return self._recent(tuple(shape.tolist()))

    def matrix(self, shape: Array) -> sparse.csr_array:
        rows = np.repeat(np.arange(self.size), self.count + 1)
        entries = self.root(shape).ravel(), (rows, self.members.ravel())
        return sparse.csr_array(entries, (self.size, self.size))

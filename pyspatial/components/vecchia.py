"""A Matern correlation by Vecchia's approximation: its inverse is U'U, with U sparse."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.geometry.kernels import JITTER, matern
from pyspatial.geometry.neighbours import Surroundings, earlier_neighbours
from pyspatial.linalg.conditionals import conditionals, tabulate
from pyspatial.linalg.incomplete import incomplete_pattern
from pyspatial.linalg.roots import Gram, combined

MOST_NEIGHBOURS = 120  # a link of the incomplete factor is a few bytes
_KEPT_VALUES, _FEWEST_KEPT, _MOST_KEPT = 2e7, 3, 512  # of recent roots
_KEPT_NODES, _RANGE_STEP = 12, 0.25  # of a grid of log ranges
_LAGRANGE = np.array([-1, 3, -3, 1]) / 6
_WORTH_A_GRID = 20_000  # entries of a root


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


def _between_ranges(exact: Callable[[tuple], Array], shape: tuple) -> Array:
    """A cubic through the roots at four ranges of a fixed grid. Over range^smoothness, a root
    hardly changes with the range, so its error is about a millionth.
    """
    reach, smoothness = shape
    if not 0 < reach < np.inf:
        return exact(shape)
    step = _RANGE_STEP / max(1.0, smoothness)
    place = np.log(reach) / step
    nodes = np.floor(place) + np.arange(-1, 3)
    gaps = place - nodes
    weights = np.array([np.delete(gaps, k).prod() for k in range(4)]) * _LAGRANGE
    known = tuple(exact((float(np.exp(step * node)), smoothness)) for node in nodes)
    return combined(known, weights * np.exp(smoothness * step * gaps))


@dataclass(eq=False)
class Vecchia:
    """`points` run from coarse to fine, and each is conditioned on `count` earlier ones. `names`
    are those of the `shape` in `matern_root`. A count that the user chose may not grow.
    """

    points: Array
    names: list[str]
    count: int
    may_grow: bool = True
    only_range_varies: bool = False

    def __post_init__(self) -> None:
        self.size = len(self.points)
        self.count = min(self.count, self.size - 1, MOST_NEIGHBOURS)
        self._on_grid = self.only_range_varies and self.size * self.count > _WORTH_A_GRID

    def with_count(self, count: int) -> "Vecchia":
        return self if min(count, self.size - 1) == self.count else replace(self, count=count)

    @property
    def is_exact(self) -> bool:
        return self.count == self.size - 1

    @property
    def cost(self) -> float:
        """Roughly the seconds that a root takes, with its products."""
        for_pair = 1e-9 if self._on_grid else 3e-9 + 1e-11 * self.count
        return 1e-4 + self.size * (self.count + 1) ** 2 * for_pair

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
        root: Any = partial(matern_root, self.points, self.members)
        if self._on_grid:
            root = partial(_between_ranges, lru_cache(_KEPT_NODES)(root))
        return lru_cache(kept)(root)

    def root(self, shape: Array) -> Array:
        return self._recent(tuple(shape.tolist()))

    def matrix(self, shape: Array) -> sparse.csr_array:
        rows = np.repeat(np.arange(self.size), self.count + 1)
        entries = self.root(shape).ravel(), (rows, self.members.ravel())
        return sparse.csr_array(entries, (self.size, self.size))

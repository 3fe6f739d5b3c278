"""The field's sparse precision at the observed sites, and factors of it plus a diagonal."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.vecchia import Vecchia, matern_root
from pyspatial.geometry.coordinates import EARTH_RADIUS, to_sphere
from pyspatial.geometry.kernels import JITTER, Metric, matern
from pyspatial.linalg.cholesky import Analysis
from pyspatial.linalg.conditionals import conditionals, tabulate
from pyspatial.linalg.incomplete import Incomplete
from pyspatial.models.glg.likelihood import Theta

SHAPES = ("range", "smoothness", "anisotropy_ratio", "anisotropy_angle")


def _of_chord(scaled: Array, diameter: float, smoothness: float) -> Array:
    """The Matern of the arc over a chord. Both lengths are in ranges."""
    return matern(diameter * np.arcsin(np.minimum(scaled / diameter, 1)), smoothness)


class Space:
    """Places sites so that near ones are near. With `arcs` the correlation is of great circles."""

    def __init__(self, metric: Metric, arcs: bool, origin: Array) -> None:
        self._embed, self._arcs = to_sphere if arcs else metric.embed, arcs
        self._origin = self._embed(origin[None])

    def place(self, xy: Array) -> Array:
        return self._embed(xy) - self._origin

    def root(self, points: Array, members: Array, theta: Theta) -> Array:
        """Of the inverse correlation."""
        reach, smoothness, *anisotropy = (theta[name] for name in SHAPES if name in theta)
        if not self._arcs:
            return matern_root(
                points, members, [reach * np.sqrt(8 * smoothness), smoothness, *anisotropy]
            )
        of_chord = partial(_of_chord, diameter=2 * EARTH_RADIUS / reach, smoothness=smoothness)
        return conditionals(points / reach, members, tabulate(of_chord), JITTER)


class _Exact:
    """A sparse Cholesky factor, with the calls of an `Incomplete`."""

    def __init__(self, field: "Field", prior: Array, diagonal: Array) -> None:
        values = prior.copy()
        values[field.on_diagonal] += diagonal
        self._field, self._factor = field, field.analysis.factor(values)
        self.log_det, self.sample = self._factor.log_det, self._factor.sample
        self.forms = self._factor.forms

    def solve(self, b: Array, closely: bool = False) -> Array:
        return self._factor.solve(b)

    @cached_property
    def _inverse(self) -> Array:
        return self._factor.selected_inverse()

    def variances(self) -> Array:
        return self._inverse[self._field.on_diagonal]

    def trace(self, root: Array) -> float:
        products = self._inverse * self._field.vecchia.gram.values(root)
        return float(2 * products.sum() - products[self._field.on_diagonal].sum())


class Field:
    """With `exact`, factors keep their fill. Without, they take linear time and are rougher."""

    def __init__(self, space: Space, vecchia: Vecchia, exact: bool) -> None:
        self.space, self.vecchia, self.exact = space, vecchia, exact
        self.count, self.size = vecchia.count, vecchia.size

    def changed(self, count: int, exact: bool) -> "Field":
        vecchia = self.vecchia.with_count(count)
        is_same = vecchia is self.vecchia and exact == self.exact
        return self if is_same else Field(self.space, vecchia, exact)

    @property
    def members(self) -> Array:
        return self.vecchia.members

    @property
    def cost(self) -> float:
        """Roughly the seconds of a factor, its variances and a solve."""
        return factor_seconds(self.size, self.count, self.exact)

    @property
    def values_in_a_factor(self) -> int:
        """With its prior and its selected inverse."""
        own = self.analysis.stored + 2 * len(self.analysis.rows) if self.exact else 0
        return own + 3 * self.members.size

    @cached_property
    def analysis(self) -> Analysis:
        gram = self.vecchia.gram
        entries = np.ones(len(gram.rows), bool), (gram.rows, gram.cols)
        return Analysis(sparse.coo_array(entries, (self.size, self.size)))

    @cached_property
    def on_diagonal(self) -> Array:
        return np.flatnonzero(self.vecchia.gram.rows == self.vecchia.gram.cols)

    def root(self, theta: Theta) -> Array:
        """Of the field's precision."""
        return self.space.root(self.vecchia.points, self.members, theta) / theta["sigma"]

    def factoring(self, root: Array) -> Any:
        """A function from a diagonal to the factor of root' root plus that."""
        if self.exact:
            return partial(_Exact, self, self.vecchia.gram.values(root))
        return partial(Incomplete, self.vecchia.incomplete_pattern, root, 1.0)


def factor_seconds(size: int, count: int, exact: bool) -> float:
    linear = 3e-4 + size * count * (6e-8 + 2e-9 * count)
    return linear + exact * 3e-10 * size**1.5 * count**2

"""Matern fields at the sites themselves, by nearest neighbours (Vecchia 1988)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, Whitening
from pyspatial.components.polynomials import variable
from pyspatial.components.priors import Fixed, Prior
from pyspatial.components.terms.base import (
    MOST_VALUES,
    BoundTerm,
    Context,
    Effect,
    Extension,
    Kriging,
    Randomness,
    Values,
    within,
)
from pyspatial.components.terms.fields import Field, FieldTerm
from pyspatial.components.terms.prior_draws import alike_shapes
from pyspatial.components.vecchia import MOST_NEIGHBOURS, Vecchia, matern_root
from pyspatial.errors import FitWarning, InputError, require_count, warn
from pyspatial.geometry.coordinates import distinct_sites
from pyspatial.geometry.georeference import POINT_X, POINT_Y, coordinate_columns
from pyspatial.geometry.kernels import Metric
from pyspatial.geometry.neighbours import coarse_to_fine, earlier_neighbours
from pyspatial.linalg import roots

SMOOTHEST = 10.0  # beyond it a Matern is the Gaussian kernel, whose matrices are all but singular
_FIRST_COUNTS = {1000: 30, 20_000: 15}  # of neighbours, by the most sites; for more, `_FEWEST`
_FEWEST = 10
_KRIGING_NEIGHBOURS, _FOR_SMOOTH_KRIGING = 20, 60  # the latter above a smoothness of 1
# The rows with the widest sds are kriged again from many more sites, and may narrow by this share.
_CHECKED_ROWS, _CHECKING_NEIGHBOURS, _WIDER_LIMIT = 16, 250, 0.1
_SAME_SITE = 1e-6  # of the diameter, as in `distinct_sites`


@dataclass(frozen=True)
class Matern(FieldTerm):
    """A Matern field of any smoothness, with no mesh. Its correlation is about 0.14 at its range.

    Each site depends on its nearest earlier neighbours. A fit doubles their number until that no
    longer changes the posterior, and its check reports what is left as `neighbour_error`.

    Parameters
    ----------
    x, y : str, optional
        The coordinate columns. By default, the data's point geometry.
    smoothness : float or Prior
        Up to 10. At 0.5 the kernel is exponential, and at 1 it is that of `SPDE`. With a prior,
        `<name>_smoothness` is estimated.
    lonlat : bool, optional
        The coordinates are degrees, and the range is in km.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "matern".
    anisotropy : bool
        Adds `<name>_anisotropy_ratio` and `<name>_anisotropy_angle`, as for `SPDE`.
    neighbours : int, optional
        Fixes their number, up to 120. It is still checked.

    Examples
    --------
    >>> sites, field = ps.datasets.load("tehran_co"), ps.Matern("easting", "northing")
    >>> list(ps.STAR("co ~ 1", sites, terms=[field]).priors)[-3:]
    ['matern_range', 'matern_sd', 'matern_smoothness']
    """

    x: str = POINT_X
    y: str = POINT_Y
    smoothness: float | Prior = 0.5
    lonlat: bool | None = None
    name: str | None = None
    anisotropy: bool = False
    neighbours: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "x", coordinate_columns((self.x, self.y))[0])
        given: Any = self.smoothness
        is_number = isinstance(given, Real) and not isinstance(given, bool)
        if not isinstance(given, Prior) and not (is_number and 0 < float(given) <= SMOOTHEST):
            raise InputError(
                f"smoothness= takes a number above 0 and up to {SMOOTHEST:g}, or a prior such as "
                f"priors.LogNormal(0, 0.7), not {given!r}."
            )
        if self.neighbours is not None:
            require_count("neighbours", self.neighbours)
            if self.neighbours > MOST_NEIGHBOURS:
                raise InputError(
                    f"neighbours= is at most {MOST_NEIGHBOURS}, not {self.neighbours}."
                )

    @property
    def shapes(self) -> tuple[str, ...]:
        return (*super().shapes, "smoothness")

    def bind(self, context: Context) -> BoundTerm:
        return SiteField(self, context)


def _compact(points: Array, new: Array, members: Array) -> tuple[Array, Array, Array]:
    """The points that are members, the new ones last; the members renumbered; and the old ones."""
    is_used = np.zeros(len(points) + len(new), bool)
    is_used[members] = True
    old, numbers = np.flatnonzero(is_used[: len(points)]), np.cumsum(is_used, dtype=np.int32) - 1
    return np.vstack([points[old], new]), numbers[members], old


class SiteField(Field):
    """Its effect has the distinct sites sorted, and its latent vector from coarse to fine."""

    def __init__(self, term: Matern, context: Context) -> None:
        super().__init__(term, context, term.lonlat)
        self.nodes, self._site_of_row = distinct_sites(self.sites, self.lonlat)
        if (size := len(self.nodes)) > MOST_VALUES:
            raise InputError(f"{self.name} has {size:,} sites; the limit is {MOST_VALUES:,}.")
        self._metric = Metric(self.nodes, self.lonlat, False, term.anisotropy)
        self._centre = self._metric.embed(self.nodes[:1])
        points = self._embedded(self.nodes)
        self._order, self.extends = coarse_to_fine(points), True
        reach, sd, *stretch = self._declare(context)
        prior = term.smoothness if isinstance(term.smoothness, Prior) else Fixed(term.smoothness)
        smoothness = context.book.parameter(
            context.named(self.name, "smoothness"), prior, upper=SMOOTHEST, may_fix_at_bound=True
        )
        self.parameters = [reach, sd, smoothness, *stretch]
        self._kriged_from = _FOR_SMOOTH_KRIGING if smoothness.initial() > 1 else _KRIGING_NEIGHBOURS
        usual = next((count for most, count in _FIRST_COUNTS.items() if size <= most), _FEWEST)
        names = [member.name for member in (reach, smoothness, *stretch)]
        self.field = Vecchia(
            points[self._order],
            names,
            term.neighbours or usual,
            may_grow=term.neighbours is None,
            only_range_varies=smoothness.is_fixed and not stretch,
        )
        block = Block.independent(size, variable(sd.name) ** -2)
        self.blocks = [replace(block, whitening=Whitening(self.field, np.arange(size)[:, None]))]
        labels = {"site": pd.RangeIndex(size, name="site")}
        self.effects = {self.name: Effect(within(np.argsort(self._order), size), labels)}

    def _embedded(self, xy: Array) -> Array:
        return self._metric.embed(xy) - self._centre

    def _site(self, frame: pd.DataFrame) -> Array:
        """The fitted site of each row, or -1."""
        if frame is self.data:
            return self._site_of_row
        gaps, nearest = self.field.surroundings.nearest(self._embedded(self.coordinates(frame)))
        return np.where(gaps <= 2 * _SAME_SITE * self.diameter, self._order[nearest], -1)

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        return {self.name: within(self._site(frame), len(self.nodes))}

    def beyond(self, frame: pd.DataFrame) -> Array:
        return self._site(frame) < 0

    def covers(self, xy: Array) -> Array:
        return np.ones(len(xy), bool)

    def depends_on_batch(self, new: pd.DataFrame) -> bool:
        return bool(self.beyond(new).any())

    def _warn_if_wide(self, values: Values, new: Array) -> None:
        field, surroundings = self.field, self.field.surroundings
        farthest = new[np.argsort(-surroundings.nearest(new)[0])[:_CHECKED_ROWS]]
        shape = [np.median(values[name]) for name in field.names]
        usual, better = (
            matern_root(
                *_compact(field.points, farthest, surroundings.members(farthest, count))[:2], shape
            )
            for count in (max(field.count, self._kriged_from), _CHECKING_NEIGHBOURS)
        )
        if np.max(better[:, -1] / usual[:, -1]) > 1 + _WIDER_LIMIT:
            warn(
                f"Far from the data, {self.name} is predicted from too few sites to use all that "
                f"they tell: some of its sds are over {_WIDER_LIMIT:.0%} wider than they need be. "
                "Raise neighbours=, or use a rougher field.",
                FitWarning,
            )

    def _new_sites(self, values: Values, frame: pd.DataFrame, joint: bool) -> tuple[Array, ...]:
        """The site of each row, and the `members` of those sites. Then the points that they number,
        and the place in the effect of those that are fitted.
        """
        xy, site = np.unique(self.coordinates(frame), axis=0, return_inverse=True)
        new, site, field = self._embedded(xy), site.ravel(), self.field
        if joint:
            order = coarse_to_fine(new)
            new, site = new[order], np.argsort(order)[site]
        members = field.surroundings.members(new, max(field.count, self._kriged_from))
        if joint:
            earlier = earlier_neighbours(new, _KRIGING_NEIGHBOURS) + field.size
            members = np.hstack([members[:, :-1], earlier])
        self._warn_if_wide(values, new)
        points, members, fitted = _compact(field.points, new, members)
        return site, members, points, self._order[fitted]

    def _roots(self, values: Values, points: Array, members: Array) -> Iterator[tuple[Array, ...]]:
        """Draws with like shapes, their root, and the sd of each draw's innovations."""
        sds = values[self.parameters[1].name]
        for draws, shape, corrections in alike_shapes(self.field, values):
            yield draws, matern_root(points, members, shape), sds[draws] * corrections

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        if not len(rows := np.flatnonzero(self.beyond(frame))):
            return
        site, members, points, fitted = self._new_sites(values, frame.iloc[rows], noise.joint)
        samples, rng = len(values[self.name]), noise.stream(self.name, "sites")
        normals = noise.normals(rng, len(members) if noise.joint else 1, samples)
        drawn = np.empty((len(members), samples))
        for draws, root, sds in self._roots(values, points, members):
            shocks = np.broadcast_to(normals[:, draws] * sds, (len(members), len(draws)))
            known = values[self.name][np.ix_(draws, fitted)].T
            drawn[:, draws] = roots.continued(members, root, known, shocks)
        yield rows, drawn[site].T

    def kriging(self, values: Values, frame: pd.DataFrame) -> Iterator[Kriging]:
        if not len(rows := np.flatnonzero(self.beyond(frame))):
            yield from super().kriging(values, frame)
            return
        design = self.design(frame)[self.name]
        site, members, points, fitted = self._new_sites(values, frame.iloc[rows], joint=False)
        to_rows = sparse.csr_array((np.ones(len(rows)), (rows, site)), (len(frame), len(members)))
        filled = members < len(fitted)
        ends = np.append(0, np.cumsum(filled.sum(axis=1)))
        for draws, root, sds in self._roots(values, points, members):
            entries = (-root / root[:, -1:])[filled], fitted[members[filled]], ends
            weights = to_rows @ sparse.csr_array(entries, (len(members), len(self.nodes)))
            yield Kriging(draws, {self.name: design + weights}, to_rows @ root[:, -1] ** -2, sds**2)

    def describe(self) -> str:
        kind = "anisotropic Matern" if self.term.anisotropy else "Matern"
        return f"{kind} field in ({self.term.x!r}, {self.term.y!r}) at {len(self.nodes):,} sites"

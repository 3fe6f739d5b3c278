"""Where a mesh's nodes go: a fine inner region with nodes at the sites, and a coarse margin.

The work is done on coordinates that are centred, scaled to a longer side of 1 and rounded, so
that the mesh does not depend on units, offsets or the order of the sites.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.spatial import ConvexHull, KDTree

from pyspatial.arrays import Array
from pyspatial.errors import InputError
from pyspatial.geometry.coordinates import (
    EARTH_RADIUS,
    LocalProjection,
    from_sphere,
    to_sphere,
)
from pyspatial.geometry.refinement import RESOLUTION, independent, refine

MOST_NODES = 2_000_000
_HULL_BUFFER = 0.04  # of the longer side: a little more than a prediction grid's
_SPACING = 0.8  # of the inner max_edge, in the lattice that fills the inner region
_NODE_AREA = np.sqrt(0.75) * _SPACING**2  # of a lattice node, at an inner max_edge of 1
_GRADING = 0.6  # growth of the longest edge with distance from the inner region


@dataclass(frozen=True)
class Lengths:
    """What the user asked for. None leaves a length to the defaults."""

    inner: float | None
    outer: float | None
    cutoff: float | None
    margin: float | None

    @classmethod
    def checked(cls, max_edge: Any, cutoff: Any, margin: Any) -> "Lengths":
        edges: list[Any] = list(max_edge) if np.ndim(max_edge) == 1 else [max_edge, None]
        if len(edges) != 2:
            raise InputError(f"max_edge must be a length or a pair (inner, outer), not {max_edge}.")
        given = [*edges, cutoff, margin]
        for name, value in zip(("max_edge", "max_edge", "cutoff", "margin"), given, strict=True):
            number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
            valid = number and 0 <= value < np.inf and (value > 0 or name != "max_edge")
            if value is not None and not valid:
                least = "above 0" if name == "max_edge" else "of at least 0"
                raise InputError(f"{name} must be a finite length {least}, not {value!r}.")
        if None not in edges and edges[1] < edges[0]:
            raise InputError(f"max_edge is (inner, outer), the smaller first, not {max_edge}.")
        return cls(*given)

    def over(self, scale: float) -> "Lengths":
        given = (self.inner, self.outer, self.cutoff, self.margin)
        return Lengths(*(None if v is None else float(f"{v / scale:.6g}") for v in given))


class _Frame:
    """The map between users' coordinates and the scaled plane."""

    def __init__(self, points: Array, lonlat: bool) -> None:
        space = to_sphere(points) if lonlat else points
        if not len(space) or np.ptp(space, axis=0).max() <= 1e-12 * np.abs(space).max():
            raise InputError("A mesh needs at least two distinct sites.")
        self._projection = LocalProjection(points) if lonlat else None
        plane = self._plane(points)
        self._middle = (plane.min(axis=0) + plane.max(axis=0)) / 2
        self.scale = float(np.ptp(plane, axis=0).max())
        self.whole_globe = lonlat and bool(np.hypot(*plane.T).max() > 1.4 * EARTH_RADIUS)  # 70 deg

    def _plane(self, points: Array) -> Array:
        return self._projection.forward(points) if self._projection else points

    def forward(self, points: Array) -> Array:
        return np.round((self._plane(points) - self._middle) / self.scale * 2**24) / 2**24 + 0.0

    def inverse(self, nodes: Array) -> Array:
        plane = nodes * self.scale + self._middle
        return self._projection.inverse(plane) if self._projection else plane


def around_points(xy: Array, lengths: Lengths, lonlat: bool) -> tuple[Array, Array]:
    """Nodes and triangles over the sites' convex hull."""
    frame = _Frame(xy, lonlat)
    sites = np.unique(frame.forward(xy), axis=0)
    if frame.whole_globe:
        return _globe(lengths.inner, 2 * _default_nodes(len(sites)))
    region = shapely.LineString(sites).convex_hull.buffer(_HULL_BUFFER, quad_segs=4)
    nodes, triangles = _fill(_rounded_off(region, _HULL_BUFFER), sites, lengths.over(frame.scale))
    return frame.inverse(nodes), triangles


def within_region(region: shapely.Geometry, lengths: Lengths, lonlat: bool) -> tuple[Array, Array]:
    """Nodes and triangles over a polygon."""
    if lonlat:
        region = region.segmentize(0.5)  # sides are straight in degrees, not in the projection
    frame = _Frame(shapely.get_coordinates(region), lonlat)
    if frame.whole_globe:
        return _globe(lengths.inner, 2 * _default_nodes(0))
    lengths = lengths.over(frame.scale)
    region = shapely.transform(region, frame.forward).buffer(0).simplify(lengths.cutoff or 0)
    nodes, triangles = _fill(region.normalize(), np.empty((0, 2)), lengths)
    return frame.inverse(nodes), triangles


def _default_nodes(sites: int) -> float:
    """The size of the inner lattice, which grows more slowly than the data."""
    return 1000 * max(1, sites / 500) ** 0.7


def _fill(region: shapely.Geometry, sites: Array, lengths: Lengths) -> tuple[Array, Array]:
    inner = lengths.inner or min(
        np.sqrt(region.area / _NODE_AREA / _default_nodes(len(sites))), lengths.outer or np.inf
    )
    margin = shapely.minimum_bounding_radius(region) if lengths.margin is None else lengths.margin
    outer = lengths.outer or max(2 * inner, margin / 2.5)
    domain = region
    if margin:
        domain = _rounded_off(region.convex_hull.buffer(margin, quad_segs=8), min(margin, outer))
    _require_few((region.area / inner**2 + (domain.area - region.area) / outer**2) / _NODE_AREA)

    # Wide enough that every triangle which meets the region has its centroid in it.
    fine = region.simplify(inner / 20).buffer(0.75 * inner, quad_segs=2)
    shapely.prepare(fine)

    spacing = _SPACING * inner
    seeds = _lattice(fine.intersection(domain.buffer(-0.6 * spacing)), spacing)
    sites = _site_nodes(sites, lengths.cutoff, spacing, region.area / inner**2 / _NODE_AREA / 2)
    tree = KDTree(sites)
    seeds = np.vstack([sites, seeds[tree.query(seeds)[0] > 0.5 * spacing]])

    def longest_edge(points: Array) -> Array:
        distance = np.zeros(len(points))
        outside = ~shapely.contains_xy(fine, *points.T)
        distance[outside] = shapely.distance(fine, shapely.points(points[outside]))
        longest = np.minimum(inner + _GRADING * distance, outer)
        if lengths.inner or lengths.cutoff is not None:
            return longest
        # Where sites crowd, the data resolve finer detail, so the default mesh does too.
        crowding = tree.query(points, k=[4], distance_upper_bound=inner)[0][:, 0]
        return np.minimum(longest, np.maximum(crowding, inner / 2))

    return refine(domain, seeds, longest_edge)


def _rounded_off(convex: shapely.Geometry, length: float) -> shapely.Geometry:
    """A convex shape without the needless short sides that buffering leaves."""
    return convex.normalize().simplify(length / 10)


def _lattice(region: shapely.Geometry, spacing: float) -> Array:
    """The corners of equilateral triangles that lie in a region."""
    if region.is_empty:
        return np.empty((0, 2))
    shapely.prepare(region)
    west, south, east, north = np.array(region.bounds) / spacing
    columns, height = np.arange(np.floor(west), east + 1), np.sqrt(0.75)
    rows = []
    for row in np.arange(np.floor(south / height), north / height + 1):
        points = spacing * np.column_stack([columns + row % 2 / 2, columns * 0 + row * height])
        rows.append(points[shapely.contains_xy(region, *points.T)])
    return np.vstack(rows)


def _site_nodes(sites: Array, cutoff: float | None, spacing: float, budget: float) -> Array:
    """The sites that become nodes. By default the cutoff grows until they fit the budget."""
    if cutoff is not None:
        return _thinned(sites, max(cutoff, 5 * RESOLUTION))
    for share in (0.2, 0.3, 0.4):
        if len(kept := _thinned(sites, share * spacing)) <= budget:
            return kept
    return sites[:0]  # so dense that the lattice serves them as well


def _thinned(sites: Array, cutoff: float) -> Array:
    """Sites more than `cutoff` apart, such that each other site is about that near to one."""
    cells = np.floor(sites / (cutoff / 4)) @ [1, 1j]  # one site a cell keeps the pairs few
    sites = np.random.default_rng(0).permutation(sites[np.unique(cells, return_index=True)[1]])
    return sites[independent(len(sites), KDTree(sites).query_pairs(cutoff, output_type="ndarray"))]


def _globe(max_edge: float | None, default_nodes: float) -> tuple[Array, Array]:
    """A Fibonacci spiral, whose longest edge is below sqrt(9 pi / nodes) radians."""
    count = default_nodes if max_edge is None else 9 * np.pi * (EARTH_RADIUS / max_edge) ** 2
    _require_few(count)
    steps = np.arange(max(int(count), 50))
    latitudes = np.degrees(np.arcsin((2 * steps + 1) / len(steps) - 1))
    positions = to_sphere(np.column_stack([steps * 180 * (3 - np.sqrt(5)), latitudes]))
    return from_sphere(positions), ConvexHull(positions).simplices


def _require_few(count: float) -> None:
    if count > MOST_NODES:
        raise InputError(
            f"The mesh would have about {count:.2g} nodes; the limit is {MOST_NODES:,}. Raise "
            "max_edge, which is in the units of the coordinates, or in km with lonlat=True."
        )

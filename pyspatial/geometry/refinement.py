"""Delaunay refinement of a polygon (Ruppert's method), adding many nodes in each round.

Coordinates are of order one. The outline needs no constrained triangulation: a segment is split
until its diametral circle holds no other node, which makes it a Delaunay edge.
"""

from collections.abc import Callable

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree

from pyspatial.arrays import Array
from pyspatial.errors import InputError

SMALLEST_ANGLE = 25.0
RESOLUTION = 2e-6  # no smaller feature is refined
_ROUNDS = 200


def refine(
    domain: shapely.Geometry, seeds: Array, longest_edge: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Nodes, among them `seeds`, and triangles that fill `domain`.

    No edge is longer than `longest_edge` allows at the triangle's centroid, and no angle is below
    SMALLEST_ANGLE, except in corners of the domain that are sharper than 60 degrees.
    """
    shapely.prepare(domain)
    outline = _Outline(domain)
    # Four distant nodes keep the outline's collinear nodes off the convex hull.
    frame = 2 * np.abs(domain.bounds).max() * np.array([[-1, -1], [1.1, -1], [1, 1.2], [-1, 1]])
    nodes, triangles = np.empty((0, 2)), np.empty((0, 3), int)
    circles, pending = np.empty((0, 3)), np.empty(0, bool)
    new = np.vstack([frame, outline.corners, outline.split_long(longest_edge), seeds])
    for _ in range(_ROUNDS):
        while len(more := outline.split_encroached(np.vstack([nodes, new]))):
            new = np.vstack([new, more])
        if not len(new):
            break
        nodes = np.vstack([nodes, new])
        kept, added = _insert(nodes, len(new), triangles, circles)
        triangles = np.vstack([triangles[kept], added])
        circles = np.vstack([circles[kept], _circumcircles(nodes[added])])
        poor = _poor(nodes[added], domain, longest_edge, outline.sharp_corners)
        pending = np.concatenate([pending[kept], poor])
        centres = _apart(circles[pending])
        blocked = outline.encroaching(centres)
        new = np.vstack([centres[~blocked], outline.split_encroached(centres[blocked])])
    triangles = triangles[shapely.contains_xy(domain, *nodes[triangles].mean(axis=1).T)]
    if len(new) or not np.isclose(_areas(nodes[triangles]).sum(), domain.area, rtol=1e-6, atol=0):
        raise InputError(
            "The boundary has details too fine to follow. Give a cutoff or a margin above 0."
        )
    used, triangles = np.unique(triangles, return_inverse=True)
    return nodes[used], triangles.reshape(-1, 3)


def independent(count: int, pairs: Array) -> Array:
    """Which items are kept, taking each in turn unless it is paired with an earlier kept one."""
    first, second = np.sort(pairs, axis=1).T
    kept = np.ones(count, bool)
    while len(first):
        waiting = np.zeros(count, bool)
        waiting[second] = True
        kept[second[~waiting[first]]] = False
        live = kept[first] & kept[second]
        first, second = first[live], second[live]
    return kept


class _Outline:
    """The segments of the domain's rings, as they are split."""

    def __init__(self, domain: shapely.Geometry) -> None:
        rings = [shapely.get_coordinates(r) for r in shapely.get_rings(shapely.get_parts(domain))]
        self._start = np.vstack([ring[:-1] for ring in rings])
        self._end = np.vstack([ring[1:] for ring in rings])
        back = np.vstack([np.roll(ring[:-1], 1, axis=0) for ring in rings]) - self._start
        sharp = np.abs(np.angle((back @ [1, 1j]) / ((self._end - self._start) @ [1, 1j]))) < 1.04
        self.corners = np.unique(self._start, axis=0)
        self.sharp_corners = self._start[sharp]

    def _circles(self) -> tuple[Array, Array]:
        return (self._start + self._end) / 2, np.linalg.norm(self._end - self._start, axis=1) / 2

    def split_long(self, longest_edge: Callable[[Array], Array]) -> Array:
        """The nodes that cut each segment into equal pieces that are short enough."""
        middles, radii = self._circles()
        pieces = np.ceil(2 * radii / (0.9 * longest_edge(middles))).astype(int)
        cuts = list(map(np.linspace, self._start, self._end, pieces + 1))
        self._start = np.vstack([cut[:-1] for cut in cuts])
        self._end = np.vstack([cut[1:] for cut in cuts])
        return np.vstack([cut[1:-1] for cut in cuts])

    def encroaching(self, points: Array) -> Array:
        """Which points lie in the diametral circle of a segment."""
        inside = np.zeros(len(points), bool)
        inside[np.concatenate(KDTree(points).query_ball_point(*self._circles())).astype(int)] = True
        return inside

    def split_encroached(self, points: Array) -> Array:
        """Split each segment whose diametral circle holds a point, and return the new nodes."""
        middles, radii = self._circles()
        nearest = KDTree(points, balanced_tree=False).query(middles)[0]
        split = (nearest < radii * (1 - 1e-7)) & (radii > RESOLUTION)
        start, end, cuts = self._start[split], self._end[split], middles[split]
        # Cuts at powers of two from a sharp corner stop its sides from splitting each other.
        share = (2 ** np.round(np.log2(radii[split])) / (2 * radii[split]))[:, None]
        for corner, other in ((start, end), (end, start)):
            sharp = np.isin(corner @ [1, 1j], self.sharp_corners @ [1, 1j])
            cuts[sharp] = (corner + share * (other - corner))[sharp]
        self._end[split] = cuts
        self._start, self._end = np.vstack([self._start, cuts]), np.vstack([self._end, end])
        return cuts


def _insert(nodes: Array, count: int, triangles: Array, circles: Array) -> tuple[Array, Array]:
    """Which triangles survive the last `count` nodes, and those that replace the others."""
    old = len(nodes) - count
    if old:
        tree, kept = KDTree(nodes[old:]), np.empty(len(circles), bool)
        usual = 2 * np.median(circles[:, 2])  # a bound makes most searches end at once
        for rows, bound in ((circles[:, 2] < usual, usual), (circles[:, 2] >= usual, np.inf)):
            nearest = tree.query(circles[rows, :2], distance_upper_bound=bound)[0]
            kept[rows] = nearest > circles[rows, 2]
        local = np.concatenate([np.unique(triangles[~kept]), np.arange(old, len(nodes))])
        added = local[Delaunay(nodes[local]).simplices]
        added = added[added.max(axis=1) >= old]
        gap = _areas(nodes[added]).sum() - _areas(nodes[triangles[~kept]]).sum()
        if len(added) == np.sum(~kept) + 2 * count and abs(gap) < 1e-12:
            return kept, added
    # The first round, or four nodes on one circle made the local patch disagree with the rest.
    return np.zeros(len(triangles), bool), Delaunay(nodes).simplices


def _areas(corners: Array) -> Array:
    u, v = (corners[:, 1] - corners[:, 0]).T, (corners[:, 2] - corners[:, 0]).T
    return np.abs(u[0] * v[1] - u[1] * v[0]) / 2


def _circumcircles(corners: Array) -> Array:
    """Rows of x, y and radius."""
    a, b, c = (corners @ [1, 1j]).T
    u, v = b - a, c - a
    offset = (np.abs(u) ** 2 * v - np.abs(v) ** 2 * u) / (2j * (u.conj() * v).imag)
    return np.column_stack([(a + offset).real, (a + offset).imag, np.abs(offset)])


def _poor(
    corners: Array,
    domain: shapely.Geometry,
    longest_edge: Callable[[Array], Array],
    sharp_corners: Array,
) -> Array:
    """Which triangles lie in the domain and are too long or too thin."""
    centroids = corners.mean(axis=1)
    sides = np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2), axis=1)
    thin = 2 * _areas(corners) < np.sin(np.radians(SMALLEST_ANGLE)) * sides[:, 1] * sides[:, 2]
    thin &= sides[:, 0] > RESOLUTION
    thin &= ~np.isin(corners @ [1, 1j], sharp_corners @ [1, 1j]).any(axis=1)
    long = sides[:, 2] > longest_edge(centroids)
    return (thin | long) & shapely.contains_xy(domain, *centroids.T)


def _apart(circles: Array) -> Array:
    """Centres that can be added together: none has a larger circle's centre in its own circle."""
    circles = circles[np.lexsort(np.round(circles.T, 9) * [[1], [1], [-1]])]
    while len(circles) > 1:
        distance, near = KDTree(circles[:, :2]).query(circles[:, :2], k=min(8, len(circles)))
        own = np.broadcast_to(np.arange(len(circles))[:, None], near.shape)
        clash = (near != own) & (distance < circles[np.maximum(near, own), 2])
        if not clash.any():
            break
        circles = circles[independent(len(circles), np.column_stack([own[clash], near[clash]]))]
    # A nudge keeps symmetric patches from putting four nodes on one circle.
    nudges = np.random.default_rng(0).uniform(-1e-3, 1e-3, (len(circles), 2))
    return circles[:, :2] + circles[:, 2:] * nudges

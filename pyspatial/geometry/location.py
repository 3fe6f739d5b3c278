"""Which triangle holds each point, in the plane or on the sphere.

Positions have three coordinates, with z = 0 in the plane, and triangles run anticlockwise.
"""

import numpy as np
from scipy.spatial import KDTree

from pyspatial.arrays import Array


class Locator:
    """Finds points in any triangulation, convex or not."""

    def __init__(self, corners: Array, sphere: bool, tolerance: float) -> None:
        """`corners` is (triangles, 3, 3). Points within `tolerance` of a triangle are in it."""
        self._corners, self._sphere, self._tolerance = corners, sphere, tolerance
        self._centres = corners.mean(axis=1)
        if sphere:
            self._centres *= np.linalg.norm(corners[0, 0]) / _lengths(self._centres)[:, None]
        self._radii = _lengths(corners - self._centres[:, None]).max(axis=1) + tolerance
        self._tree = KDTree(self._centres, balanced_tree=False)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Each point's triangle, or -1, and its three barycentric weights."""
        found, weights = np.full(len(points), -1), np.zeros((len(points), 3))
        depths = np.full(len(points), -self._tolerance)

        def consider(rows: Array, triangles: Array) -> None:
            shares, depth = self._barycentric(points[rows], triangles)
            better = np.flatnonzero(depth > depths[rows])
            better = better[np.argsort(-depth[better])]
            rows, first = np.unique(rows[better], return_index=True)
            best = better[first]
            found[rows], weights[rows], depths[rows] = triangles[best], shares[best], depth[best]

        # The nearest centres settle nearly every point.
        for rank in range(1, min(4, len(self._centres)) + 1):
            rows = np.flatnonzero(depths < 0)
            consider(rows, self._tree.query(points[rows], k=[rank])[1][:, 0])
        # The rest are tried in each triangle that can reach them, by size to keep the pairs few.
        if len(rows := np.flatnonzero(depths < 0)):
            unsettled, sizes = KDTree(points[rows]), np.ceil(np.log2(self._radii))
            for size in np.unique(sizes):
                group = np.flatnonzero(sizes == size)
                pairs = unsettled.sparse_distance_matrix(
                    KDTree(self._centres[group], balanced_tree=False),
                    self._radii[group].max(),
                    output_type="ndarray",
                )
                pairs = pairs[pairs["v"] <= self._radii[group[pairs["j"]]]]
                consider(rows[pairs["i"]], group[pairs["j"]])
        return found, weights

    def _barycentric(self, points: Array, triangles: Array) -> tuple[Array, Array]:
        """The weights, and the distance to the nearest side: negative outside the triangle."""
        rays = self._corners[triangles] - points[:, None]
        second, third = np.roll(rays, -1, axis=1), np.roll(rays, -2, axis=1)
        if self._sphere:
            up = points / _lengths(points)[:, None]
            areas = np.einsum("ijk,ik->ij", np.cross(second, third), up)
        else:
            areas = second[..., 0] * third[..., 1] - second[..., 1] * third[..., 0]
        # Far points can round to a side's length of 0; they fail the test of reach anyway.
        depth = (areas / np.maximum(_lengths(third - second), 1e-100)).min(axis=1)
        reached = _lengths(points - self._centres[triangles]) <= self._radii[triangles]
        areas = np.maximum(areas, 0)
        total = areas.sum(axis=1, keepdims=True)
        return areas / np.where(total > 0, total, 1), np.where(reached, depth, -np.inf)


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...k,...k->...", vectors, vectors))

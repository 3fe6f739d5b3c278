"""The matrices of linear finite elements on triangles, each of which may have a weight."""

from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.geometry.coordinates import to_sphere


def in_space(xy: Array, lonlat: bool) -> Array:
    return to_sphere(xy) if lonlat else np.column_stack([xy, np.zeros(len(xy))])


class Elements:
    def __init__(self, nodes: Array, triangles: Array, lonlat: bool, weights: Any = 1.0) -> None:
        self._triangles, self._size, self._lonlat = triangles, len(nodes), lonlat
        self._corners = corners = in_space(nodes, lonlat)[triangles]
        sides = corners[:, 1:] - corners[:, :1]
        self._areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
        self._opposite_sides = np.roll(corners, -1, axis=1) - np.roll(corners, -2, axis=1)
        self._weights = weights

    def mass(self) -> Array:
        return np.bincount(self._triangles.ravel(), np.repeat(self._weights * self._areas / 3, 3))

    def _assembled(self, products: Array) -> sparse.csr_array:
        local = products / (4 * self._areas / self._weights)[:, None, None]
        rows, columns = np.repeat(self._triangles, 3), np.tile(self._triangles, 3).ravel()
        return sparse.csr_array((local.ravel(), (rows, columns)), shape=(self._size, self._size))

    def stiffness(self) -> sparse.csr_array:
        return self._assembled(self._opposite_sides @ self._opposite_sides.transpose(0, 2, 1))

    def directional_stiffness(self) -> list[sparse.csr_array]:
        """G_xx - G_yy, and G_xy + G_yx. On the Earth, x is east and y is north."""
        up = self._corners.mean(axis=1) if self._lonlat else np.eye(3)[[2]]
        east = np.cross([0, 0, 1], up) if self._lonlat else np.eye(3)[[0]]
        axes = np.stack([east, np.cross(up, east)], axis=-1)
        axes = axes / np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-300)
        x, y = np.moveaxis(self._opposite_sides @ axes, -1, 0)[..., None]
        products = y * y.mT - x * x.mT, -(x * y.mT + y * x.mT)  # a gradient is a side, turned
        return [self._assembled(each) for each in products]

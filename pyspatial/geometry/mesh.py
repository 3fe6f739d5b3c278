"""Triangular meshes and their piecewise linear finite elements."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import ConvexHull

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing
from pyspatial.geometry.coordinates import as_points, distances, read_coordinates
from pyspatial.geometry.crs import (
    LONLAT,
    convert,
    crs_of,
    crs_text,
    in_crs,
    is_geographic,
    shapes_of,
    working_crs,
)
from pyspatial.geometry.elements import Elements, in_space
from pyspatial.geometry.georeference import point_coordinates
from pyspatial.geometry.location import Locator
from pyspatial.geometry.meshing import Lengths, around_points, within_region
from pyspatial.geometry.regions import as_region

Points: TypeAlias = ArrayLike | pd.DataFrame
MaxEdge = float | tuple[float, float] | None


class Mesh:
    """Triangles over a region of the plane or of the Earth. Immutable.

    `from_points` and `from_boundary` choose the nodes and triangles for you.

    Parameters
    ----------
    nodes : (n, 2) array or DataFrame
        x and y, or longitude and latitude.
    triangles : (m, 3) array or DataFrame
        Each row holds three row numbers of `nodes`, counted from 0.
    lonlat : bool
        The mesh lies on the Earth, where every length is in kilometres.
    crs : optional
        That of the nodes. A model converts the sites of a GeoDataFrame to it.

    Examples
    --------
    >>> ps.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
    Mesh(4 nodes, 2 triangles, typical edge 1, extent 1.41)
    """

    def __init__(
        self, nodes: Points, triangles: Points, lonlat: bool | None = False, crs: Any = None
    ) -> None:
        self._lonlat, self._crs = bool(lonlat), crs_text(crs)
        self._nodes = as_points(nodes, self._lonlat, "nodes")
        self._triangles = _checked_triangles(triangles, len(self._nodes))
        self._nodes.flags.writeable = self._triangles.flags.writeable = False
        self._positions = in_space(self._nodes, self._lonlat)
        if (repeated := pd.DataFrame(self._positions).duplicated().to_numpy()).any():
            raise InputError(
                f"The nodes {listing(np.flatnonzero(repeated))} repeat earlier nodes, which would "
                "tear the field apart there. Let the triangles share one node at each place."
            )
        corners = self._positions[self._triangles]
        sides = corners[:, 1:] - corners[:, :1]
        normals = np.cross(sides[:, 0], sides[:, 1])
        areas = np.linalg.norm(normals, axis=1) / 2
        if (flat := areas <= 1e-10 * np.sum(sides**2, axis=(1, 2))).any():
            raise InputError(
                f"The triangles {listing(np.flatnonzero(flat))} have no area: their corners "
                "repeat or lie on a line. Remove them."
            )
        upward = np.sum(normals * corners[:, 0], axis=1) if lonlat else normals[:, 2]
        self._anticlockwise = np.where(
            upward[:, None] > 0, self._triangles, self._triangles[:, ::-1]
        )
        start, end = self._directed_edges()
        if (overlap := pd.Index(start * len(self) + end).duplicated(keep=False)).any():
            raise InputError(
                f"The triangles {listing(np.unique(np.flatnonzero(overlap) // 3))} overlap. Check "
                "that the nodes are in their original order, and that no triangle is repeated."
            )

    @classmethod
    def from_points(
        cls,
        xy: Any,
        max_edge: MaxEdge = None,
        *,
        cutoff: float | None = None,
        margin: float | None = None,
        lonlat: bool | None = None,
    ) -> Self:
        """A fine mesh over the convex hull of the sites, in a coarse margin.

        Parameters
        ----------
        xy : (n, 2) array, DataFrame or GeoDataFrame
            The sites, which become nodes. The points of a GeoDataFrame bring their CRS, and in
            degrees they mean `lonlat=True`.
        max_edge : float or pair of float, optional
            The longest edge in the fine part, or a pair (inner, outer).
        cutoff : float, optional
            Sites within this distance of each other share a node. Without it, sites that are dense
            everywhere get an even lattice instead.
        margin : float, optional
            The width of the coarse part, which keeps the field's inflated variance at the border
            away from the sites. By default, half their diameter.
        lonlat : bool, optional
            The coordinates are longitude and latitude, and lengths are in kilometres. Without it
            they are planar, and columns that look like degrees warn.

        Returns
        -------
        Mesh

        Examples
        --------
        >>> sites = ps.datasets.load("tehran_co")[["easting", "northing"]]
        >>> ps.Mesh.from_points(sites, max_edge=2000).edge_length < 2000
        True
        """
        lengths = Lengths.checked(max_edge, cutoff, margin)
        crs = None
        if (shapes := shapes_of(xy)) is not None:
            crs, lonlat = _system_of(xy, lonlat)
            xy = convert(point_coordinates(shapes, pd.Index(xy.index)), crs_of(xy), crs)
        sites = as_points(xy, bool(lonlat), "sites")
        if lonlat is None and isinstance(xy, pd.DataFrame):
            read_coordinates(xy.rename(columns=str), str(xy.columns[0]), str(xy.columns[1]))
        return cls(*around_points(sites, lengths, bool(lonlat)), lonlat, crs)

    @classmethod
    def from_boundary(
        cls,
        boundary: Any,
        max_edge: MaxEdge = None,
        *,
        cutoff: float | None = None,
        margin: float | None = None,
        lonlat: bool | None = None,
    ) -> Self:
        """A fine mesh over a region, in a coarse margin.

        Parameters
        ----------
        boundary : shapely polygons, (n, 2) corners or GeoDataFrame
            A GeoDataFrame brings its CRS, and in degrees it means `lonlat=True`.
        max_edge, lonlat : optional
            As for `from_points`.
        cutoff : float, optional
            Details of the boundary that are smaller than this are left out.
        margin : float, optional
            The width of the coarse part. With 0 the mesh follows the boundary, holes included.

        Returns
        -------
        Mesh

        Examples
        --------
        >>> mesh = ps.Mesh.from_boundary([[0, 0], [4, 0], [4, 3], [0, 3]], max_edge=1, margin=0)
        >>> round(mesh.mass.sum())
        12
        """
        lengths = Lengths.checked(max_edge, cutoff, margin)
        crs, lonlat = _system_of(boundary, lonlat)
        region = as_region(in_crs(boundary, crs), bool(lonlat), "the boundary")
        return cls(*within_region(region, lengths, bool(lonlat)), lonlat, crs)

    @property
    def nodes(self) -> Array:
        """The (n, 2) coordinates."""
        return self._nodes

    @property
    def triangles(self) -> Array:
        """The (m, 3) row numbers of each triangle's nodes."""
        return self._triangles

    @property
    def lonlat(self) -> bool:
        """Whether the nodes are longitudes and latitudes."""
        return self._lonlat

    @property
    def crs(self) -> str | None:
        """The coordinate reference system of the nodes as WKT, if it is known."""
        return self._crs

    @property
    def mass(self) -> Array:
        """The diagonal of the lumped mass matrix C: a third of the area around each node."""
        return Elements(self._nodes, self._triangles, self._lonlat).mass()

    @property
    def stiffness(self) -> sparse.csr_array:
        """The matrix G of integrals of products of the basis functions' gradients."""
        return Elements(self._nodes, self._triangles, self._lonlat).stiffness()

    @cached_property
    def edge_length(self) -> float:
        """The median length of the triangles' sides, most of which are in the fine part."""
        start, end = self._directed_edges()
        sides = self._positions[start] - self._positions[end]
        return float(np.median(np.linalg.norm(sides, axis=1)))

    @cached_property
    def extent(self) -> float:
        """The greatest distance between two nodes, margin included."""
        if self._lonlat:
            start, end = self._directed_edges()
            border = start[~np.isin(start * len(self) + end, end * len(self) + start)]
            groups = [self._nodes[border], self._nodes]  # a globe has no border
        else:
            groups = [self._nodes[ConvexHull(self._nodes - self._nodes[0]).vertices]]
        ends = np.vstack([group[:: len(group) // 1500 + 1] for group in groups])
        return float(distances(ends, ends, self._lonlat).max())

    def project(self, xy: Points) -> tuple[sparse.csr_array, Array]:
        """Interpolate from the nodes to some sites.

        Parameters
        ----------
        xy : (n, 2) array, DataFrame or GeoDataFrame
            The sites.

        Returns
        -------
        matrix : sparse array
            Sites by nodes. A site outside the mesh has a row of zeros.
        inside : array of bool
            Which sites are in the mesh.

        Examples
        --------
        >>> square = ps.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
        >>> matrix, inside = square.project([[0.5, 0.25], [2, 2]])
        >>> matrix.toarray().round(2).tolist(), inside.tolist()
        ([[0.5, 0.25, 0.25, 0.0], [0.0, 0.0, 0.0, 0.0]], [True, False])
        """
        sites = in_space(as_points(self._own_sites(xy), self._lonlat, "sites"), self._lonlat)
        found, weights = self._locator.locate(sites)
        inside = found >= 0
        rows, columns = np.repeat(np.flatnonzero(inside), 3), self._anticlockwise[found[inside]]
        entries = (weights[inside].ravel(), (rows, columns.ravel()))
        matrix = sparse.csr_array(entries, shape=(len(sites), len(self)))
        matrix.eliminate_zeros()
        return matrix, inside

    def _own_sites(self, sites: Any) -> Any:
        """Point geometry as coordinates like those of the nodes."""
        if (shapes := shapes_of(sites)) is None:
            return sites
        system = self._crs or (LONLAT if self._lonlat else None)
        return convert(point_coordinates(shapes, sites.index), crs_of(sites), system)

    def to_dict(self) -> dict[str, Any]:
        """The mesh as plain values, which JSON can hold.

        Returns
        -------
        dict
            `nodes` and `triangles` as lists, `lonlat`, and any `crs`.

        Examples
        --------
        >>> square = ps.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
        >>> square.to_dict()["triangles"]
        [[0, 1, 2], [0, 2, 3]]
        """
        plain = {"nodes": self._nodes.tolist(), "triangles": self._triangles.tolist()}
        return {**plain, "lonlat": self._lonlat} | ({"crs": self._crs} if self._crs else {})

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`.

        Parameters
        ----------
        plain : dict
            With `nodes` and `triangles`, and optionally `lonlat` and `crs`.

        Returns
        -------
        Mesh

        Examples
        --------
        >>> square = ps.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
        >>> ps.Mesh.from_dict(square.to_dict()) == square
        True
        """
        if not isinstance(plain, Mapping) or not {"nodes", "triangles"} <= set(plain):
            raise InputError("A stored mesh needs 'nodes' and 'triangles', as to_dict writes them.")
        if (lonlat := plain.get("lonlat", False)) not in (True, False):
            raise InputError(f"A stored mesh's 'lonlat' must be true or false, not {lonlat!r}.")
        return cls(plain["nodes"], plain["triangles"], lonlat, plain.get("crs"))

    def __len__(self) -> int:
        return len(self._nodes)

    def __repr__(self) -> str:
        unit = " km" if self._lonlat else ""
        return (
            f"Mesh({len(self)} nodes, {len(self._triangles)} triangles, "
            f"typical edge {_short(self.edge_length)}{unit}, extent {_short(self.extent)}{unit})"
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mesh):
            return NotImplemented
        same = self._lonlat == other._lonlat and np.array_equal(self._nodes, other._nodes)
        return same and np.array_equal(self._triangles, other._triangles)

    def __hash__(self) -> int:
        return hash((len(self), len(self._triangles)))

    @cached_property
    def _locator(self) -> Locator:
        # Sites on the border stay inside when they or the nodes are rounded.
        tolerance = 1e-7 * np.ptp(self._positions, axis=0).max()
        return Locator(self._positions[self._anticlockwise], self._lonlat, tolerance)

    def _directed_edges(self) -> tuple[Array, Array]:
        return self._anticlockwise.ravel(), np.roll(self._anticlockwise, -1, axis=1).ravel()


def _short(length: float) -> str:
    return f"{float(f'{length:.3g}'):.10g}"


def _system_of(shapes: Any, lonlat: bool | None) -> tuple[str | None, bool | None]:
    """The CRS in which to build a mesh over some shapes, and whether it lies on the sphere."""
    crs = working_crs(crs_of(shapes), lonlat)
    return crs, True if lonlat is None and is_geographic(crs) else lonlat


def _checked_triangles(triangles: Points, nodes: int) -> Array:
    try:
        numbers = np.asarray(triangles, float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 2 or numbers.shape[1] != 3 or not len(numbers):
        raise InputError("The triangles must be a table with three columns of node numbers.")
    valid = (numbers >= 0) & (numbers < nodes) & (numbers == np.round(numbers))
    if not valid.all():
        from_one = numbers.min() == 1 and numbers.max() == nodes
        raise InputError(
            f"The triangles {listing(np.flatnonzero(~valid.all(axis=1)))} refer to no node: node "
            f"numbers are whole, from 0 to {nodes - 1}. "
            + ("These count from 1, as R does, so subtract 1." if from_one else "Correct them.")
        )
    whole = np.ascontiguousarray(numbers, np.int64)
    if len(unused := np.flatnonzero(np.bincount(whole.ravel(), minlength=nodes) == 0)):
        raise InputError(
            f"The nodes {listing(unused)} are in no triangle. Remove them and renumber the others."
        )
    return whole

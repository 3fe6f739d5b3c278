"""Neighbourhood graphs of areas."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, require_choice, warn
from pyspatial.geometry.contiguity import touching_pairs
from pyspatial.geometry.edge_tables import (
    as_matrix,
    as_neighbour_lists,
    as_table,
    edge_columns,
    with_header_edge,
)
from pyspatial.geometry.graph_files import read_neighbours
from pyspatial.geometry.labels import distinct_labels, match_labels
from pyspatial.geometry.regions import polygonal


class Graph:
    """Which areas are neighbours. Immutable; make one with a `from_` constructor.

    Areas are kept in natural order of their ids, so every source of one graph gives an equal one.

    Parameters
    ----------
    areas : sequence
        The ids.
    first, second : array of int
        Link the areas at these positions in `areas`, each pair once or both ways.
    polygons : array of shapely shapes, optional
        One for each area.
    crs : str, optional
        That of the polygons, as WKT.

    Examples
    --------
    >>> ps.Graph.from_edges(ps.datasets.load("nc_sids_edges"))
    Graph(100 areas, 245 edges, connected)
    """

    def __init__(
        self,
        areas: Iterable[object],
        first: Array,
        second: Array,
        polygons: Array | None = None,
        crs: str | None = None,
    ) -> None:
        given = _ids(areas, "areas")
        if not len(given):
            raise InputError("The graph has no areas. Give at least one edge or area.")
        self._areas = distinct_labels(given)
        rank = match_labels(given, self._areas)
        if (repeated := pd.Index(rank).duplicated()).any():
            raise InputError(
                f"The areas {listing(pd.unique(given[repeated]))} are listed more than once. "
                "Give each area one id and one row (for polygons, dissolve by id)."
            )
        first, second = rank[first], rank[second]
        if (loops := first == second).any():
            warn(
                f"The areas {listing(self._areas[np.unique(first[loops])])} are listed as their "
                "own neighbours. Those links are ignored; remove them to silence this."
            )
        links = _links(first[~loops], second[~loops], len(given))
        self._adjacency = (links + links.T).sign()
        self._components = connected_components(self._adjacency)[1].astype(np.intp)
        self._polygons = None if polygons is None else polygons[np.argsort(rank)]
        self._crs = crs

    @property
    def areas(self) -> pd.Index:
        """The ids, in the order of the rows of `adjacency`."""
        return self._areas.copy()

    @property
    def adjacency(self) -> sparse.csr_array:
        """The symmetric 0/1 matrix of neighbours, with an empty diagonal."""
        return self._adjacency.copy()

    @property
    def components(self) -> Array:
        """The connected component of each area, numbered from 0."""
        return self._components.copy()

    @property
    def islands(self) -> pd.Index:
        """The areas with no neighbour."""
        return self._areas[np.diff(self._adjacency.indptr) == 0]

    @property
    def polygons(self) -> Array | None:
        """The shapely shape of each area, if the graph was made from shapes."""
        return None if self._polygons is None else self._polygons.copy()

    @property
    def crs(self) -> str | None:
        """The coordinate reference system of `polygons` as WKT, if they came with one."""
        return self._crs

    def __len__(self) -> int:
        return len(self._areas)

    def __repr__(self) -> str:
        sizes = np.sort(np.bincount(self._components))[::-1]
        parts = "connected" if len(sizes) == 1 else f"components of {listing(sizes)}"
        islands = f"; islands: {listing(self.islands)}" if len(self.islands) else ""
        return f"Graph({len(self)} areas, {self._adjacency.nnz // 2} edges, {parts}{islands})"

    def __eq__(self, other: object) -> bool:
        """The same ids, with 7 and "7" alike, and the same edges. Shapes are not compared."""
        if not isinstance(other, Graph):
            return NotImplemented
        same_ids = [str(a).strip() for a in self._areas] == [str(a).strip() for a in other._areas]
        return same_ids and (self._adjacency != other._adjacency).nnz == 0

    def __hash__(self) -> int:
        return hash((len(self), self._adjacency.nnz))

    def locate(self, values: Iterable[object], column: str) -> Array:
        """Find ids among `areas`. An id that is not there is an error.

        Parameters
        ----------
        values : sequence
            The ids.
        column : str
            The name of the data column that they come from, for the error's message.

        Returns
        -------
        array of int
            The position of each.

        Examples
        --------
        >>> graph = ps.Graph.from_edges({"a": ["b"], "b": ["a", "c"], "c": ["b"]})
        >>> graph.locate(["c", "a"], "district").tolist()
        [2, 0]
        """
        ids = _ids(values, f"column {column!r}")
        positions = match_labels(ids, self._areas)
        if (positions < 0).any():
            raise InputError(
                f"Column {column!r} has ids that are not in the graph: "
                f"{listing(pd.unique(ids[positions < 0]))}. The graph has "
                f"{listing(self._areas, limit=4)}. Correct the ids, or add areas that have no "
                "neighbours with Graph.from_edges(..., areas=)."
            )
        return positions

    def to_dict(self) -> dict[str, Any]:
        """The graph as plain values, which JSON can hold.

        Returns
        -------
        dict
            `areas`, `edges` as pairs of positions, any `polygons` as hex WKB, and any `crs`.

        Examples
        --------
        >>> graph = ps.Graph.from_edges({"a": ["b"], "b": ["a", "c"], "c": ["b"]})
        >>> graph.to_dict()
        {'areas': ['a', 'b', 'c'], 'edges': [[0, 1], [1, 2]]}
        """
        upper = sparse.triu(self._adjacency, format="csr").tocoo()
        plain: dict[str, Any] = {
            "areas": [a if isinstance(a, int | float) else str(a) for a in self._areas.tolist()],
            "edges": np.column_stack([upper.row, upper.col]).tolist(),
        }
        if self._polygons is not None:
            plain["polygons"] = shapely.to_wkb(self._polygons, hex=True).tolist()
        if self._crs is not None:
            plain["crs"] = self._crs
        return plain

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`.

        Parameters
        ----------
        plain : dict
            With `areas` and `edges`, and optionally `polygons` and `crs`.

        Returns
        -------
        Graph

        Examples
        --------
        >>> ps.Graph.from_dict({"areas": ["a", "b", "c"], "edges": [[0, 1], [1, 2]]})
        Graph(3 areas, 2 edges, connected)
        """
        try:
            areas, edges = list(plain["areas"]), np.array(plain["edges"], np.intp)
            first, second = edges.reshape(len(edges), 2).T
            shapes = shapely.from_wkb(plain["polygons"]) if "polygons" in plain else None
            if ((edges < 0) | (edges >= len(areas))).any():
                raise ValueError("an edge refers to no area")
            if shapes is not None and len(shapes) != len(areas):
                raise ValueError("the polygons do not match the areas")
        except (KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
            raise InputError(
                f"This is not a stored graph ({error}). It needs 'areas' and 'edges', "
                "as Graph.to_dict writes them."
            ) from error
        return cls(areas, first, second, shapes, plain.get("crs"))

    @classmethod
    def from_edges(
        cls, frame: Any, areas: Iterable[object] | None = None, columns: Iterable[str] | None = None
    ) -> Self:
        """From a table with two columns of ids, with each edge once or both ways.

        Parameters
        ----------
        frame : DataFrame or dict
            The edges. A table or dict that lists each area's neighbours, and a table that is an
            adjacency matrix, are recognised too.
        areas : sequence, optional
            Lists every area, repeats allowed, and so adds those that have no neighbours.
        columns : pair of str, optional
            Names the two columns, if the table leaves that in doubt.

        Returns
        -------
        Graph

        Examples
        --------
        >>> edges = pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"]})
        >>> ps.Graph.from_edges(edges, areas=["a", "b", "c", "d"]).islands.tolist()
        ['d']
        """
        table = as_table(frame, columns)
        areas = None if areas is None else _ids(areas, "areas")
        if (matrix := as_matrix(table)) is not None:
            whole = cls.from_adjacency(matrix)
            listed = whole.areas.to_numpy()
            ends = np.concatenate([listed[side] for side in whole.adjacency.nonzero()])
        elif (lists := as_neighbour_lists(table)) is not None:
            listed = _ids(lists.index, "first column")
            neighbours = _ids([label for each in lists for label in each], "neighbour lists")
            ends = np.concatenate([listed.repeat(lists.map(len)), neighbours])
        else:
            edges = edge_columns(table)
            if columns is None:
                edges = with_header_edge(edges, [] if areas is None else areas)
            listed = ends = np.concatenate(
                [_ids(x, f"edge column {y!r}") for y, x in edges.items()]
            )
        labels = distinct_labels(listed if areas is None else areas)
        positions = match_labels(ends, labels)
        if (positions < 0).any():
            where = "the first column" if areas is None else "areas="
            raise InputError(
                f"The edges have ids that are not in {where}: "
                f"{listing(pd.unique(ends[positions < 0]))}. List every area, or drop those edges."
            )
        first, second = positions.reshape(2, -1)
        _check_links(labels, first, second, may_list_once=True)
        return cls(labels, first, second)

    @classmethod
    def from_adjacency(cls, matrix: Any, areas: Iterable[object] | None = None) -> Self:
        """From a square matrix of neighbours.

        Parameters
        ----------
        matrix : array, sparse matrix or DataFrame
            0/1 or row-standardised.
        areas : sequence, optional
            Names the rows in order. By default a DataFrame's labels, or 0, 1, 2, ...

        Returns
        -------
        Graph

        Examples
        --------
        >>> ps.Graph.from_adjacency([[0, 1, 0], [1, 0, 1], [0, 1, 0]], areas=["a", "b", "c"])
        Graph(3 areas, 2 edges, connected)
        """
        if isinstance(matrix, pd.DataFrame) and matrix.shape[0] == matrix.shape[1]:
            matrix, labels = _aligned(matrix, named=areas is not None)
            areas = labels if areas is None else areas
        try:
            dense = not sparse.issparse(matrix)
            weights = sparse.coo_array(np.asarray(matrix, float) if dense else matrix, copy=True)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The adjacency matrix must hold only numbers ({error}). "
                "Put ids in the index or in areas=."
            ) from error
        size = weights.shape[0]
        if weights.shape != (size, size):
            raise InputError(
                f"The adjacency matrix must be square, not of shape {weights.shape}. "
                "Put ids in the index or in areas=; for a list of edges use Graph.from_edges."
            )
        ids = _ids(range(size) if areas is None else areas, "areas")
        if len(ids) != size:
            raise InputError(f"areas= has {len(ids)} ids for {size} rows. Give one id per row.")
        weights.sum_duplicates()
        weights.eliminate_zeros()
        first, second, values = weights.row, weights.col, weights.data
        standardised = np.allclose(values * np.bincount(first)[first], 1, atol=0.01)
        if (odd := values != 1).any() and not standardised:
            raise InputError(
                f"Weights must be 0 or 1, but {_pairs(ids, first[odd], second[odd])} have "
                f"{listing(values[odd], limit=4)}. If every non-zero weight marks a neighbour, "
                "pass `matrix != 0`, or a binary transform of libpysal weights."
            )
        _check_links(ids, first, second)
        return cls(ids, first, second)

    @classmethod
    def from_weights(cls, weights: Any) -> Self:
        """From the spatial weights of libpysal.

        Parameters
        ----------
        weights : libpysal W or Graph
            Binary or row-standardised.

        Returns
        -------
        Graph

        Examples
        --------
        >>> from libpysal.weights import lat2W
        >>> ps.Graph.from_weights(lat2W(2, 3))
        Graph(6 areas, 7 edges, connected)
        """
        ids = getattr(weights, "unique_ids", getattr(weights, "id_order", None))
        if ids is None:
            raise InputError(
                f"Expected a libpysal W or Graph, not a {type(weights).__name__}. "
                "For a matrix use Graph.from_adjacency."
            )
        return cls.from_adjacency(weights.sparse, ids)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], areas: Iterable[object] | None = None) -> Self:
        """From a GAL, GWT, INLA or WinBUGS file.

        Parameters
        ----------
        path : str or Path
            The file.
        areas : sequence, optional
            Renames its ids, taken in sorted order.

        Returns
        -------
        Graph

        Examples
        --------
        >>> with open("line.graph", "w") as file:
        ...     print("3", "1 1 2", "2 2 1 3", "3 1 2", sep="\\n", file=file)
        >>> ps.Graph.from_file("line.graph", areas=["a", "b", "c"])
        Graph(3 areas, 2 edges, connected)
        """
        ids, first, second = read_neighbours(path)
        if areas is not None:
            names = _ids(areas, "areas")
            if len(names) != len(ids):
                raise InputError(
                    f"areas= has {len(names)} ids, but {path} has {len(ids)} areas. "
                    "Give one id for each."
                )
            in_order = distinct_labels(ids)
            own = match_labels(names, in_order)
            if (own >= 0).all() and (own != np.arange(len(own))).any():
                raise InputError(
                    f"areas= lists the ids of {path} in another order, which would swap areas. "
                    "Leave it out: data are matched to the graph by id."
                )
            ids = names[match_labels(ids, in_order)]
        _check_links(ids, first, second)
        return cls(ids, first, second)

    @classmethod
    def from_polygons(
        cls,
        frame: Any,
        id: str | None = None,
        contiguity: str = "queen",
        tolerance: float | None = None,
    ) -> Self:
        """From the shapes of the areas, which the graph keeps for maps.

        Parameters
        ----------
        frame : GeoDataFrame
            Or any table with a `geometry` column of polygons.
        id : str, optional
            The column of ids. By default, the index.
        contiguity : {"queen", "rook"}
            Neighbours share at least a point, or a stretch of border.
        tolerance : float, optional
            The widest gap to bridge, in the units of the coordinates. By default 1/50,000 of a
            typical area's width (the root of the median area), or 1 cm if that is more and the
            frame has a CRS.

        Returns
        -------
        Graph

        Examples
        --------
        >>> import shapely
        >>> squares = [shapely.box(x, y, x + 1, y + 1) for x in (0, 1) for y in (0, 1)]
        >>> ps.Graph.from_polygons(pd.DataFrame({"geometry": squares}), contiguity="rook")
        Graph(4 areas, 4 edges, connected)
        """
        require_choice("contiguity", contiguity, ("queen", "rook"))
        if not hasattr(frame, "geometry"):
            raise InputError("Expected a GeoDataFrame, or a table with a 'geometry' column.")
        if id is not None:
            require_choice("id column", id, [str(name) for name in getattr(frame, "columns", [])])
        ids = _ids(frame.index, "index") if id is None else _ids(frame[id], f"column {id!r}")
        shapes = np.array([polygonal(shape) for shape in frame.geometry], dtype=object)
        bad = [not isinstance(s, shapely.Polygon | shapely.MultiPolygon) or not s for s in shapes]
        if any(bad):
            raise InputError(
                f"The areas {listing(ids[bad])} have no polygon. Correct or remove those rows."
            )
        crs = getattr(frame.geometry, "crs", None)
        first, second = touching_pairs(shapes, contiguity == "rook", tolerance, crs)
        return cls(ids, first, second, shapes, None if crs is None else crs.to_wkt())


def _ids(values: Iterable[object], where: str) -> Array:
    if isinstance(values, str | pd.DataFrame) or not isinstance(values, Iterable):
        raise InputError(f"The {where} must be a list of ids, not a {type(values).__name__}.")
    ids = pd.Series(values if isinstance(values, pd.Series) else list(values), dtype=object)
    if not all(map(pd.api.types.is_hashable, ids)):
        raise InputError(f"The {where} must be a list of ids, not of lists.")
    blank = np.array([isinstance(x, str) and not x for x in ids], dtype=bool)
    if (missing := ids.isna().to_numpy() | blank).any():
        raise InputError(
            f"Ids are missing from the {where} in rows {listing(ids.index[missing])}. "
            "Fill in or remove those rows."
        )
    return ids.to_numpy()


def _links(first: Array, second: Array, size: int) -> sparse.csr_array:
    """How often each ordered pair is listed."""
    return sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))


def _pairs(ids: Array | pd.Index, first: Array, second: Array) -> str:
    return listing(map("{} -> {}".format, ids[first], ids[second]), limit=4)


def _check_links(
    ids: Array | pd.Index, first: Array, second: Array, may_list_once: bool = False
) -> None:
    """Refuse links that lack their reverse, and warn of repeated ones."""
    counts = _links(first[first != second], second[first != second], len(ids))
    listed = counts.sign()
    one_way = listed > listed.T
    both_ways = (listed.nnz - one_way.nnz) // 2
    if one_way.nnz and (both_ways > one_way.nnz or not may_list_once):
        raise InputError(
            f"The links {_pairs(ids, *one_way.nonzero())} go one way only, but neighbours must be "
            "mutual. Add the reverse links or remove these."
        )
    if one_way.nnz and both_ways:
        warn(
            f"The links {_pairs(ids, *one_way.nonzero())} go one way only, while others go both "
            "ways. All count as mutual; list every edge once, or every edge twice."
        )
    if (repeated := counts > 1).nnz:
        warn(f"The links {_pairs(ids, *repeated.nonzero())} are repeated. Each counts once.")


def _aligned(frame: pd.DataFrame, named: bool) -> tuple[pd.DataFrame, pd.Index]:
    """A square table with its columns in the order of its rows, and the ids of both."""
    default = pd.RangeIndex(len(frame))
    order = match_labels(frame.index, frame.columns)
    numbered_rows = isinstance(frame.index, pd.RangeIndex) and frame.index.equals(default)
    if np.array_equal(np.sort(order), default) and not numbered_rows:
        return frame.iloc[:, order], frame.index
    if numbered_rows:
        return frame, frame.columns
    if named or frame.columns.equals(default):
        return frame, frame.index
    raise InputError(
        "The rows and columns of the adjacency table must have the same ids, once each; rows "
        f"{listing(frame.index[(order < 0) | frame.index.duplicated()])} have no column of their "
        "own. Relabel them, or pass areas= if both are in the same order."
    )

"""Square cells that cover a region, and covariates that are given on a grid of cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing
from pyspatial.geometry.coordinates import EARTH_RADIUS

KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180
MOST_CELLS = 2_000_000  # in the region's bounding box
_SLIVER = 1e-9  # of a cell: an overlap that is only rounding
_REACH = 1.5  # in steps: how far a covariate's cell serves, as a region's edge cuts through cells


@dataclass(frozen=True)
class Cells:
    """The parts of the cells that lie in the `region`, holes apart. One cell's corner is at the
    `origin`. Areas are in square km if `lonlat`.
    """

    region: Any
    origin: Array
    steps: Array
    lonlat: bool
    places: Array  # in steps from the origin
    centres: Array
    areas: Array

    @classmethod
    def over(cls, region: Any, origin: Array, steps: Array, lonlat: bool) -> "Cells":
        shapely.prepare(region)
        first, last = np.floor((np.reshape(region.bounds, (2, 2)) - origin) / steps).astype(int)
        if (count := np.prod(last - first + 1.0)) > MOST_CELLS:
            raise InputError(
                f"That is {count:,.0f} cells, over {MOST_CELLS:,}. Give a larger cell_size=."
            )
        places = np.mgrid[first[0] : last[0] + 1, first[1] : last[1] + 1].reshape(2, -1).T
        corners = origin + places * steps
        boxes = shapely.box(*corners.T, *(corners + steps).T)
        near = shapely.intersects(region, boxes)
        places, boxes, centres = places[near], boxes[near], corners[near] + steps / 2
        cut, areas = ~shapely.contains(region, boxes), np.full(len(boxes), np.prod(steps))
        pieces = shapely.intersection(boxes[cut], region)
        areas[cut] = shapely.area(pieces)
        middles = shapely.centroid(pieces)
        middles = np.where(
            shapely.intersects(pieces, middles), middles, shapely.point_on_surface(pieces)
        )
        centres[cut] = shapely.bounds(middles)[:, :2]
        kept = areas > _SLIVER * np.prod(steps)
        if lonlat:
            areas = areas * KM_PER_DEGREE**2 * np.cos(np.radians(centres[:, 1]))
        return cls(region, origin, steps, lonlat, places[kept], centres[kept], areas[kept])

    def halved(self) -> "Cells":
        return self.over(self.region, self.origin, self.steps / 2, self.lonlat)

    def locate(self, points: Array) -> Array:
        """The cell of each point of the region."""
        middles = (points - self.origin) / self.steps - 0.5
        return KDTree(self.places).query(middles, p=np.inf)[1]

    def scatter(self, counts: Array, rng: np.random.Generator) -> Array:
        """So many points in each cell, evenly spread over its part of the region."""
        cells = np.repeat(np.arange(len(counts)), counts)
        points, left = self.centres[cells], np.arange(len(cells))
        for _ in range(1000):  # a point in a sliver may stay at its centre
            tried = (
                self.origin + (self.places[cells[left]] + rng.random((len(left), 2))) * self.steps
            )
            inside = shapely.intersects_xy(self.region, *tried.T)
            points[left[inside]], left = tried[inside], left[~inside]
            if not len(left):
                break
        return points


class CellTable:
    """Covariates by the centres of their cells. A site has those of the nearest."""

    def __init__(self, table: pd.DataFrame, centres: Array) -> None:
        if pd.DataFrame(centres).duplicated().any() or len(centres) < 2:
            raise InputError("covariates= needs one row for each of several different cells.")
        self.table = table
        nearest = np.median(KDTree(centres).query(centres, 2)[0][:, 1])
        self.steps = np.array([_step(values, nearest) for values in centres.T])
        self.origin = centres.min(axis=0) - self.steps / 2
        self._tree = KDTree(centres / self.steps)

    def at(self, sites: Array, what: str) -> pd.DataFrame:
        distances, rows = self._tree.query(sites / self.steps)
        found = self.table.iloc[rows].reset_index(drop=True)
        missing = found.isna() | (distances > _REACH)[:, None]
        if (lacking := missing.any(axis=1).to_numpy()).any():
            place = ", ".join(f"{x:.6g}" for x in sites[lacking][0])
            raise InputError(
                f"The covariates {listing(found.columns[missing.any()])} are missing at "
                f"{lacking.mean():.2%} of {what}, such as at ({place}). Fill them in there, or cut "
                "that part out of the region."
            )
        return found


def _step(values: Array, nearest: float) -> float:
    """Between the columns of a grid, or else between scattered sites."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > nearest / 2]
    if not len(gaps) or gaps.sum() < 0.9 * np.ptp(distinct):
        return nearest
    return float(np.ptp(distinct) / np.round(gaps / np.median(gaps)).sum())

"""A log-Gaussian Cox process.

Its rows are small cells of the region, with their counts. The likelihood has the intensity at each
point itself, and the cells only integrate it.
"""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pyspatial.arrays import Array
from pyspatial.components.arguments import Arguments
from pyspatial.components.columns import as_frame, name_rows
from pyspatial.components.expressions import columns_used
from pyspatial.components.families.counts import Event
from pyspatial.components.formula import split_formula
from pyspatial.components.terms.barriers import Region
from pyspatial.components.terms.base import StructuredTerm, Term
from pyspatial.components.terms.matern import Matern
from pyspatial.components.terms.spde import SPDE
from pyspatial.core.latent import Observations
from pyspatial.core.likelihood import Likelihood
from pyspatial.core.prediction import Noise
from pyspatial.core.result import Problem, Result
from pyspatial.errors import InputError, listing
from pyspatial.geometry.cells import KM_PER_DEGREE, Cells, CellTable
from pyspatial.geometry.coordinates import read_coordinates
from pyspatial.geometry.crs import shapes_of
from pyspatial.geometry.georeference import Georeference
from pyspatial.geometry.mesh import Mesh
from pyspatial.models.latent.declaration import Within, checked_terms
from pyspatial.models.latent.star import BoundSTAR

COUNT, AREA = "count", "cell_area"
_UNUSED = dict.fromkeys(("link", "trials", "zeros", "dispersion", "known_sd"), None) | {
    "zero_terms": ()
}
_FEWEST_CELLS, _MOST_FROM_COVARIATES = 1500, 40_000
_CELLS_PER_EDGE = 2.5  # of a mesh
_CHECKED_DRAWS = 100
# The sd, over the posterior, of the error of the integral. No mean moves by more sds than this.
_WORST_INTEGRAL = 0.25
_MOST_POINTS = 5_000_000


def _covariate_table(covariates: Any, coords: tuple[str, str]) -> pd.DataFrame:
    if isinstance(covariates, Mapping) and all(hasattr(x, "dims") for x in covariates.values()):
        import xarray

        covariates = xarray.Dataset(covariates)
    if hasattr(covariates, "dims"):
        if not hasattr(covariates, "data_vars") and covariates.name is None:
            raise InputError("Give the DataArray of covariates a name, for the formula to use.")
        covariates = covariates.squeeze().to_dataframe().reset_index()
        if not set(coords) <= set(covariates.columns):
            covariates = covariates.rename(columns=dict(zip("xy", coords, strict=True)))
    return as_frame(covariates, "covariates")


class BoundPointProcess(BoundSTAR):
    name = "PointProcess"

    def __init__(self, arguments: Arguments, within: Within | None = None) -> None:
        points = as_frame(arguments["data"], "The table of points")
        if {COUNT, AREA} <= set(points.columns):
            raise InputError("These rows are the cells of a point process. Give it the points.")
        region = arguments["region"] = Region.of(arguments["region"], "the region")
        crs = arguments["crs"] or (region.crs if shapes_of(points) is None else None)
        reference = Georeference.of(points, arguments["coords"], crs, arguments["lonlat"])
        self.coords, self._lonlat = reference.coords, bool(reference.lonlat)
        points, self.region = reference.place(points), region.shape(reference.crs)
        self._sites = read_coordinates(points, *self.coords, reference.lonlat)
        if (outside := ~shapely.intersects_xy(self.region, *self._sites.T)).any():
            raise InputError(
                f"The points in {name_rows(points, outside)} lie outside the region. Check their "
                "coordinates and units, or remove them."
            )
        stated = checked_terms(arguments["terms"], StructuredTerm, self.name, "those of STAR")
        terms = [x.with_leaves(map(self._with_mesh, x.leaves)) for x in stated]
        read = [*terms, *(within.sources if within else ())]
        self._table = self._read_covariates(arguments, reference, read)
        self.cells = self._cover(arguments["cell_size"], read)
        cells, self._homes = self._rows_of(self.cells), self.cells.locate(self._sites)
        cells[COUNT] = np.bincount(self._homes, minlength=len(cells))
        if "hidden" in arguments:
            cells[COUNT] = cells[COUNT].mask(arguments["hidden"])
        self.points = self._at(self._sites, "the points")

        own = {"formula": f"{COUNT} {arguments['formula']}", "data": cells, "terms": terms}
        own |= {"family": "poisson", "exposure": AREA, "missing": "raise"}
        super().__init__(ChainMap(own, _UNUSED, *arguments.maps), within, reference)
        self.arguments, self.formula = arguments, arguments["formula"]
        arguments.update(
            {"data": points, "crs": reference.crs} if reference.crs else {"data": points}
        )

    @property
    def marks(self) -> pd.DataFrame:
        return pd.DataFrame(self._sites, columns=list(self.coords))

    def _with_mesh(self, leaf: Term) -> Term:
        if isinstance(leaf, Matern):
            raise InputError(
                "A point process integrates its field over the region, and a Matern has values "
                "only at sites. Use SPDE."
            )
        if not isinstance(leaf, SPDE) or leaf.mesh is not None:
            return leaf
        return replace(leaf, mesh=Mesh.from_boundary(self.region, lonlat=self._lonlat))

    def _read_covariates(
        self, arguments: Arguments, reference: Georeference, terms: list[Term]
    ) -> CellTable | None:
        formula, table = split_formula(arguments["formula"], response=False)[1], pd.DataFrame()
        if arguments["covariates"] is not None:
            table = reference.place(
                _covariate_table(arguments["covariates"], self.coords), new=True
            )
        used = [*columns_used(formula, table.columns), *(x for term in terms for x in term.columns)]
        used = [name for name in dict.fromkeys(used) if name not in self.coords]
        if clash := {COUNT, AREA} & {*used, *self.coords}:
            raise InputError(f"A point process has its own {listing(clash)}. Rename that column.")
        if absent := [name for name in used if name not in table.columns]:
            raise InputError(
                f"{listing(absent)} must be known over the whole region, and not only at the "
                "points. Give covariates=, with a row for each cell of a grid."
                + (f" It has {listing(table.columns)}." if len(table.columns) else "")
            )
        if table.empty:
            return None
        centres = read_coordinates(table, *self.coords, self._lonlat)
        arguments["covariates"] = pd.DataFrame(table[[*self.coords, *used]] if used else table)
        return CellTable(pd.DataFrame(table[used]), centres) if used else None

    def _cover(self, size: Any, terms: list[Term]) -> Cells:
        """By default, several cells to a triangle. They divide those of the covariates."""
        unit = KM_PER_DEGREE if self._lonlat else 1.0
        if size is not None and not (isinstance(size, Real) and 0 < float(size) < np.inf):
            raise InputError(f"cell_size must be a positive number, not {size!r}.")
        meshes = [x.mesh for term in terms for x in term.leaves if isinstance(x, SPDE) and x.mesh]
        limits = [x.edge_length / unit / _CELLS_PER_EDGE for x in meshes]
        limits.append(np.sqrt(self.region.area / _FEWEST_CELLS))
        wanted = min(limits) if size is None else float(size) / unit
        if self._table is None:
            return Cells.over(
                self.region, np.array(self.region.bounds[:2]), np.full(2, wanted), self._lonlat
            )
        steps = self._table.steps
        if size is None:
            wanted = min(
                wanted, max(steps.max(), np.sqrt(self.region.area / _MOST_FROM_COVARIATES))
            )
        ratio = wanted / steps
        steps = steps * np.where(ratio < 1, 1 / np.ceil(1 / ratio - 1e-9), np.floor(ratio + 1e-9))
        return Cells.over(self.region, self._table.origin, steps, self._lonlat)

    def _at(self, sites: Array, what: str) -> pd.DataFrame:
        rows = pd.DataFrame(sites, columns=list(self.coords))
        return rows if self._table is None else rows.join(self._table.at(sites, what))

    def _rows_of(self, cells: Cells) -> pd.DataFrame:
        return self._at(cells.centres, "the region").assign(**{AREA: cells.areas})

    def _place(self) -> None:
        super()._place()
        self.layout = replace(self.layout, coords=self.coords, lonlat=self._lonlat)

    def observations(self) -> list[Observations]:
        (cells,), seen = super().observations(), self.response.observed
        empty = replace(cells.likelihood, y=np.zeros(seen.sum()))
        homes, kept = self._homes[seen[self._homes]], self.points[seen[self._homes]]
        events = Likelihood(Event().with_trials(np.ones(len(kept))), np.ones(len(kept)))
        at_points = Observations(events, cells.predictor, kept, (np.cumsum(seen) - 1)[homes])
        return [cells._replace(likelihood=empty), at_points]

    @property
    def described_family(self) -> str:
        return f"{len(self.points)} points, integrated over cells of side {self._cell_size:.3g}"

    @property
    def _cell_size(self) -> float:
        return float(self.cells.steps.max()) * (KM_PER_DEGREE if self._lonlat else 1.0)

    def saved_arguments(self) -> dict[str, Any]:
        given = {**self.arguments.maps[0], **self.pinned_terms(), "cell_size": self._cell_size}
        return given if self._within else given | {"priors": self.priors}

    def saved_data(self) -> pd.DataFrame:
        return pd.DataFrame(self._sites, self.arguments["data"].index, list(self.coords))

    def hiding(self, hidden: Array, kept: Array) -> dict[str, Any]:
        return {"hidden": hidden | ~kept}

    def problems(self, result: Result) -> list[Problem]:
        """Compare the integral with that over cells of half the size, whose error is a quarter."""
        few, noise = result.thinned(_CHECKED_DRAWS), Noise(0, joint=True)
        finer = self.cells.halved()
        finer_rows = self._rows_of(finer)[self.response.observed[self.cells.locate(finer.centres)]]
        coarse, fine = (
            np.exp(self.linear(few, rows, noise)).sum(axis=1)
            for rows in (self.data[self.response.observed], finer_rows)
        )
        error = result.diagnostics[f"{self.prefix}integral_error"] = float(
            np.std(coarse - fine) * 4 / 3
        )
        if error <= _WORST_INTEGRAL:
            return []
        what = (
            f"The cells are too coarse to integrate the intensity: means may be {error:.2f} sd off."
        )
        return [Problem(what, f"Give a cell_size= of about {self._cell_size / 2:.2g}.")]

    def new_rows(self, new: Any) -> pd.DataFrame:
        """With the covariates that they lack."""
        new = super().new_rows(new)
        if self._table is None or not (absent := [x for x in self._table.table if x not in new]):
            return new
        found = self._table.at(read_coordinates(new, *self.coords, self._lonlat), "the new rows")
        return new.assign(**{name: found[name].array for name in absent})

    def covers(self, sites: pd.DataFrame) -> Array:
        return shapely.intersects_xy(self.region, *sites[list(self.coords)].to_numpy().T)

    def log_densities(self, result: Result, rows: Array, source: Any, at: Array) -> Array:
        """Of the pattern of points in each cell."""
        logs = -np.exp(self.fitted_linear(result))
        at_points = self.linear(result, self.points.assign(**{AREA: 1.0}), Noise(0, joint=True))
        np.add.at(logs.T, self._homes, at_points.T)
        return logs[:, rows]

    def written(self, responses: Array, rng: np.random.Generator) -> pd.DataFrame:
        if not responses.sum() < _MOST_POINTS:
            raise InputError(
                f"These parameters give {responses.sum():.3g} points. Give a lower Intercept."
            )
        return pd.DataFrame(
            self.cells.scatter(responses.astype(int), rng), columns=list(self.coords)
        )

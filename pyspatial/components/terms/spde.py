"""Matern fields on a mesh (Lindgren, Rue and Lindstrom 2011), alone or autoregressive in time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, LogFactor, Piece, kronecker
from pyspatial.components.columns import name_rows
from pyspatial.components.polynomials import ONE, variable
from pyspatial.components.priors import PCRange
from pyspatial.components.terms.base import (
    BoundTerm,
    Context,
    Effect,
    Extension,
    Randomness,
    StructuredTerm,
    Values,
    centred_normals,
    read,
    times_of,
    within,
)
from pyspatial.components.terms.smooths import beyond_both_ends, unit_autoregression
from pyspatial.errors import InputError
from pyspatial.geometry.coordinates import distances, read_coordinates
from pyspatial.geometry.georeference import POINT_X, POINT_Y, coordinate_columns
from pyspatial.geometry.mesh import Mesh
from pyspatial.geometry.time_axis import TimeAxis, require_time_column
from pyspatial.linalg.cholesky import Analysis
from pyspatial.linalg.products import row_kronecker
from pyspatial.linalg.spectrum import Shifted

MOST_VALUES = 2_000_000
_INNOVATION_RANGES = 20


@dataclass(frozen=True)
class SPDE(StructuredTerm):
    """A Matern field of smoothness 1 at the sites (`x`, `y`), or at the data's point geometry.

    Its correlation is about 0.14 at the distance `spde_range`. With `time`, it follows an AR(1)
    in that column. With `lonlat=True` the coordinates are degrees, and the range is in km.
    `time_format` and `time_step` say how the times are written and spaced, as for `DLM`.
    """

    x: str = POINT_X
    y: str = POINT_Y
    mesh: Mesh | None = None
    time: str | None = None
    lonlat: bool | None = None
    name: str | None = None
    time_format: str | None = None
    time_step: float | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "x", coordinate_columns((self.x, self.y))[0])
        require_time_column(self.time, self.time_format, self.time_step)
        if not isinstance(self.mesh, Mesh | None):
            raise InputError(f"mesh= takes a Mesh, not a {type(self.mesh).__name__}.")
        if self.mesh is not None and self.lonlat not in (None, self.mesh.lonlat):
            raise InputError(f"Give the mesh and the SPDE term the same lonlat={self.lonlat}.")

    def bind(self, context: Context) -> BoundTerm:
        return Field(self, context)


def _diameter(sites: Array, lonlat: bool) -> float:
    """The distance between the two of some outermost sites that lie farthest apart."""
    start = sites[np.lexsort(sites.T)[:1]]
    for _ in range(3):
        reach = distances(start, sites, lonlat)[0]
        start = sites[[reach.argmax()]]
    return float(reach.max())


def matern_block(mass: Array, stiffness: Any, name: str) -> Block:
    """Q = tau^2 (kappa^2 C + G) C^-1 (kappa^2 C + G), in the term's range and sd."""
    kappa2 = variable(f"{name}_range") ** -2 * 8.0
    tau2 = (kappa2 * variable(f"{name}_sd") ** 2 * (4 * math.pi)) ** -1
    root, inverse_root = (sparse.diags_array(mass**power, format="csr") for power in (0.5, -0.5))
    pieces = [
        Piece(tau2 * kappa2 * kappa2, root),
        Piece(tau2 * kappa2 * 2.0, sparse.eye_array(len(mass), format="csr"), stiffness),
        Piece(tau2, inverse_root @ stiffness),
    ]
    operator = Shifted(inverse_root @ stiffness @ inverse_root)
    log_det = [LogFactor(tau2, len(mass)), LogFactor(kappa2, 2, operator)]
    return Block(pieces, log_det, float(np.log(mass).sum()))


class Field(BoundTerm):
    def __init__(self, term: SPDE, context: Context) -> None:
        super().__init__(term.label, context)
        name, data, self.term = self.name, context.data, term
        lonlat = True if term.mesh is not None and term.mesh.lonlat else term.lonlat
        self.sites, self.lonlat = read_coordinates(data, term.x, term.y, lonlat), bool(lonlat)
        self._diameter = _diameter(self.sites, self.lonlat)
        if not self._diameter:
            raise InputError(
                f"All rows have the same {term.x!r} and {term.y!r}: there is no field."
            )
        stated = term.time_format, term.time_step
        self.axis = TimeAxis(data[term.time], term.time, *stated) if term.time else None
        edge = self._diameter / 14 if self.axis else None  # each time has its own copy of the mesh
        self.mesh = term.mesh or Mesh.from_points(self.sites, edge, lonlat=self.lonlat)
        nodes, times = len(self.mesh), self.axis.size if self.axis else 1
        if nodes * times > MOST_VALUES:
            raise InputError(
                f"{name} has {nodes:,} nodes at {times:,} times; the limit is {MOST_VALUES:,} "
                "values. Use a coarser mesh or fewer times."
            )
        default = PCRange(self._diameter / 20, 0.05)
        self.parameters = [
            context.book.parameter(f"{name}_range", default, start=self._diameter / 4),
            context.sd(f"{name}_sd", start=0.7),
        ]
        self._mass, self._stiffness = self.mesh.mass, self.mesh.stiffness
        block, labels = matern_block(self._mass, self._stiffness, name), {}
        if self.axis:
            rho, in_time = unit_autoregression(name, times, context, ONE)
            self.parameters.append(rho)
            block, labels = kronecker(in_time, block), {self.axis.name: self.axis.labels}
        self.blocks = [block]
        labels["node"] = pd.RangeIndex(nodes, name="node")
        self.effects = {name: Effect(sparse.eye_array(block.size), labels)}

    def _project(self, frame: pd.DataFrame) -> Any:
        sites = read_coordinates(frame, self.term.x, self.term.y, self.lonlat)
        matrix, inside = self.mesh.project(sites)
        if not inside.all():
            raise InputError(
                f"The site ({self.term.x!r}, {self.term.y!r}) in {name_rows(frame, ~inside)} lies "
                f"outside the mesh of {self.name}. Check the coordinates, or build a mesh that "
                "covers these sites too, with Mesh.from_points."
            )
        return matrix

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        matrix = self._project(frame)
        if self.axis:
            matrix = row_kronecker(within(times_of(frame, self.axis), self.axis.size), matrix)
        return {self.name: matrix}

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        if not self.axis:
            return
        fitted, rho = values[self.name], values[f"{self.name}_rho"][:, None]
        positions = times_of(frame, self.axis)

        def shocks(rng: np.random.Generator, times: range) -> Iterator[Array]:
            return (np.sqrt(1 - rho**2) * self._fresh_fields(values, rng) for _ in times)

        for rows, at, fields in beyond_both_ends(self.name, fitted, rho, positions, shocks, noise):
            matrix = self._project(frame.iloc[rows])
            for step in np.unique(at):
                yield rows[at == step], read(matrix[at == step], fields[step])

    def _fresh_fields(self, values: Values, rng: np.random.Generator) -> Array:
        """A field from the prior for each draw. Draws with like ranges share a factorisation."""
        ranges, sd = values[f"{self.name}_range"], values[f"{self.name}_sd"]
        analysis = Analysis(self._stiffness)
        white = np.sqrt(self._mass)[:, None] * centred_normals(rng, len(self._mass), len(sd))
        for draws in np.array_split(np.argsort(ranges), min(_INNOVATION_RANGES, len(sd))):
            kappa2 = 8 / np.median(ranges[draws]) ** 2
            operator = self._stiffness + sparse.diags_array(kappa2 * self._mass)
            field = analysis.factor(analysis.values(operator)).solve(white[:, draws])
            white[:, draws] = field * sd[draws] * np.sqrt(4 * np.pi * kappa2)
        return white.T

    def problems(self, values: Values) -> list[tuple[str, str]]:
        low, found = np.quantile(values[f"{self.name}_range"], [0.05, 0.5])
        edge, extent = self.mesh.edge_length, self.mesh.extent
        what = f"The range of {self.name}, {found:.3g}, is"
        if found < 3 * edge or low < 2 * edge:  # a coarse mesh inflates the range itself
            remedy = f"Build a finer mesh, with max_edge= about {low / 4:.2g}."
            return [(f"{what} or may be near the mesh's edge length, {edge:.3g}.", remedy)]
        if found > 0.75 * extent:
            remedy = "Put a trend in the formula, or build a mesh with a wider margin=."
            return [(f"{what} near the mesh's extent, {extent:.3g}.", remedy)]
        return []

    def describe(self) -> str:
        in_time = f", AR(1) over {self.axis}" if self.axis else ""
        return f"Matern field in ({self.term.x!r}, {self.term.y!r}) on {self.mesh}{in_time}"

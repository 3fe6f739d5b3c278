"""What the spatial fields share, whether they lie on a mesh or at the sites."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameter, Role
from pyspatial.components.priors import LogNormal, PCRange, Uniform
from pyspatial.components.terms.base import BoundTerm, Context, StructuredTerm
from pyspatial.errors import InputError
from pyspatial.geometry.coordinates import distances, read_coordinates


class FieldTerm(StructuredTerm):
    x: str
    y: str
    lonlat: bool | None
    anisotropy: bool

    @property
    def shapes(self) -> tuple[str, ...]:
        return ("range", "anisotropy_ratio", "anisotropy_angle") if self.anisotropy else ("range",)


def _diameter(sites: Array, lonlat: bool) -> float:
    """The distance between the two of some outermost sites that lie farthest apart."""
    start = sites[np.lexsort(sites.T)[:1]]
    for _ in range(3):
        reach = distances(start, sites, lonlat)[0]
        start = sites[[reach.argmax()]]
    return float(reach.max())


class Field(BoundTerm):
    """`sites` are the coordinates of the data's rows, and `nodes` those of the field's values."""

    nodes: Array

    def __init__(self, term: Any, context: Context, lonlat: bool | None) -> None:
        super().__init__(term.label, context)
        self.term, self.reads, self.lonlat = term, term.columns, bool(lonlat)
        self.sites = read_coordinates(context.data, term.x, term.y, lonlat)
        self.diameter = _diameter(self.sites, self.lonlat)
        if not self.diameter:
            raise InputError(
                f"All rows have the same {term.x!r} and {term.y!r}: there is no field."
            )

    def _declare(self, context: Context) -> list[Parameter]:
        """The range, the sd, and any anisotropy's ratio and angle."""
        book, name, default = context.book, self.name, PCRange(self.diameter / 20, 0.05)
        own = [
            book.parameter(context.named(name, "range"), default, start=self.diameter / 4),
            context.sd(f"{name}_sd", start=0.7),
        ]
        if not self.term.anisotropy:
            return own
        ratio, angle = (context.named(name, f"anisotropy_{part}") for part in ("ratio", "angle"))
        return [
            *own,
            book.parameter(ratio, LogNormal(0, 1), lower=1.0, start=1.5, may_fix_at_bound=True),
            book.parameter(angle, Uniform(0, 180), lower=-math.inf, role=Role.DIRECTION),
        ]

    def coordinates(self, frame: pd.DataFrame) -> Array:
        if frame is self.data:
            return self.sites
        return read_coordinates(frame, self.term.x, self.term.y, self.lonlat)

    @abstractmethod
    def covers(self, xy: Array) -> Array:
        """Where the field is defined."""

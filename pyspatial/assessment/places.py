"""When and where each row is: by the model's own columns, or by those that the user names."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import require_complete
from pyspatial.core.model import BoundModel, Layout
from pyspatial.errors import InputError, InputWarning
from pyspatial.geometry.coordinates import distinct_sites, read_coordinates
from pyspatial.geometry.georeference import Georeference
from pyspatial.geometry.graph import Graph
from pyspatial.geometry.time_axis import TimeAxis
from pyspatial.geometry.time_reading import TimeColumn
from pyspatial.threads import warnings_ignored


class Places:
    """Each method gives one entry for each row of the model's data."""

    def __init__(
        self,
        model: BoundModel,
        time: str | None = None,
        coords: Any = None,
        lonlat: bool | None = None,
        area: str | None = None,
        graph: Graph | None = None,
    ) -> None:
        layout: Layout = model.layout
        data = model.data
        if coords is not None:
            reference = Georeference.of(data, coords, lonlat=lonlat)
            data, lonlat = reference.place(data), reference.lonlat
            read_coordinates(data, *reference.coords, lonlat)  # warns of unmarked degrees
            layout = replace(layout, coords=reference.coords, lonlat=False)
        given: dict[str, Any] = {"time": time, "lonlat": lonlat, "area": area, "graph": graph}
        layout = replace(layout, **{name: x for name, x in given.items() if x is not None})
        if graph is not None and not isinstance(graph, Graph):
            raise InputError(f"graph must be a Graph, not a {type(graph).__name__}.")
        if (layout.area is None) != (layout.graph is None):
            raise InputError("area= and graph= go together. Give both.")
        named = [x for x in (layout.time, layout.area) if x is not None]
        if not all(isinstance(name, str) for name in named):
            raise InputError("Give time= and area= as the names of columns.")
        require_complete(model.data, named)
        self.layout, self._data = layout, data

    def times(self) -> Array:
        """Steps from the first time. Unequally spaced times are ranked."""
        if (name := self.layout.time) is None:
            raise InputError("The model has no time column. Name one with time=.")
        axis, values = self.layout.axis, self._data[name]
        if axis is not None and axis.name == name:
            return axis.positions
        try:
            with warnings_ignored(InputWarning):
                return TimeAxis(values, name).positions
        except InputError:
            numeric = pd.api.types.is_numeric_dtype(values)
            times = values if numeric else TimeColumn(values, name).read().index
            return pd.factorize(times, sort=True)[0]

    def sites(self) -> tuple[Array, Array]:
        """The distinct points, and the point of each row."""
        if (coords := self.layout.coords) is None:
            raise InputError("The model has no coordinates. Name them with coords=(x, y).")
        lonlat = self.layout.lonlat
        return distinct_sites(read_coordinates(self._data, *coords, lonlat), lonlat)

    def areas(self) -> Array:
        """Positions in the graph."""
        if (name := self.layout.area) is None:
            raise InputError("The model has no areas. Give their column and graph: area=, graph=.")
        return self.layout.graph.locate(self._data[name], name)

    def units(self) -> Array:
        """The area, or else the site, or else zero."""
        if self.layout.area is not None:
            return self.areas()
        return self.sites()[1] if self.layout.coords else np.zeros(len(self._data), int)

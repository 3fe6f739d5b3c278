"""The files that a model file names for its graphs and meshes."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from pyspatial.errors import InputError, listing
from pyspatial.geometry.graph import Graph
from pyspatial.geometry.graph_files import is_neighbour_file
from pyspatial.io.layout import NoHeaderError
from pyspatial.io.tables import READING_OPTIONS, Reading


def take_reading(arguments: dict[str, Any]) -> Reading:
    """Remove the options of `read_table` from the arguments."""
    return Reading(**{name: arguments.pop(name) for name in READING_OPTIONS if name in arguments})


def _with_or_without_header(path: Path, reading: Reading) -> tuple[Any, Reading]:
    try:
        return reading.read(path), reading
    except NoHeaderError:
        reading = replace(reading, header=False)
        return reading.read(path), reading


def graph_source(path: Path, reading: Reading, arguments: dict[str, Any]) -> tuple[Any, dict]:
    """The constructor of `Graph` that suits the file, and the argument that carries it."""
    if is_neighbour_file(path):
        return Graph.from_file, {"path": path}
    table, reading = _with_or_without_header(path, reading)
    if hasattr(table, "total_bounds") and "columns" not in arguments:
        if "id" not in arguments:
            others = listing(table.columns.drop(table.geometry.name), limit=20)
            raise InputError(f"The polygons in {path} need id=, the column of their ids: {others}.")
        return Graph.from_polygons, {"frame": table}
    if table.shape[1] == 2 and "f" in [dtype.kind for dtype in table.dtypes]:
        table = reading.read(path, list(table.columns))  # "2,3" is two neighbours, not 2.3
    return Graph.from_edges, {"frame": table}


def read_numbers(path: Path, reading: Reading) -> Any:
    """Nodes, triangles or sites: an array of numbers, or a GeoDataFrame with its CRS."""
    table = _with_or_without_header(path, reading)[0]
    if hasattr(table, "total_bounds"):
        return table
    if table.columns[0] == "column 1" and table.columns[-1] != f"column {table.shape[1]}":
        table = table.iloc[:, 1:]  # row names, from R or pandas
    return table.to_numpy()

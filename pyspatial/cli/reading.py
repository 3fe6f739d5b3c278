"""The options of `read_table`, for every command that reads data."""

import argparse
from pathlib import Path
from typing import Any


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data", "Found from the file unless given.")
    either = argparse.BooleanOptionalAction
    group.add_argument("--encoding", metavar="NAME", help="such as cp1252")
    group.add_argument("--delimiter", metavar="C", help="one character, tab or space")
    group.add_argument("--decimal", metavar="C", help="a point or a comma")
    group.add_argument("--dayfirst", action=either, help="whether 01/02/2020 is in February")
    group.add_argument("--sheet", metavar="NAME", help="a sheet, a layer or an R object")
    group.add_argument("--header", action=either, help="whether the first row names the columns")
    group.add_argument("--text", action="append", metavar="COLUMN", help="keep it as written")


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    """Those that were given."""
    from pyspatial.io.tables import READING_OPTIONS

    given = {name: getattr(options, name) for name in READING_OPTIONS}
    return {name: value for name, value in given.items() if value is not None}


def new_rows(path: Path, model: Any, options: dict[str, Any]) -> Any:
    """Columns that were text in the fit stay text, even if these few rows look like numbers."""
    from pandas.api.types import infer_dtype

    from pyspatial.io.spec import formatted_times, outline
    from pyspatial.io.tables import Reading

    labels = [name for name, values in model.data.items() if infer_dtype(values) == "string"]
    return Reading(**options).read(path, [*labels, *formatted_times(outline(model))])

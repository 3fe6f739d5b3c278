"""`pyspatial predict`: predictions and forecasts from a saved fit."""

import argparse
import sys
from pathlib import Path
from typing import Any

from pyspatial.cli.console import show
from pyspatial.cli.reading import add_reading_options, new_rows, reading_options
from pyspatial.errors import InputError, require_count


def add_parser(commands: Any) -> None:
    summary = "predict from a saved fit"
    parser = commands.add_parser("predict", help=summary, description=summary.capitalize())
    parser.add_argument("fit", type=Path, metavar="FIT.nc")
    parser.add_argument("--data", type=Path, metavar="FILE", help="new rows; else the fitted ones")
    parser.add_argument("--steps", type=int, metavar="N", help="forecast the next N times")
    parser.add_argument("--kind", default="response", help="response, mean or linear")
    parser.add_argument("--part", metavar="NAME", help="of a joint model; or zeros or amount")
    parser.add_argument("--exceeds", type=float, metavar="C", help="add P(value > C)")
    parser.add_argument("--seed", type=int, metavar="N")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="CSV, xlsx, Parquet, GeoJSON or GeoPackage"
    )
    parser.add_argument("--map", type=Path, metavar="FILE.png", help="also draw the predictions")
    add_reading_options(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    import pandas as pd

    from pyspatial.api.files import load
    from pyspatial.api.fit import fitted_of
    from pyspatial.cli.output import write_figure
    from pyspatial.io.tables import as_csv
    from pyspatial.io.writing import needs_shapes, write_table
    from pyspatial.plots.predictions import draw_predictions, require_places

    _check_targets(options)
    fit = load(options.fit)
    model = fitted_of(fit).part(options.part).model
    if options.map:
        require_places(model)
    if not fit.check().ok:
        print(f"warning: {fit.check()}", file=sys.stderr)
    rows = new_rows(options.data, model, reading_options(options)) if options.data else None
    if options.steps is not None:
        require_count("--steps", options.steps)
        rows = model.future(
            options.steps,
            None if rows is None else model.new_rows(rows),
            model.needed(options.kind),
        )
    rows = (model.data if rows is None else rows).reset_index(drop=True)
    shapes: Any = {"geometry": True} if options.out and needs_shapes(options.out) else {}
    chosen: Any = {"exceeds": options.exceeds, "seed": options.seed, "part": options.part}
    table = fit.predict(rows, options.kind, **chosen, **shapes)
    inputs = rows.drop(columns=rows.select_dtypes("geometry").columns) if shapes else rows
    clashes = {name: f"{name}_data" for name in table.columns}
    joined = pd.concat([inputs.rename(columns=clashes), table], axis=1)
    if shapes:
        joined = type(table)(joined, geometry=table.geometry.name)
    if options.out:
        write_table(joined, options.out, index=False)
    else:
        show(as_csv(joined, index=False), end="")
    if options.map:
        figure = draw_predictions(model, rows, table, options.kind, options.exceeds)
        write_figure(figure, options.map)
    return 0


def _check_targets(options: argparse.Namespace) -> None:
    from pyspatial.io.writing import require_writable_format

    inputs = [path.resolve() for path in filter(None, (options.fit, options.data))]
    for target in filter(None, (options.out, options.map)):
        if target.resolve() in inputs:
            raise InputError(
                f"{target} is an input, and would be overwritten. Choose another name."
            )
    if options.out:
        require_writable_format(options.out)
    if options.map and options.map.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError("--map takes a .png, .pdf or .svg file.")

"""`pyspatial predict`: predictions and forecasts from a saved fit."""

import argparse
import sys
from pathlib import Path
from typing import Any

from pyspatial.cli.console import show
from pyspatial.errors import InputError


def add_parser(commands: Any) -> None:
    summary = "predict from a saved fit, as CSV"
    parser = commands.add_parser("predict", help=summary, description=summary.capitalize())
    parser.add_argument("fit", type=Path, metavar="FIT.nc")
    parser.add_argument("--data", type=Path, metavar="FILE", help="new rows; else the fitted ones")
    parser.add_argument("--steps", type=int, metavar="N", help="forecast the next N times")
    parser.add_argument("--kind", default="response", help="response, mean or linear")
    parser.add_argument("--exceeds", type=float, metavar="C", help="add P(value > C)")
    parser.add_argument("--seed", type=int, metavar="N")
    parser.add_argument("--out", type=Path, metavar="FILE", help="in place of standard output")
    parser.add_argument("--map", type=Path, metavar="FILE.png", help="also draw the predictions")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    import pandas as pd

    from pyspatial.cli.output import write_figure, write_table
    from pyspatial.errors import require_count
    from pyspatial.io.netcdf import load
    from pyspatial.io.tables import as_csv, read_table
    from pyspatial.results.surfaces import draw_surface

    for target in filter(None, (options.out, options.map)):
        if target.resolve() in [
            path.resolve() for path in filter(None, (options.fit, options.data))
        ]:
            raise InputError(
                f"{target} is an input, and would be overwritten. Choose another name."
            )
    fit = load(options.fit)
    if options.map and (
        not fit.model._layout.coords or options.map.suffix not in (".png", ".pdf", ".svg")
    ):
        raise InputError("--map needs a model with coordinates, and a .png, .pdf or .svg file.")
    if not fit.check().ok:
        print(f"warning: {fit.check()}", file=sys.stderr)
    rows = read_table(options.data) if options.data else None
    if options.steps is not None:
        require_count("--steps", options.steps)
        rows = fit.model._future(options.steps, rows)
    rows = (fit.model.data if rows is None else rows).reset_index(drop=True)
    table = fit.predict(rows, options.kind, exceeds=options.exceeds, seed=options.seed)
    clashes = {name: f"{name}_data" for name in table.columns}
    joined = pd.concat([rows.rename(columns=clashes), table], axis=1)
    if options.out:
        write_table(joined, options.out, index=False)
    else:
        show(as_csv(joined, index=False), end="")
    if options.map:
        write_figure(draw_surface(fit.model, rows, table, fit.model._response.name), options.map)
    return 0

"""`pyspatial fit` and `pyspatial compare`."""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

from pyspatial.cli.console import show
from pyspatial.cli.reading import add_reading_options, new_rows, reading_options
from pyspatial.errors import FitWarning, InputError

UNTRUSTED = 3  # the exit code when a fit fails its check, or two fits do not agree


def add_parser(commands: Any) -> None:
    for name, run, summary, method in (
        ("fit", fit, "fit a model file", "hmc (the default), laplace or ml"),
        (
            "compare",
            compare,
            "fit by HMC and by Laplace, and compare",
            "the method to set beside hmc",
        ),
    ):
        parser = commands.add_parser(name, help=summary, description=summary.capitalize())
        parser.add_argument("model", type=Path, metavar="MODEL.toml")
        parser.add_argument("--data", type=Path, metavar="FILE", help="in place of the file's own")
        parser.add_argument("--method", metavar="M", help=method)
        parser.add_argument("--seed", type=int, metavar="N")
        parser.add_argument("--out", type=Path, metavar="DIR", help="for fits, tables and reports")
        parser.add_argument("--grid", type=Path, metavar="FILE", help="cells to map in the report")
        add_reading_options(parser)
        parser.set_defaults(run=run)


def _prepare(options: argparse.Namespace) -> tuple[Any, dict[str, Any], Any]:
    """The model, the settings of its fits, and any prediction grid."""
    from pyspatial.api.builder import model_from_file
    from pyspatial.io.model_file import DataSource

    source = DataSource(options.data, reading_options(options))
    model, settings = model_from_file(options.model, source)
    grid = None if options.grid is None else _grid(options, model)
    if options.out is not None:  # find out now, and not after a long fit
        try:
            options.out.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=options.out).close()
        except OSError as error:
            raise InputError(f"Cannot write in {options.out}: {error.strerror}.") from None
    show(model, end="\n\n")
    return model, settings, grid


def _grid(options: argparse.Namespace, model: Any) -> Any:
    from pyspatial.api.model import bound_of
    from pyspatial.reports.fits import require_sites

    if options.out is None:
        raise InputError("--grid is for the report, so it needs --out.")
    require_sites(bound_of(model), "--grid")
    return new_rows(options.grid, bound_of(model), {})


def _fitted(
    model: Any, method: str, settings: dict[str, Any], grid: Any, options: argparse.Namespace
) -> Any:
    from pyspatial.cli.output import write_fit

    seed = settings.get("seed") if options.seed is None else options.seed
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This fit should not be trusted", FitWarning)
        result = model.fit(method, seed=seed, **settings.get(str(method), {}))
    show(result, end="\n\n")
    if not result.check().ok:
        print(f"warning: the {method} fit failed its check.", file=sys.stderr)
    if options.out is not None:
        write_fit(result, options.out, grid)
    return result


def fit(options: argparse.Namespace) -> int:
    model, settings, grid = _prepare(options)
    result = _fitted(
        model, options.method or settings.get("method", "hmc"), settings, grid, options
    )
    show(result.criteria().dropna().to_string(float_format="{:.3f}".format))
    return 0 if result.check().ok else UNTRUSTED


def compare(options: argparse.Namespace) -> int:
    from pyspatial.api.comparison import compare_methods
    from pyspatial.cli.output import write_figure
    from pyspatial.io.writing import write_table

    if options.method not in (None, "laplace"):
        raise InputError("compare sets laplace beside hmc, so --method can only be laplace.")
    model, settings, grid = _prepare(options)
    fast = _fitted(model, "laplace", settings, grid, options)
    comparison: Any = compare_methods(_fitted(model, "hmc", settings, grid, options), fast)
    show(comparison)
    if options.out is not None:
        write_table(comparison.table, options.out / "comparison.csv")
        write_figure(comparison.plot(), options.out / "comparison.png")
        comparison.report(options.out / "comparison.html")
    return 0 if comparison.agree else UNTRUSTED

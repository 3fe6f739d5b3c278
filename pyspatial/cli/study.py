"""`pyspatial study`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from pyspatial.cli.console import show
from pyspatial.cli.fitting import UNTRUSTED
from pyspatial.cli.reading import add_reading_options, reading_options


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "study",
        help="run or resume a simulation study",
        description="Run a simulation study, or resume it, and print its table.",
    )
    parser.add_argument("study", type=Path, metavar="STUDY.toml")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the study's folder; by default STUDY_results"
    )
    parser.add_argument("--replicates", type=int, metavar="N", help="in place of the file's own")
    parser.add_argument("--seed", type=int, metavar="N", help="in place of the file's own")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="by default, one for each core")
    where.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    parser.add_argument("--csv", action="store_true", help="print the tidy table, as CSV")
    add_reading_options(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from pyspatial.cli.output import write_figure
    from pyspatial.io.model_file import DataSource
    from pyspatial.io.tables import as_csv
    from pyspatial.study.report import FIGURES
    from pyspatial.study.study import Study
    from pyspatial.study.study_file import read_study_file

    source = DataSource(options=reading_options(options))
    changes = {"replicates": options.replicates, "seed": options.seed}
    study = Study(**read_study_file(options.study, source, **changes))
    folder = options.out or options.study.with_name(f"{options.study.stem}_results")
    results = study.run(folder, workers=options.workers, client=options.scheduler)
    show(as_csv(results.table(), index=False) if options.csv else f"{results}\n", end="")
    for measure in [name for name in results.measures if name in FIGURES]:
        write_figure(results.plot(measure), folder / f"{measure}.png")
    results.report(folder / "report.html", title=options.study.stem)
    print(f"Wrote the tables, figures and report in {folder}.", file=sys.stderr)
    counts = results.counts()[["failed", "flagged"]].sum()
    if counts.any():
        print(
            f"warning: {counts['failed']} fits failed and {counts['flagged']} were flagged by "
            "their checks. fits.csv says why.",
            file=sys.stderr,
        )
    return UNTRUSTED if counts["failed"] else 0

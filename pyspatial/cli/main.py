"""The `pyspatial` command. Results go to standard output, all else to standard error."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from pyspatial.cli import doctor, fitting, predict, study
from pyspatial.errors import FitError, InputError
from pyspatial.version import __version__

BAD_INPUT, NO_FIT, INTERRUPTED = 2, 1, 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pyspatial", description="Bayesian models for data that depend on time and place."
    )
    parser.add_argument("--version", action="version", version=f"pyspatial {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (fitting, predict, study, doctor):
        command.add_parser(commands)
    return parser


def _show_warning(message: object, *details: object, **more: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "Agg")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label must not fail in a legacy code page
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return options.run(options)
    except (InputError, FitError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else NO_FIT
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED

"""Simulation-based calibration of every model class, by HMC and by Laplace.

    python -m scripts.benchmarks.calibration FOLDER [--replicates 200] [--only star glg] ...

The instances are in tests/study/instances.py. "wrong" fits Poisson to overdispersed counts, and
should fail. FOLDER gets the ranks and the figures, and a rerun takes up where the last one stopped.
"""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

from tests.study.instances import INSTANCES, calibration

NAMES, METHODS = [*INSTANCES, "wrong"], ["hmc", "laplace"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--workers", type=int)
    given, rows = parser.parse_args(), {}
    for name in given.only:
        for method in given.methods:
            folder = given.folder / f"{name}_{method}"
            found = calibration(
                name, method, given.replicates, folder=folder, workers=given.workers
            )
            print(found, end="\n\n", flush=True)
            for kind in ("histogram", "ecdf"):
                found.plot(kind).savefig(folder / f"{kind}.png")
            pyplot.close("all")
            rows[name, method] = {
                "verdict": found.verdict,
                "p": found.p_value,
                "quantities": len(found.table),
                "least coverage90": found.table["coverage90"].min(),
                "flagged": (found.fits["status"] == "flagged").sum(),
                "failed": (found.fits["status"] == "failed").sum(),
                "cpu seconds": found.fits["cpu_seconds"].sum(),
            }
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()

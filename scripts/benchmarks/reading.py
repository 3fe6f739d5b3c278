"""Time `read_table` against `pandas.read_csv` on plain CSV files, in process CPU seconds.

python -m scripts.benchmarks.reading [MEGABYTES]
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pyspatial import read_table
from scripts.benchmarks.common import table, timed

BLOCK = 100_000  # rows written at once


def panel(rng, rows):
    return {
        "date": np.datetime64("2000-01-01") + rows // 3000,
        "county": [f"{code:05}" for code in rows % 3000],
        "kind": rng.choice(["urban", "rural", "coastal"], len(rows)),
        "cases": rng.poisson(40, len(rows)),
        "expected": rng.gamma(20, 2, len(rows)).round(3),
        "pm10": np.where(rng.random(len(rows)) < 0.02, np.nan, rng.normal(size=len(rows)).round(4)),
    }


def measurements(rng, rows):
    return {name: rng.normal(size=len(rows)) for name in ("x", "y", "depth", "value")}


def counts(rng, rows):
    return {"row": rows} | {f"n{j}": rng.integers(10**j, size=len(rows)) for j in range(1, 7)}


def stamps(rng, rows):
    return {"time": np.datetime64("2000-01-01T00:00:00") + 61 * rows} | measurements(rng, rows)


def names(rng, rows):
    return {"sample": [f"S-{row:x}" for row in rows]} | measurements(rng, rows)


CASES = {
    "Dates, ids, labels and numbers": panel,
    "Floats of 17 digits": measurements,
    "Whole numbers": counts,
    "A different time in each row, and floats": stamps,
    "A different label in each row, and floats": names,
}


def write(path, columns, megabytes):
    rng, rows = np.random.default_rng(0), 0
    with path.open("w") as file:
        while file.tell() < megabytes * 1e6:
            block = pd.DataFrame(columns(rng, np.arange(rows, rows + BLOCK)))
            block.to_csv(file, index=False, header=not rows)
            rows += BLOCK
    return rows


def measure(name, megabytes):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        rows = write(path, CASES[name], megabytes)
        theirs, ours = (
            timed(partial(read, path), time.process_time)[1] for read in (pd.read_csv, read_table)
        )
    return name, rows, theirs, ours, ours / theirs


if __name__ == "__main__":
    size = float(sys.argv[1]) if sys.argv[1:] else 300
    header = ["Columns", "Rows", "pandas (s)", "`read_table` (s)", "Ratio"]
    print(table(header, (measure(name, size) for name in CASES)))

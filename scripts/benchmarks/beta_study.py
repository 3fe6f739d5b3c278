"""Beta regression in 22 districts: 1,000 replicates by Laplace, and the first 100 against HMC.

    python -m scripts.benchmarks.beta_study FOLDER [--workers N] [--replicates 1000]

The study is scripts/examples/beta_study.toml. A rerun takes up where the last one stopped.
"""

import argparse
import os
import time
from pathlib import Path

import pyspatial as ps

STUDY = Path(__file__).parents[1] / "examples" / "beta_study.toml"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--replicates", type=int)
    given, started = parser.parse_args(), time.perf_counter()
    study = ps.Study.from_file(STUDY, replicates=given.replicates)
    results = study.run(given.folder, workers=given.workers)
    elapsed, used = time.perf_counter() - started, sum(os.times()[:4])

    table = results.table()
    print(results, end="\n\n")
    scaled = table[table["measure"] == "scaled_difference"]
    print("Mean absolute difference between the methods, in posterior sds:")
    print(
        scaled[["quantity", "value", "mc_error", "n"]].to_string(index=False),
        end="\n\n",
    )
    print(results.fits.groupby("method")[["seconds", "cpu_seconds"]].sum().round(1))
    print(f"This run: {elapsed:.0f} s elapsed, {used:.0f} CPU s with simulation and storage.")
    for measure in ("bias", "rmse", "coverage", "width", "scaled_difference", "cpu_seconds"):
        results.plot(measure).savefig(given.folder / f"{measure}.png")


if __name__ == "__main__":
    main()

"""The time of GLG's quick fit, and the planted outliers that it finds, at any number of sites.

    python -m scripts.benchmarks.glg_speed SITES [--mixing noise] [--method ml] [--replicates 1]

The field is that of the published simulation, with noise of sd 0.3. Of the rows, 2% (at least
three) are shifted as its strong outliers are, unless there is no mixing.
"""

import argparse
import resource
import time
import warnings

import numpy as np
import pandas as pd

import pyspatial as ps
from scripts.benchmarks.glg_study import SHIFTS

TRUTH = {"Intercept": 5, "sigma": 1, "nugget_ratio": 0.09, "range": 0.5, "smoothness": 0.5}
MIXING = {"field": True, "noise": "noise", "none": False}
SHARE, NEW_SITES = 0.02, 1000


def simulate(sites, planted, seed):
    xy = np.random.default_rng([2006, seed]).random((sites + NEW_SITES, 2))
    design = pd.DataFrame(xy, columns=["x", "y"]).assign(z=np.nan)
    data = ps.GLG("z ~ 1", design, coords=("x", "y"), mixing=False).simulate(TRUTH, seed=seed)
    data.loc[: planted - 1, "z"] += np.resize(SHIFTS["strong"], planted)
    return data[:sites], data[sites:]


def timed(work, *arguments, **options):
    cpu, wall = time.process_time(), time.perf_counter()
    value = work(*arguments, **options)
    return value, time.process_time() - cpu, time.perf_counter() - wall


def run(sites, mixing, method, seed):
    planted = max(3, round(SHARE * sites)) if mixing else 0
    data, new = simulate(sites, planted, seed)
    model = ps.GLG("z ~ 1", data, coords=("x", "y"), mixing=mixing)
    fit, cpu, wall = timed(model.fit, method, seed=seed)
    predicted, predicting, _ = timed(fit.predict, new)
    row = {"CPU s": cpu, "wall s": wall, "CPU s to predict": predicting, "passes": fit.check().ok}
    row["coverage"] = new["z"].between(predicted["q2.5"], predicted["q97.5"]).mean()
    if mixing:
        flagged = fit.outliers()["outlier"]
        row |= {"found": flagged[:planted].mean(), "clean flagged": flagged[planted:].mean()}
    return fit, row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=int)
    parser.add_argument("--mixing", choices=MIXING, default="field")
    parser.add_argument("--method", choices=["laplace", "hmc", "ml"], default="laplace")
    parser.add_argument("--replicates", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ps.FitWarning)
    settings = options.sites, MIXING[options.mixing], options.method
    fits, rows = zip(*(run(*settings, seed) for seed in range(options.replicates)), strict=True)
    print(fits[0].summary(), fits[0].check(), sep="\n")
    print(pd.DataFrame(rows, dtype=float).agg(["mean", "median"]).round(3).to_string())
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB at most, on Linux")


if __name__ == "__main__":
    main()

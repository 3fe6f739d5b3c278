"""The published simulation of the skew model, replicated.

    python -m scripts.benchmarks.skew_study results.jsonl [--replicates 20] [--precise 6] [--hmc 1]

Poisson counts at 200 uniform sites in a box of 18 by 14. Each replicate is added to the file as it
ends, and a rerun takes up where the last one stopped. Times are CPU seconds, and leave out the
table of Z, which all replicates share; its own time is printed.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pyspatial as ps

TRUTH = {"Intercept": -2.5, "latitude": 0.8, "field_sd": 1.0, "range": 4.0, "skewness": 0.95}
SKEW = {"skew": True}
KNOWN = {"priors": {"skewness": ps.priors.Fixed(TRUTH["skewness"])}}
FITS = {
    "skew, laplace": (SKEW, "laplace", {}),
    "skew, hmc-em": (SKEW, "ml", {"algorithm": "hmc-em"}),
    "skew, metropolis-em": (SKEW, "ml", {"algorithm": "metropolis-em"}),
    "known skewness, laplace": (KNOWN, "laplace", {}),
    "known skewness, hmc-em": (KNOWN, "ml", {"algorithm": "hmc-em", "tolerance": 0.01}),
    "known skewness, metropolis-em": (
        KNOWN,
        "ml",
        {"algorithm": "metropolis-em", "tolerance": 0.01},
    ),
    "gaussian, laplace": ({"skew": False}, "laplace", {}),
    "gaussian, hmc-em": ({"skew": False}, "ml", {}),
    "skew, hmc": (SKEW, "hmc", {}),
}


def design():
    xy = np.random.default_rng(0).random((200, 2)) * [18, 14]
    data = pd.DataFrame(xy, columns=["x", "y"])
    data = data.assign(latitude=(data["y"] - data["y"].mean()) / data["y"].std(), count=np.nan)
    return ps.SkewSGLMM("count ~ latitude", data, coords=("x", "y"), family="poisson")


def scores(fit, linear):
    table, left_out = fit.summary(), fit.cross_validate()
    if fit.method == "ml":
        estimate, reach = table["estimate"], 1.96 * table["se"]
        low, high = estimate - reach, estimate + reach
        extra = {"draws": fit.trace()["draws"].sum(), "loglik": fit.criteria()["loglik"]}
        extra["em_seconds"] = fit.idata.attrs["em_cpu_seconds"]
    else:
        estimate, low, high = table["mean"], table["q2.5"], table["q97.5"]
        extra = {"evidence": fit.criteria()["log_marginal_likelihood"]}
        if "skewness" in table.index:
            extra["positive"] = float((fit.idata.posterior["skewness"] > 0).mean())
    miss = left_out["linear"] - linear
    return extra | {
        "parameters": {x: [estimate[x], low[x], high[x]] for x in table.index},
        "linear_error": np.mean(miss**2),
        "linear_coverage": np.mean(miss.abs() < 1.96 * left_out["linear_sd"]),
        "response_error": left_out["squared_error"].mean(),
        "relative_error": left_out["relative_error"].mean(),
        "log_score": -left_out["log_density"].mean(),
        "ok": fit.check().ok,
        "problems": [problem.what for problem in fit.check().problems],
        **fit.check().diagnostics,
    }


def report(path):
    runs = pd.read_json(path, lines=True)
    rows = [
        (run.fit, name, estimate - TRUTH[name], low, low <= TRUTH[name] <= high if low else np.nan)
        for run in runs.itertuples()
        for name, (estimate, low, high) in run.parameters.items()
    ]
    errors = pd.DataFrame(rows, columns=["fit", "parameter", "error", "low", "covered"])
    grouped = errors.groupby(["fit", "parameter"], sort=False)
    table = grouped.agg(
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        mse=("error", lambda error: np.mean(error**2)),
        covered=("covered", "sum"),
        intervals=("low", "count"),
    )
    by_fit = runs.groupby("fit", sort=False)
    means = ["linear_error", "linear_coverage", "response_error", "relative_error", "log_score"]
    wide = runs.pivot(index="replicate", columns="fit")
    gains = {
        x: wide[x]["skew, laplace"] - wide[x]["gaussian, laplace"] for x in [*means, "evidence"]
    }
    gains["loglik"] = wide["loglik"]["skew, metropolis-em"] - wide["loglik"]["gaussian, hmc-em"]
    skewness = runs[runs["fit"] == "skew, metropolis-em"]["parameters"].map(
        lambda x: x["skewness"][0]
    )
    em = runs[runs["fit"].str.endswith("em")].groupby("fit")
    tables = {
        "Estimates": table,
        "Leave-one-out prediction": by_fit[means].mean(),
        "Skew less Gaussian": pd.DataFrame(gains).astype(float).agg(["mean", "sem", "min", "max"]),
        "CPU seconds": by_fit["seconds"].agg(["count", "median", "mean", "max"]),
        "Fits that pass check()": by_fit["ok"].sum(),
        "EM": em[["iterations", "draws", "estimate_mc_error", "em_seconds"]].agg(["mean", "max"]),
        "P(skewness > 0)": wide["positive"]["skew, laplace"].astype(float).describe(),
        "ML skewness": pd.cut(skewness, [-1, -0.989, 0, 0.989, 1]).value_counts(sort=False),
    }
    for title, shown in tables.items():
        print(f"\n{title}\n{shown.round(3).to_string()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--hmc", type=int, default=1, help="replicates also fitted by HMC")
    parser.add_argument("--precise", type=int, default=6, help="those with EM to 0.01 se")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ps.FitWarning)
    arguments.results.touch()
    lines = map(json.loads, arguments.results.read_text().splitlines())
    done, template = {(run["replicate"], run["fit"]) for run in lines}, design()
    started = time.process_time()
    template._bound.target(progress=False)
    print(f"The table of Z took {time.process_time() - started:.1f} s.")
    for replicate in range(arguments.replicates):
        data, latent = template.simulate(TRUTH, seed=replicate, latent=True)
        linear = TRUTH["Intercept"] + TRUTH["latitude"] * data["latitude"] + latent["field"]
        for name, (changes, method, options) in FITS.items():
            limit = arguments.precise if "tolerance" in options else arguments.replicates
            if (replicate, name) in done or replicate >= (
                arguments.hmc if method == "hmc" else limit
            ):
                continue
            model, started = template.replace(data=data, **changes), time.process_time()
            fit = model.fit(method, seed=replicate, **options)
            run = {"replicate": replicate, "fit": name, "seconds": time.process_time() - started}
            with arguments.results.open("a") as file:
                print(json.dumps(run | scores(fit, linear)), file=file)
    report(arguments.results)


if __name__ == "__main__":
    main()

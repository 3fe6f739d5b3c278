"""Time long forecasts and large predictions, in process CPU seconds, from 200 draws.

python -m scripts.benchmarks.prediction [ROWS ...]
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pyspatial as ps
from scripts.benchmarks.common import table, timed


def cases():
    nile = ps.datasets.load("nile")
    level = ps.DLM("flow ~ 1", nile, time="year")
    models = {
        "DLM": level,
        "STAR with AR1": ps.STAR("flow ~ 1", nile, terms=[ps.AR1("year")]),
        "ARMA copula": ps.CopulaRegression("flow ~ 1", nile, correlation=ps.ARMA(1, time="year")),
    }
    for name, model in models.items():
        yield f"`forecast`, {name}", model.fit("laplace", seed=1, draws=200).forecast
    yield '`forecast`, DLM by "ml"', level.fit("ml").forecast

    rng = np.random.default_rng(1)

    def sites(count):
        return pd.DataFrame(rng.uniform(size=(count, 2)), columns=["u", "v"])

    data = sites(100).eval("y = sin(6 * u) + cos(5 * v)") + rng.normal(0, 0.05, (100, 3))
    field = ps.STAR("y ~ 1", data, terms=[ps.SPDE("u", "v")]).fit("laplace", seed=1, draws=200)
    yield "`predict`, STAR with SPDE", lambda count: field.predict(sites(count))


def rows(sizes):
    for name, work in cases():
        work(10)  # compiles
        yield name, *(timed(partial(work, size), time.process_time)[1] for size in sizes)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.FitWarning)
    sizes = [int(x) for x in sys.argv[1:]] or [100_000, 1_000_000]
    print(table(["Call", *(f"{size:,} rows" for size in sizes)], rows(sizes)))

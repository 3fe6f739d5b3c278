"""How the time and memory of a Laplace fit grow: long series, and large meshes."""

import math

from scripts.benchmarks.common import cpu_seconds, in_new_process, table, timed

SIZES = {"series": [1000, 10_000, 100_000], "field": [12_500, 50_000, 200_000]}


def _series(size):
    import pandas as pd

    import pyspatial as ps

    data = pd.DataFrame({"t": range(size), "y": 0.0})
    model = ps.DLM("y ~ 1", data, time="t", terms=[ps.Trend(), ps.Seasonal(4)])
    return model, {"sigma": 1.0, "level_sd": 0.2, "seasonal_sd": 0.1}


def _field(size):
    """Counts at `size` sites, on a mesh with as many nodes."""
    import numpy as np
    import pandas as pd

    import pyspatial as ps

    data = pd.DataFrame(np.random.default_rng(1).random((size, 3)), columns=["x", "y", "z"]).assign(
        count=1
    )
    mesh = ps.Mesh.from_points(data[["x", "y"]], max_edge=1.45 / math.sqrt(size), lonlat=False)
    model = ps.STAR("count ~ z", data, terms=[ps.SPDE("x", "y", mesh)], family="poisson")
    return model, {"Intercept": 1.0, "z": 0.3, "spde_range": 0.2, "spde_sd": 0.7}


def measure(kind, size):
    make = {"series": _series, "field": _field}[kind]
    for rows in (400, size):  # the first run loads the kernels
        model, truth = make(rows)
        model = model.replace(data=model.simulate(truth, seed=1))
        fit, seconds = timed(lambda model=model: model.fit("laplace", seed=1), cpu_seconds)
    summary = fit.summary()
    gap = max(abs(summary["mean"][x] - value) / summary["sd"][x] for x, value in truth.items())
    return {
        "seconds": seconds,
        "latent": model._bound.latent.size,
        "gap": gap,
        "ok": fit.check().ok,
    }


def report():
    def rows():
        for kind, sizes in SIZES.items():
            before = None
            for size in sizes:
                found = in_new_process("scaling", "measure", kind, size)
                power = (
                    f"{math.log(found['seconds'] / before[1], size / before[0]):.2f}"
                    if before
                    else ""
                )
                before = size, found["seconds"]
                yield (
                    kind,
                    size,
                    found["latent"],
                    found["seconds"],
                    power,
                    found["peak_mb"],
                    f"{found['gap']:.1f}",
                    "passes" if found["ok"] else "fails",
                )

    header = [
        "Model",
        "Rows",
        "Latent values",
        "CPU seconds",
        "Power of growth",
        "Peak MB",
        "Gap from the truth (sds)",
        "`check()`",
    ]
    return table(header, rows())

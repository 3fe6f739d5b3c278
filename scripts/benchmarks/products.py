"""The time and memory of Laplace fits with products of terms."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import pyspatial as ps
from scripts.benchmarks.common import cpu_seconds, figure, in_new_process, table, timed
from tests.composed_analyses import cod, cod_field, knorr_held, ohio
from tests.shared import reference, shared_data

AREAS, TIMES, REPLICATES = 1000, 20, (1, 3, 9)
TRUTH = {"Intercept": 0.0, "county_sd": 0.3, "year_sd": 0.1, "interaction_sd": 0.1}


def simulated_type4(areas):
    """Counts of about 20, in areas that neighbour as the Voronoi cells of random points do."""
    triangles = Delaunay(np.random.default_rng(1).random((areas, 2))).simplices
    edges = np.vstack([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    graph = ps.Graph.from_edges(pd.DataFrame(np.unique(np.sort(edges), axis=0)))
    cells = pd.MultiIndex.from_product([range(areas), range(TIMES)], names=["county", "year"])
    data = cells.to_frame(index=False).assign(deaths=20, expected=20.0)
    terms = knorr_held(4, graph)
    model = ps.STAR("deaths ~ 1", data, family="poisson", exposure="expected", terms=terms)
    return model.replace(data=model.simulate(TRUTH, seed=1))


def replicates(count):
    """A field for each of the first `count` of the survey's years."""
    data = shared_data("pcod")
    data = data[data.year.rank(method="dense") <= count]
    yearly = ps.Interaction(cod_field(), ps.IID("year")) if count > 1 else cod_field()
    return cod([yearly], data=data)


def measure(kind, size):
    """The best of three warm fits. The large case is fitted once, after a small one."""
    make = {"ohio": ohio, "type4": simulated_type4, "replicates": replicates}[kind]
    warnings.simplefilter("ignore", ps.FitWarning)
    runs = []
    for own in (30, size) if kind == "type4" else [size] * 4:
        model, started = make(own), time.perf_counter()
        cpu = timed(lambda model=model: model.fit("laplace", seed=1), cpu_seconds)[1]
        runs.append((time.perf_counter() - started, cpu))
    elapsed, cpu = np.min(runs[1:], axis=0)
    return {"elapsed": elapsed, "cpu": cpu, "rows": len(model.data)}


def report():
    def row(title, found, against):
        return title, found["rows"], found["elapsed"], found["cpu"], found["peak_mb"], against

    def rows():
        found = in_new_process("products", "measure", "ohio", 4)
        recorded = reference("ohio_type4")["seconds"]["engine_wall"]
        ratio = f"{figure(found['elapsed'] / recorded)} of R-INLA's recorded {figure(recorded)} s"
        yield row("Type IV, Ohio: 88 areas x 21 years", found, ratio)
        found = in_new_process("products", "measure", "type4", AREAS)
        yield row(f"Type IV, simulated: {AREAS:,} areas x {TIMES} times", found, "")
        each = [in_new_process("products", "measure", "replicates", k) for k in REPLICATES]
        for count, found in zip(REPLICATES, each, strict=True):
            ratio = f"{figure(found['cpu'] / each[0]['cpu'])} times the CPU of one"
            yield row(f"Cod, yearly fields: {count}", found, ratio if count > 1 else "")

    return table(["Model", "Rows", "Elapsed (s)", "CPU (s)", "Peak MB", "Comparison"], rows())

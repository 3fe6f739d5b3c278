"""The time to import pyspatial, and to a first Laplace fit with and without compiled kernels."""

import tempfile
import time
from statistics import median

from scripts.benchmarks.common import in_new_process, table, timed

MODELS = ["UK gas", "DLM", "SpaceTimeDLM", "STAR", "CopulaRegression", "GLG", "SkewSGLMM"]


def only_import():
    return {"seconds": timed(lambda: __import__("pyspatial"))[1]}


def first_fit(name, started):
    import pyspatial as ps

    if name == "UK gas":
        terms = [ps.Trend(order=2), ps.Seasonal(4)]
        model = ps.DLM("log10(gas) ~ 1", ps.datasets.load("uk_gas"), time="date", terms=terms)
    else:
        from tests.assessment.cases import simulated

        model = simulated(name)
    model.fit("laplace", seed=1).summary()
    first = time.time() - started
    return {"first": first, "again": timed(lambda: model.replace().fit("laplace", seed=1))[1]}


def row(name):
    with tempfile.TemporaryDirectory() as empty:
        first, *later = (
            in_new_process("startup", "first_fit", name, time.time(), NUMBA_CACHE_DIR=empty)
            for _ in range(4)
        )
    label = name if " " in name else f"A small `{name}`"
    return label, first["first"], *(median(x[key] for x in later) for key in ("first", "again"))


def report():
    header = ["Laplace fit", "First process, compiling (s)", "Later processes (s)", "Again (s)"]
    seconds = in_new_process("startup", "only_import")["seconds"]
    return f"{table(header, map(row, MODELS))}\n\n`import pyspatial` takes {seconds:.1g} s."

"""The time to import pyspatial, and to a first Laplace fit with and without compiled kernels."""

import tempfile

from scripts.benchmarks.common import in_new_process, table, timed


def only_import():
    return {"seconds": timed(lambda: __import__("pyspatial"))[1]}


def first_fit():
    import pyspatial as ps

    terms = [ps.Trend(order=2), ps.Seasonal(4)]
    model = ps.DLM("log10(gas) ~ 1", ps.datasets.load("uk_gas"), time="date", terms=terms)
    model.fit("laplace", seed=1).summary()
    return {
        "seconds": min(timed(lambda: model.replace().fit("laplace", seed=1))[1] for _ in range(3))
    }


def report():
    with tempfile.TemporaryDirectory() as empty:
        first, later = (
            in_new_process("startup", "first_fit", NUMBA_CACHE_DIR=empty) for _ in range(2)
        )
    rows = [
        ("`import pyspatial`", in_new_process("startup", "only_import")["seconds"]),
        (
            "First process after installing, compilation included",
            first["wall"] - 3 * first["seconds"],
        ),
        ("Every later process", later["wall"] - 3 * later["seconds"]),
        ("A further fit in that process", later["seconds"]),
    ]
    return table(["Laplace fit of UK gas, from the start of Python", "Seconds"], rows)

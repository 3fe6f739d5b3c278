"""The time of the cod index against sdmTMB's recorded time, and of salamanders against glmmTMB."""

import subprocess
import time
import warnings

import pyspatial as ps
from scripts.benchmarks.common import ROOT, cpu_seconds, figure, in_new_process, table, timed
from tests.response_analyses import CELL_AREA, cod_grid, cod_tweedie, salamanders
from tests.shared import SHARED, reference

COD_RUNS, SALAMANDER_RUNS = 3, 7


def best(work, runs):
    """Of the warm runs that follow a first one."""
    times = []
    for _ in range(1 + runs):
        started = time.perf_counter()
        cpu = timed(work, cpu_seconds)[1]
        times.append((time.perf_counter() - started, cpu))
    return dict(zip(["elapsed", "cpu"], map(min, zip(*times[1:], strict=True)), strict=True))


def measure(name):
    """Each run binds the model anew."""
    warnings.simplefilter("ignore", ps.FitWarning)
    model, grid = cod_tweedie() if name == "cod" else salamanders(), cod_grid()

    def fit():
        return model.replace().fit("laplace", seed=1)

    if name == "cod":
        return best(lambda: fit().total(grid, CELL_AREA, "year"), COD_RUNS)
    return best(fit, SALAMANDER_RUNS)


def rows():
    def row(title, name, peer, theirs, target):
        ours = in_new_process("responses", "measure", name)
        ratio = figure(ours["elapsed"] / theirs)
        return title, ours["elapsed"], ours["cpu"], ours["peak_mb"], peer, theirs, ratio, target

    recorded = sum(reference("pcod_tweedie_index")["seconds"].values())
    yield row("Cod: Tweedie fit and index", "cod", "sdmTMB, recorded", recorded, "0.33")
    script = ROOT / "scripts/benchmarks/peers/salamanders.R"
    theirs = subprocess.check_output(["Rscript", script, SHARED / "data", str(SALAMANDER_RUNS)])
    title = "Salamanders: zero-inflated Poisson"
    yield row(title, "salamanders", "glmmTMB, same run", float(theirs), "1")


def report():
    header = ["Model", "Elapsed (s)", "CPU (s)", "Peak MB", "Peer", "Its elapsed (s)"]
    return table([*header, "Ours over its", "Target"], rows())

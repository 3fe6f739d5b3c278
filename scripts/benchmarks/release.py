"""This checkout beside the first release, in one run: warm Laplace fits of the R-INLA reference
cases, the way from a new process to a summary, and maximum likelihood for a DLM.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from io import BytesIO
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from scripts.benchmarks.common import ROOT, cpu_seconds, table
from tests.reference_models import INLA

RELEASE = "c27e3c4"
# Run by each tree's own code. It times one fit for each line of its input.
TIMER = f"""
import sys, time, warnings
import tests.shared
tests.shared.SHARED = tests.shared.Path({str(ROOT.parent / "shared")!r})
from statsmodels.tsa.statespace.structural import UnobservedComponents
from tests import reference_models
warnings.simplefilter("ignore")
PEER = dict(nile=dict(level="llevel"), uk_gas=dict(level="lltrend", seasonal=4))
for line in sys.stdin:
    name, method = line.split()
    model = getattr(reference_models, name)() if name in PEER else reference_models.inla_model(name)
    y = model.data.eval("flow" if name == "nile" else "log10(gas)").array if name in PEER else None
    started, used = time.perf_counter(), time.process_time()
    if method == "statsmodels":
        UnobservedComponents(y.to_numpy(), use_exact_diffuse=True, **PEER[name]).fit(disp=False).bse
    else:
        model.replace().fit(method, seed=1, progress=False).criteria()
    print(time.perf_counter() - started, time.process_time() - used, flush=True)
"""
# Each is a whole program, once it has imported pyspatial and until its model is fitted.
PROGRAMS = {
    "Nile, `DLM`": 'ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year", terms=[ps.Trend()])',
    "North Carolina, `STAR`": (
        'ps.STAR("deaths_74 ~ 1", ps.datasets.load("nc_sids"), family="poisson", '
        'exposure="births_74", terms=[ps.BYM2("county", '
        'ps.Graph.from_edges(ps.datasets.load("nc_sids_edges")))])'
    ),
}


class Tree:
    """A copy of the code, with a process that waits to time its fits."""

    def __init__(self, folder, bytecode):
        # As after an install, every module has its bytecode.
        self.environment = os.environ | {"PYTHONPATH": str(folder), "PYTHONPYCACHEPREFIX": bytecode}
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)
        self.folder = folder
        self.timer = self._start(TIMER, stdin=subprocess.PIPE)

    def _start(self, code, **options):
        options |= {"stdout": subprocess.PIPE, "text": True, "env": self.environment}
        return subprocess.Popen([sys.executable, "-c", code], cwd=self.folder, **options)

    def fit(self, name, method):
        """Elapsed and CPU seconds."""
        print(name, method, file=self.timer.stdin, flush=True)
        return [float(x) for x in self.timer.stdout.readline().split()]

    def start_up(self, model):
        """The same, from the start of Python to the summary."""
        code = f"import os, pyspatial as ps; {model}.fit('laplace', seed=1).summary(); os._exit(0)"
        started, used = time.perf_counter(), cpu_seconds()
        with self._start(code) as process:
            if process.wait():
                raise RuntimeError(f"This failed: {code}")
        return [time.perf_counter() - started, cpu_seconds() - used]


def best_of_turns(*tasks):
    """The least elapsed and CPU seconds of each. A first turn compiles, and is not counted."""
    first = np.array([task() for task in tasks])
    turns = 7 if first.max() < 2 else 3
    return np.min([[task() for task in tasks] for _ in range(turns)], axis=0)


def compared(what, cases):
    """`cases` has, by label, a task for the release and one for this checkout."""
    gains = []

    def rows():
        for label, tasks in cases.items():
            before, now = best_of_turns(*tasks)
            gains.append(before / now)
            yield label, before[0], now[0], *(f"{gain:.2f}" for gain in gains[-1])

    header = [what, "First release (s)", "Now (s)", "Times quicker", "The same in CPU time"]
    text, (elapsed, cpu) = table(header, rows()), map(geometric_mean, np.transpose(gains))
    return f"{text}\n\nThe geometric means are {elapsed:.2f} and {cpu:.2f}."


def maximum_likelihood(released, current):
    def row(name):
        tasks = (released, "ml"), (current, "ml"), (current, "statsmodels")
        before, now, peer = best_of_turns(*(partial(x.fit, name, y) for x, y in tasks))[:, 0]
        return f"`{name}`", before, now, peer, f"{now / peer:.2f}"

    header = ['`fit("ml")`', "First release (s)", "Now (s)", "statsmodels (s)", "Ours over its"]
    return table(header, map(row, ("nile", "uk_gas")))


def report():
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with ExitStack() as stack:
        folder, bytecode = (stack.enter_context(tempfile.TemporaryDirectory()) for _ in range(2))
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        trees = Tree(Path(folder), bytecode), Tree(ROOT, bytecode)
        for tree in trees:
            stack.enter_context(tree.timer)
        warm = {f"`{name}`": [partial(x.fit, name, "laplace") for x in trees] for name in INLA}
        cold = {name: [partial(x.start_up, y) for x in trees] for name, y in PROGRAMS.items()}
        tables = compared("Warm fit", warm), compared("New process", cold)
        return "\n\n".join([*tables, maximum_likelihood(*trees)])

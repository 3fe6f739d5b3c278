"""Warm Laplace fits of the R-INLA reference cases: this checkout beside the first release."""

import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path
from statistics import geometric_mean

from scripts.benchmarks.common import ROOT, table
from tests.reference_models import INLA

RELEASE = "c27e3c4"
# Run by each tree's own code. It times one fit for each case named on its input.
TIMER = f"""
import sys, time, warnings
import tests.shared
tests.shared.SHARED = tests.shared.Path({str(ROOT.parent / "shared")!r})
from tests.reference_models import inla_model
warnings.simplefilter("ignore")
for line in sys.stdin:
    model, started = inla_model(line.strip()), time.perf_counter()
    model.replace().fit("laplace", seed=1, progress=False).criteria()
    print(time.perf_counter() - started, flush=True)
"""


def timer(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", TIMER], cwd=folder, **pipes)


def seconds(process, name):
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def report():
    ratios = []

    def rows(timers):
        for name in INLA:
            first = [seconds(each, name) for each in timers]
            turns = [[seconds(x, name) for x in timers] for _ in range(7 if max(first) < 2 else 2)]
            before, now = map(min, zip(*turns, strict=True))
            ratios.append(now / before)
            yield f"`{name}`", before, now, f"{ratios[-1]:.2f}"

    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        with timer(Path(folder)) as released, timer(ROOT) as current:
            header = ["Case", "First release (s)", "Now, audit included (s)", "Ratio"]
            text = table(header, rows([released, current]))
    return f"{text}\n\nThe geometric mean of the ratios is {geometric_mean(ratios):.2f}."

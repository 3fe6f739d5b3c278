"""HMC by CmdStan beside the embedded back end, for a small model of each class."""

import os
import warnings

import pyspatial as ps
from pyspatial.inference.stan.cmdstan import CmdStan
from scripts.benchmarks.common import table
from tests.assessment.cases import CLASSES, simulated


def cpu_seconds(model, backend):
    """The first, short fit builds the program and compiles the kernels."""
    with warnings.catch_warnings(action="ignore", category=ps.FitWarning):
        model.fit("hmc", seed=1, backend=backend, chains=1, warmup=20, draws=10)
        before = sum(os.times()[:4])
        model.fit("hmc", seed=1, backend=backend)
    return sum(os.times()[:4]) - before


def row(name):
    embedded, compiled = (cpu_seconds(simulated(name), x) for x in ("embedded", "cmdstan"))
    return f"A small `{name}`", embedded, compiled, embedded / compiled


def report():
    header = ["Model", "Embedded", f"CmdStan {CmdStan().version}", "Embedded over CmdStan"]
    return table(header, map(row, CLASSES))

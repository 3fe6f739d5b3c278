"""Peers that fit by maximum likelihood or REML, timed beside our fits in one run."""

import os
import subprocess
import time
import warnings

from statsmodels.tsa.statespace.structural import UnobservedComponents
from threadpoolctl import threadpool_limits

from scripts.benchmarks.common import ROOT, table, timed
from tests.reference_models import inla_model, nile, uk_gas
from tests.shared import SHARED


def best(work):
    return min(timed(work, time.process_time)[1] for _ in range(3))


def rows():
    for make, options in (
        (nile, {"level": "llevel"}),
        (uk_gas, {"level": "lltrend", "seasonal": 4}),
    ):
        model = make()
        peer = UnobservedComponents(model._bound.response.values, use_exact_diffuse=True, **options)
        with warnings.catch_warnings(action="ignore"):
            theirs = best(lambda peer=peer: peer.fit(disp=False).bse)
            gain = model.fit("ml").criteria()["loglik"] - peer.fit(disp=False).llf
        ours = best(lambda model=model: model.replace().fit("ml"))
        yield (
            f"`{make.__name__}`",
            "ml",
            ours,
            "statsmodels",
            theirs,
            theirs / ours,
            f"our log-likelihood is {gain:+.3f}",
        )
    command = ["Rscript", ROOT / "scripts/benchmarks/peers/additive.R", SHARED / "data"]
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    for line in subprocess.check_output(command, env=one_thread, text=True).splitlines():
        name, package, seconds, *fitted = line.split()
        model = inla_model(name)
        ours = best(lambda model=model: model.replace().fit("laplace", seed=1))
        found = model.fit("laplace", seed=1).predict(kind="linear")
        gap = (((found["mean"] - list(map(float, fitted))) / found["sd"]) ** 2).mean() ** 0.5
        yield (
            f"`{name}`",
            "laplace",
            ours,
            package,
            float(seconds),
            float(seconds) / ours,
            f"linear predictors differ by {gap:.2f} sd",
        )


def report():
    header = ["Case", "Our method", "Our CPU s", "Peer", "Its CPU s", "Its over ours", "Agreement"]
    with threadpool_limits(1):  # waiting BLAS threads would count as CPU time
        return table(header, rows())

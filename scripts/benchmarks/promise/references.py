"""Exact references, kept in a folder under a key of the pair's data and priors."""

import json
import os
import time
from pathlib import Path

import pandas as pd

from scripts.benchmarks.common import ROOT
from scripts.benchmarks.promise import exact, grid
from scripts.benchmarks.promise.sources import digest

FOLDER = ROOT / "results" / "promise"
# A reference counts if no mean or sd has a larger Monte Carlo error, in posterior sds, and if it
# has enough effective draws for those errors to be believed.
LARGEST_ERROR, LEAST_ESS = 0.04, 500
# Nor does it count if an sd changes by more than this without the points at a parameter's very
# edge: that sd may be infinite, and its value says only where the computation stopped.
LARGEST_EDGE_CHANGE = 0.05
REVISION = 2  # of `exact`; a change that alters references raises it


def key_of(pair, model):
    priors = sorted(f"{name} {prior}" for name, prior in model.priors.items())
    return f"{digest(REVISION, pair.data.to_csv(float_format='%.10g'), *priors):016x}"


def write_json(path, content):
    """Whole or not at all, so that a run can be stopped at any time."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_text(json.dumps(content), encoding="utf-8")
    partial.replace(path)


def hangs_on_edge(reference):
    return reference.attrs["edge_change"] > LARGEST_EDGE_CHANGE


def is_accurate(reference):
    if hangs_on_edge(reference):
        return False
    return reference.attrs["error"] <= LARGEST_ERROR and reference.attrs["ess"] >= LEAST_ESS


def reference_of(pair, model, folder, compute=True):
    path = Path(folder) / "references" / f"{pair.name}-{key_of(pair, model)}.json"
    if not path.exists():
        if not compute:
            return None
        started = time.process_time()
        table = exact.posterior(pair, dict(model.priors), seed=digest(pair.name))
        attrs = table.attrs | {"seconds": time.process_time() - started}
        write_json(path, {"attrs": attrs, "table": table.to_dict("list")})
    stored = json.loads(path.read_text(encoding="utf-8"))
    table = pd.DataFrame(stored["table"])
    table.attrs = stored["attrs"]
    return table


def repeat(name, folder=FOLDER):
    """How far a second run with other random numbers lies from the reference, at the worst
    quantity: the means in sds, and the sds as a share. None unless both runs are accurate.
    """
    model, first = load(name, folder)
    second = exact.posterior(grid.pair_of(name), dict(model.priors), seed=digest(name, "again"))
    if not (is_accurate(first) and is_accurate(second)):
        return None
    means = (second["mean"] - first["mean"]) / first.sd
    return means.abs().max(), (second.sd / first.sd - 1).abs().max()


def load(name, folder=FOLDER):
    """A pair's model, and its reference: a table of each quantity's `mean` and `sd`, with their
    Monte Carlo errors in sds. The reference is computed if the folder does not hold it.
    """
    pair = grid.pair_of(name)
    if pair is None:
        raise ValueError(f"The table of {name} does not suit its design and family.")
    model = pair.model()
    return model, reference_of(pair, model, folder)

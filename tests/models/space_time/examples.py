"""The Eire and North Carolina examples, simulated on the real graphs."""

import numpy as np
import pandas as pd

import pyspatial as ps
from tests.shared import shared_data

TRUTH = {
    "eire": {
        "sigma": 0.5,
        "sigma_phi": 0.7,
        "level_sd": 0.3,
        "level_phi": 0.8,
        "dynamic_x_sd": 0.15,
        "dynamic_x_phi": 0.9,
    },
    "nc_sids": {
        "sigma": 0.5,
        "sigma_phi": 0.7,
        "level_sd": 0.4,
        "level_phi": 0.8,
        "slope_sd": 0.15,
        "slope_phi": 0.9,
    },
}
FIRST = {
    "eire": {"level_initial": 5.0, "dynamic_x_initial": 1.0},
    "nc_sids": {"level_initial": 5.0, "slope_initial": 0.0},
}


def example(name, seed=1, missing=0.0):
    """The model of simulated data, and the true states."""
    rng, graph = np.random.default_rng([seed, 1]), ps.Graph.from_edges(shared_data(f"{name}_edges"))
    times, terms = (100, [ps.Trend(), ps.Dynamic("x")]) if name == "eire" else (30, [ps.Trend(2)])
    cells = pd.MultiIndex.from_product([range(1, times + 1), graph.areas], names=["t", "county"])
    frame = cells.to_frame(index=False).assign(x=rng.normal(size=len(cells)), y=np.nan)
    design = ps.SpaceTimeDLM("y ~ 1", frame, time="t", area="county", graph=graph, terms=terms)
    data, states = design.simulate(TRUTH[name] | FIRST[name], seed, latent=True)
    data.loc[rng.random(len(data)) < missing, "y"] = np.nan
    return design.replace(data=data), states


def poor_starts(name):
    """Sds wrong by factors of hundreds, in both directions, and phis at their bounds."""
    patterns = [(100, 0.01) * 3, (0.002, 0.999) * 3, (0.002, 0.01, 100, 0.999, 0.001, 0.5)]
    return [dict(zip(TRUTH[name], values, strict=True)) for values in patterns]

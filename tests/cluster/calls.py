"""Calls that take `client=`. Each returns tables, which must not depend on where it ran."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import pyspatial as ps
from pyspatial.priors import PC, Fixed
from tests.models.latent.responses import joint, pattern, star

QUICK = {"seed": 1, "draws": 200}
ROWS_IN_A_PIECE = 7
NILE, SITES = ps.datasets.load("nile"), ps.datasets.load("tehran_co")
COORDS = "easting", "northing"
BETWEEN = SITES[list(COORDS)].rolling(2).mean().dropna().assign(half=lambda x: x.index % 2)


def _panel():
    graph = ps.Graph.from_edges({"a": ["b"], "b": ["a", "c"], "c": ["b"]})
    rows = pd.DataFrame({"year": np.repeat(range(10), 3), "area": list("abc") * 10})
    rows["y"] = np.random.default_rng(1).normal(size=len(rows))
    return ps.SpaceTimeDLM("y ~ 1", rows, time="year", area="area", graph=graph, terms=[ps.Trend()])


MODELS = {
    "dlm": lambda: ps.DLM("flow ~ 1", NILE, time="year"),
    "field": lambda: ps.STAR("co ~ 1", SITES, terms=[ps.SPDE(*COORDS)]),
    "hurdle": lambda: star("hurdle_gamma"),
    "joint": joint,
    "pattern": pattern,
    "panel": _panel,
    "copula": lambda: ps.CopulaRegression("co ~ 1", SITES, correlation=ps.Spatial(*COORDS)),
    "glg": lambda: ps.GLG("co ~ 1", SITES, coords=COORDS, priors={"smoothness": Fixed(0.5)}),
    "skew": lambda: ps.SkewSGLMM("co ~ 1", SITES, coords=COORDS, skew=False),
}


@cache
def fitted(name):
    with warnings.catch_warnings(action="ignore"):
        return MODELS[name]().fit("laplace", **QUICK)


def _refits(client):
    alternatives = {"calm": {"level_sd": PC(20, 0.01)}, "wild": {"level_sd": PC(500, 0.01)}}
    found = fitted("dlm").sensitivity(alternatives, client=client)
    return [found.table, found.summaries, found.fits["calm"].forecast(2)]


def _folds(name, **options):
    return lambda client: [ps.cross_validate(MODELS[name](), 2, client=client, **options).table]


def _predictions(name, new=None, **options):
    return lambda client: [fitted(name).predict(new, client=client, **options)]


def _totals(name, new=None, **options):
    return lambda client: [fitted(name).total(new, client=client, **options)]


CALLS = {
    "folds": _folds("dlm", scheme="future", **QUICK),
    "refits": _refits,
    "forecast": lambda client: [fitted("dlm").forecast(20, exceeds=900, client=client)],
    "part": _predictions("hurdle", kind="mean", part="zeros"),
    "total of a part": _totals("hurdle", by="group", part="amount"),
    "folds by hmc": _folds("dlm", method="hmc", chains=2, backend="embedded", **QUICK),
    "folds of a joint model": _folds("joint", **QUICK),
    "folds of a copula": _folds("copula", method="ml", seed=1),
    "part of a part": _predictions("joint", part="count:zeros"),
    "joint": _predictions("joint"),
    "panel": lambda client: [fitted("panel").forecast(6, client=client)],
    "total of a pattern": _totals("pattern"),
    **{x: _predictions(x, BETWEEN) for x in ("field", "copula", "glg", "skew")},
    **{f"total of {x}": _totals(x, BETWEEN, by="half", kind="response") for x in ("field", "glg")},
}
QUICK_CALLS = list(CALLS)[:5]


def assert_same_with(client, name, monkeypatch):
    """The tables are cut into several pieces, as long ones are. The warnings must agree too."""
    rows = 100 if "pattern" in name else ROWS_IN_A_PIECE
    monkeypatch.setattr("pyspatial.core.batches._VALUES_AT_ONCE", rows * QUICK["draws"])
    tables, messages = [], []
    for where in (None, client):
        with warnings.catch_warnings(record=True, action="always") as caught:
            tables.append(CALLS[name](where))
        own = (ps.FitWarning, ps.InputWarning)
        messages.append({str(x.message) for x in caught if x.category in own})
    for here, there in zip(*tables, strict=True):
        pd.testing.assert_frame_equal(here, there, check_exact=True)
    assert messages[0] == messages[1]

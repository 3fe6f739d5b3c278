"""The published analyses, as models, beside the most precise figures recorded for each."""

from dataclasses import dataclass

import numpy as np

import pyspatial as ps
from tests.shared import reference, shared_data


def _epilepsy(structure):
    data = shared_data("epilepsy").query("id != 49")
    return ps.CopulaRegression(
        "counts ~ visit * trt",
        data,
        family="negative_binomial",
        exposure="time",
        correlation=ps.Clustered("id", structure, time="period"),
    )


def _malaria(more):
    data = shared_data("malaria").assign(x=lambda d: d.x / 1000, y=lambda d: d.y / 1000)
    return ps.CopulaRegression(
        f"cases ~ netuse + I(green / 100) + phc{more}",
        data,
        family="binomial",
        trials="size",
        correlation=ps.Spatial("x", "y"),
    )


def _series(n):
    data = shared_data(f"poisson_ar1_n{n}")
    return ps.CopulaRegression("y ~ x", data, family="poisson", correlation=ps.ARMA(1, 0, time="t"))


CASES = {
    "epilepsy_independence": lambda: _epilepsy("independent"),
    "epilepsy_ar1": lambda: _epilepsy("ar1"),
    "epilepsy_ma1": lambda: _epilepsy("ma1"),
    "epilepsy_exchangeable": lambda: _epilepsy("exchangeable"),
    "epilepsy_unstructured": lambda: _epilepsy("unstructured"),
    "hur_beta_arma13": lambda: ps.CopulaRegression(
        "hur ~ trend",
        shared_data("hur"),
        family="beta",
        dispersion="~ trend",
        correlation=ps.ARMA(1, 3),
    ),
    "polio_negbin_arma21": lambda: ps.CopulaRegression(
        "y ~ trend + cos12 + sin12 + cos6 + sin6",
        shared_data("polio"),
        family="negative_binomial",
        correlation=ps.ARMA(2, 1),
    ),
    "scotland_negbin_matern": lambda: ps.CopulaRegression(
        "observed ~ aff + I(latitude / 100)",
        shared_data("scotland"),
        family="negative_binomial",
        exposure="expected",
        correlation=ps.Spatial("longitude", "latitude", lonlat=True),
    ),
    "malaria_binomial_matern": lambda: _malaria(""),
    "malaria_binomial_matern_area": lambda: _malaria(" + C(area)"),
    "rats_weibull_exchangeable": lambda: ps.CopulaRegression(
        "time ~ rx",
        shared_data("rats"),
        family="weibull",
        event="status",
        correlation=ps.Clustered("litter", "exchangeable"),
    ),
    "poisson_ar1_n200": lambda: _series(200),
    "poisson_ar1_n500": lambda: _series(500),
    "poisson_ar1_n1000": lambda: _series(1000),
}
POSTERIOR_CASES = (
    "rats_weibull_exchangeable",
    "scotland_negbin_matern",
    "epilepsy_ar1",
    "polio_negbin_arma21",
    "hur_beta_arma13",
)


@dataclass
class Target:
    """Parameters are in the order of `summary()`. `sandwich` is None where none was recorded."""

    estimate: np.ndarray
    se: np.ndarray
    sandwich: np.ndarray | None
    loglik: float
    seconds: float
    mc_error: float


def target(name):
    record = reference(name)
    peer = record.get("gcmr_cross_check", record)
    simulated = peer["monte_carlo"] or {}
    best = record.get("unclamped", record)
    rows = list(best["estimates"].values())
    estimate = [row["estimate"] for row in rows]
    if "polished" in record:
        estimate = list(record["polished"]["estimates"].values())
    loglik, check = best["loglik"], record.get("independent_check", {})
    if "deterministic" in check.get("method", ""):
        loglik = check["loglik_at_estimates"]
    elif "high_precision" in simulated and "unclamped" not in record:
        loglik = simulated["high_precision"]["loglik"]
    return Target(
        np.array(estimate),
        np.array([row["se"] for row in rows]),
        np.array([row["sandwich_se"] for row in rows]) if "sandwich_se" in rows[0] else None,
        loglik,
        peer["seconds"]["cpu"],
        simulated.get("loglik_sd_10_seeds_nrep_1000", 0.0),
    )

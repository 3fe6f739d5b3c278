"""Models of any number of sites. Limits were chosen on the tuning half, which is all simulated."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import pyspatial as ps
from scripts.benchmarks.promise.sources import digest
from tests.shared import SHARED

NEW_SITES = 12
SMOOTH = {"kernel": "matern", "smoothness": 1.5}


@dataclass(frozen=True)
class Simulated:
    """`places` are "even", "clustered", "repeated" or "globe"."""

    half: str
    family: str
    truth: dict
    kernel: dict = field(default_factory=dict)
    places: str = "even"
    covariates: int = 1

    def make(self, rows, rng):
        """The model, and some new rows."""
        size = rows + NEW_SITES
        xy = rng.random((size, 2))
        if self.places == "clustered":
            xy = xy[rng.integers(15, size=size)] + 0.02 * rng.standard_normal((size, 2))
        elif self.places == "repeated":
            xy = xy[rng.integers(size // 2, size=size)]
        elif self.places == "globe":
            xy = np.column_stack([360 * xy[:, 0] - 180, np.degrees(np.arcsin(2 * xy[:, 1] - 1))])
        columns = {f"x{j}": rng.standard_normal(size) for j in range(self.covariates)}
        data = pd.DataFrame(columns | {"east": xy[:, 0], "north": xy[:, 1], "y": np.nan})
        options = {"nugget": "nugget" in self.truth, "lonlat": self.places == "globe"}
        model = ps.CopulaRegression(
            f"y ~ {' + '.join(columns)}",
            data[:rows],
            family=self.family,
            correlation=ps.Spatial("east", "north", **options | self.kernel),
        )
        truth = {"Intercept": 1.0} | dict.fromkeys(columns, 0.3 / self.covariates) | self.truth
        return model.replace(data=model.simulate(truth, int(rng.integers(2**31)))), data[rows:]


@dataclass(frozen=True)
class Real:
    """A random sample of a table's rows."""

    file: str
    formula: str
    family: str
    correlation: ps.Spatial
    options: dict = field(default_factory=dict)
    query: str = ""
    half = "reported"

    def make(self, rows, rng):
        data = pd.read_csv(SHARED / "data" / self.file)
        data = data.query(self.query) if self.query else data
        if not self.correlation.nugget:
            data = data.drop_duplicates([self.correlation.x, self.correlation.y])
        data = data.iloc[rng.permutation(len(data))[: rows + NEW_SITES]]
        options = {"family": self.family, "correlation": self.correlation} | self.options
        return ps.CopulaRegression(self.formula, data[NEW_SITES:], **options), data[:NEW_SITES]


def _tuning(*arguments, **options):
    return Simulated("tuning", *arguments, **options)


def _reported(*arguments, **options):
    return Simulated("reported", *arguments, **options)


def _noisy(x, y, **options):
    return ps.Spatial(x, y, nugget=True, **options)


_DEPTH = "depth_scaled + depth_scaled2"
CASES = {
    "poisson": _tuning("poisson", {"range": 0.1}),
    "poisson_long": _tuning("poisson", {"range": 0.6, "nugget": 0.1}),
    "poisson_smooth": _tuning("poisson", {"range": 0.08}, SMOOTH),
    "binary": _tuning("binomial", {"Intercept": 0.0, "range": 0.3}),
    "binary_smooth": _tuning("binomial", {"Intercept": 0.3, "range": 0.1}, SMOOTH),
    "spread_repeated": _tuning(
        "negative_binomial", {"dispersion": 0.5, "range": 0.15, "nugget": 0.3}, places="repeated"
    ),
    "normal_long": _tuning("gaussian", {"sigma": 1, "range": 0.8}),
    "normal_noisy": _tuning("gaussian", {"sigma": 1, "range": 0.3, "nugget": 0.7}),
    "normal_no_noise": _tuning("gaussian", {"sigma": 1, "range": 0.1, "nugget": 0.0}),
    "normal_bell": _tuning(
        "gaussian", {"sigma": 1, "range": 0.2, "nugget": 0.1}, {"kernel": "gaussian"}
    ),
    "gamma_clustered": _tuning(
        "gamma", {"shape": 3, "range": 0.1, "nugget": 0.1}, SMOOTH, "clustered"
    ),
    "gamma_wide": _tuning("gamma", {"shape": 3, "range": 0.15}, covariates=12),
    "poisson_rare": _reported("poisson", {"Intercept": -1.5, "range": 0.15}),
    "poisson_globe": _reported("poisson", {"range": 3000, "nugget": 0.2}, places="globe"),
    "binary_clustered": _reported("binomial", {"Intercept": 0.0, "range": 0.1}, places="clustered"),
    "poisson_wide": _reported("poisson", {"range": 0.1}, covariates=8),
    "beta_rough": _reported(
        "beta", {"precision": 10, "range": 0.2}, {"kernel": "power_exponential", "power": 0.6}
    ),
    "lognormal_smoother": _reported(
        "lognormal", {"sigma": 0.5, "range": 0.05}, {"kernel": "matern", "smoothness": 2.5}
    ),
    "weibull_faint": _reported("weibull", {"shape": 2, "range": 0.01, "nugget": 0.3}),
    "cod_presence": Real("pcod.csv", f"present ~ {_DEPTH}", "binomial", _noisy("X", "Y")),
    "cod_density": Real("pcod.csv", f"density ~ {_DEPTH}", "hurdle_gamma", _noisy("X", "Y")),
    "cod_catches": Real(
        "pcod.csv", f"density ~ {_DEPTH}", "lognormal", _noisy("X", "Y"), query="density > 0"
    ),
    "robins": Real("robins.csv", "count ~ std_yr + log_hrs", "negative_binomial", _noisy("x", "y")),
    "leukaemia": Real(
        "leukaemia.csv",
        "time ~ age + sex + wbc + tpi",
        "weibull",
        _noisy("xcoord", "ycoord"),
        {"event": "cens"},
    ),
    "rongelap": Real(
        "rongelap.csv", "counts ~ 1", "negative_binomial", _noisy("x", "y"), {"exposure": "time"}
    ),
    "rainfall": Real(
        "parana_spacetime.csv",
        "total_mm ~ altitude_km",
        "gamma",
        ps.Spatial("longitude", "latitude", nugget=True, lonlat=True),
        query="month <= 2 and total_mm > 0",
    ),
    "satellite": Real(
        "satellite.csv.gz", "temperature ~ lon + lat", "gaussian", _noisy("lon", "lat", lonlat=True)
    ),
    "elevation": Real("gorilla_covariates.csv", "elevation ~ 1", "gamma", ps.Spatial("x", "y")),
    "elevation_smooth": Real(
        "gorilla_covariates.csv", "elevation ~ x + y", "gaussian", _noisy("x", "y", **SMOOTH)
    ),
}


def made(name, rows):
    return CASES[name].make(rows, np.random.default_rng([digest(name), rows]))

"""Designs with zeros, heavy tails, categories, censoring, two responses, or points.

Tables are taken by the rule of `grid`, unless a design names its own. Some designs then make the
data harder in a fixed way: they move a tenth of the responses far out, or hide most of them.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import Delaunay

import pyspatial as ps
from scripts.benchmarks.promise import tables
from scripts.benchmarks.promise.exact.responses import base_of
from scripts.benchmarks.promise.sources import digest, read, titles

# The family whose responses each is fitted to.
TAKES = {"student_t": "gaussian", "volatility": "gaussian", "lognormal": "gamma"}
TAKES |= {"ordinal": "poisson"}
OUTLIER_SDS, LEAST_ZEROS, ROWS = 8, 0.3, 60


@dataclass(frozen=True)
class Pair:
    """`second` is the family of the column `other`, which shares the effect of `a`. So do a
    hurdle's zeros if they are `shared`. The data of a point process are its mesh's nodes.
    """

    name: str
    family: str
    data: pd.DataFrame
    terms: list = field(default_factory=lambda: [ps.IID("a")])
    covariates: tuple = ()
    zeros: tuple = ()
    dispersion: bool = False
    shared: bool = False
    second: str | None = None
    adjacency: np.ndarray | None = None
    points: pd.DataFrame | None = None
    region: shapely.Polygon | None = None
    kind = "STAR"
    future = None

    def model(self):
        if self.points is not None:
            place = {"coords": ("east", "north"), "region": self.region, "lonlat": False}
            return ps.PointProcess("~ 1", self.points, terms=self.terms, **place)
        columns = {"exposure": "exposure", "trials": "trials", "sd": "known_sd"}
        options = {option: x for x, option in columns.items() if x in self.data}
        data = self.data
        if "event" in data:
            data, options["event"] = data.assign(y=data.y.fillna(data.low)), "event"
        elif "low" in data:
            options["between"] = ("low", "high")
        if self.zeros:
            options["zeros"] = f"~ {' + '.join(self.zeros)}"
        if self.shared:
            options["zero_terms"] = [ps.Shared("iid_a")]
        if self.dispersion:
            options["dispersion"] = "~ z"
        formula = f"y ~ {' + '.join(self.covariates) or 1}"
        model = ps.STAR(formula, data, family=self.family, terms=self.terms, **options)
        if not self.second:
            return model
        other = ps.STAR("other ~ 1", data, family=self.second, terms=[ps.Shared("first:iid_a")])
        return ps.Joint({"first": model, "second": other})


@dataclass(frozen=True)
class Design:
    """`make` gives a pair's fields from its source, name and family, or None."""

    make: Callable
    families: list
    source: str | None = None


def grouped(change=None, needs="", shape=tables.groups, size=ROWS, **fields):
    """The rows of a rule in `tables`, after a `change` that may refuse them."""

    def make(source, name, family):
        takes = TAKES.get(base_of(family), base_of(family))
        cut = shape(source, name, takes, list(needs), size)
        if cut is None or cut.data.y.isna().any():
            return None
        if abs(np.triu(cut.data[["y", *needs]].corr(), 1)).max() > 0.99:
            return None
        data = change(cut.data, np.random.default_rng(digest(name))) if change else cut.data
        return None if data is None else {"data": data.reset_index(drop=True)} | fields

    return make


def outliers(data, rng):
    moved = rng.permutation(len(data)) < len(data) / 10
    shifts = OUTLIER_SDS * data.y.std() * rng.choice([-1, 1], len(data))
    return data.assign(y=data.y + moved * shifts)


def split_pairs(data, rng):
    """Two rows in each group. Where one is moved by a few sds, either may be the outlier."""
    data = data.groupby("a").head(2)
    moved = (data.a % 4 == 0) & ~data.a.duplicated()
    return data.assign(y=data.y + moved * 2 * data.y.std()) if len(data) >= 24 else None


def single_rows(data, rng):
    return outliers(data.assign(a=range(len(data))), rng)


def many_zeros(data, rng):
    return data if (data.y == 0).mean() >= LEAST_ZEROS else None


def few_counts(data, rng):
    return data if (data.y == 0).mean() >= 0.7 else None


def categories(data, rng):
    return data.assign(y=data.y.rank(method="dense")) if data.y.nunique() <= 5 else None


def returns(data, rng):
    changes = data.assign(y=data.y.diff())[1:]
    return changes.assign(t=changes.t - 1) if changes.y.all() else None


def with_sds(data, rng):
    sds = data.y.std() * np.exp(rng.normal(-0.3, 0.6, len(data)))
    return data.assign(a=range(len(data)), sd=sds)


def hidden(data, low, high):
    data = data.assign(low=low, high=high)
    return data.assign(y=data.y.mask(~(data.y < data.low) & ~(data.y > data.high)))


def stopped_early(data, rng):
    data = hidden(data, data.y.quantile(0.3), np.nan)
    return data.assign(event=data.y.notna().astype(int)) if data.y.nunique() > 5 else None


def undetected(data, rng):
    data = hidden(data, np.nan, data.y.quantile(0.7))
    return data if data.y.nunique() > 5 else None


def in_bands(data, rng):
    """All but the highest and lowest tenths are known only to lie in one of two bands."""
    low, middle, high = data.y.quantile([0.1, 0.5, 0.9])
    upper = data.y > middle
    data = hidden(data, np.where(upper, middle, low), np.where(upper, high, middle))
    return data if low < middle < high and data.y.nunique() > 5 else None


def suppressed(data, rng):
    data = hidden(data, 0, np.ceil(data.y.quantile(0.6)))
    return data if data.y.nunique() > 3 else None


def second(column, family):
    def change(data, rng):
        varies = family == "binomial" or data.groupby("a")[column].nunique().max() > 1
        return data.rename(columns={column: "other"}) if varies else None

    return grouped(change, column, second=family)


def named(rows, **fields):
    """`rows` gives the fixed names to the columns of the design's own table."""

    def make(source, name, family):
        data = rows(read(source))
        data = data.assign(a=pd.factorize(data.a)[0]).sort_values("a", kind="stable")
        return {"data": data.astype(float).astype({"a": int}).reset_index(drop=True)} | fields

    return make


def salamanders(d):
    return pd.DataFrame({"y": d["count"], "a": d.site, "f": d.mined == "yes"})[::9]


def wine(d, step=1):
    return pd.DataFrame({"y": d.rating, "a": d.judge, "f": d.temp == "warm"})[::step]


def rats(d):
    data = pd.DataFrame({"y": d.time.where(d.status == 1), "a": d.litter, "f": d.rx})
    return data.assign(low=d.time, high=np.nan, event=d.status)[:90]


def trawls(d):
    """One year's first hauls, in threes from south to north."""
    d = d[d.year == d.year.min()][:ROWS].sort_values("Y")
    return pd.DataFrame({"y": d.density, "a": np.arange(len(d)) // 3, "x": d.depth_scaled})


def herds(d):
    return pd.DataFrame({"y": d.incidence, "trials": d["size"], "a": d.herd})


def villages(d):
    return pd.DataFrame({"y": d.cases, "trials": d["size"], "a": d.index // 2, "x": d.netuse})


def counties(source, name, family):
    cut = tables.areas(source, name, family, [], 40)
    limit = max(9, np.ceil(cut.data.y.median()))
    terms = [ps.BYM2("area", ps.Graph.from_adjacency(cut.adjacency))]
    return {"data": hidden(cut.data, 0, limit), "terms": terms, "adjacency": cut.adjacency}


def on_nodes(nodes):
    return [ps.SPDE("east", "north", ps.Mesh(nodes, Delaunay(nodes).simplices), lonlat=False)]


def dioxin(source, name, family):
    d = read(source)[::3].reset_index(drop=True)
    data = pd.DataFrame({"east": d.x / 100, "north": d.y, "y": d.tcdd.mask(d.censored == 1)})
    data = data.assign(low=np.nan, high=d.tcdd.where(d.censored == 1))
    return {"data": data, "terms": on_nodes(tables.lattice_around(data)[0])}


def pattern(count, hole=False):
    """`count` points, evenly spread through the table, in a square of 5 by 5 cells."""

    def make(source, name, family):
        places = read(source)[["x", "y"]].to_numpy()
        places = (places - places.min(axis=0)) / np.ptp(places, axis=0) * 4.6 + 0.2
        places = places[np.unique(np.linspace(0, len(places) - 1, count).astype(int))]
        region = shapely.box(0, 0, 5, 5)
        region = region.difference(shapely.box(2, 2, 3, 3)) if hole else region
        points = pd.DataFrame(places[shapely.contains_xy(region, places)])
        nodes = np.indices((6, 6), float).reshape(2, -1).T
        points.columns = columns = ["east", "north"]
        data = pd.DataFrame(nodes, columns=columns).assign(y=0.0)
        return {"data": data, "terms": on_nodes(nodes), "points": points, "region": region}

    return make


T, X, F = ["student_t"], ("x",), ("f",)
INFLATED = ["zero_inflated_poisson", "zero_inflated_negative_binomial"]
HURDLES, AMOUNTS = (
    ["hurdle_poisson", "hurdle_negative_binomial"],
    ["hurdle_gamma", "hurdle_lognormal"],
)
in_time = partial(grouped, shape=tables.series, size=40)
DESIGNS = {
    "tails": Design(grouped(), T * 2),
    "outliers": Design(grouped(outliers, "x", covariates=X), T * 3),
    "split_pairs": Design(grouped(split_pairs), T * 4),
    "row_outliers": Design(grouped(single_rows, shape=tables.sample, size=40), T * 2),
    "walk_outliers": Design(in_time(outliers, terms=[ps.RW1("t")]), T * 2),
    "zeros": Design(grouped(many_zeros), INFLATED * 2 + HURDLES),
    "few_counts": Design(grouped(few_counts), INFLATED * 2 + HURDLES),
    "shared_zeros": Design(grouped(many_zeros, shared=True), HURDLES),
    "salamanders": Design(
        named(salamanders, covariates=F, zeros=F), INFLATED + HURDLES, "shared.salamanders"
    ),
    "trawls": Design(named(trawls, covariates=X), ["tweedie", *AMOUNTS], "shared.pcod"),
    "shared_trawls": Design(named(trawls, shared=True), AMOUNTS[:1], "shared.pcod"),
    "herds": Design(named(herds), ["beta_binomial", "zero_inflated_binomial"], "lme4.cbpp"),
    "villages": Design(named(villages, covariates=X), ["beta_binomial"], "shared.malaria"),
    "categories": Design(grouped(categories), ["ordinal"] * 4),
    "wine": Design(named(wine, covariates=F), ["ordinal"], "shared.wine"),
    "little_wine": Design(named(partial(wine, step=3), covariates=F), ["ordinal"], "shared.wine"),
    "ar1_volatility": Design(in_time(returns, terms=[ps.AR1("t")]), ["volatility"] * 2),
    "walk_volatility": Design(in_time(returns, terms=[ps.RW1("t")]), ["volatility"]),
    "dispersion": Design(
        grouped(needs="z", dispersion=True), ["gaussian", "gamma", "negative_binomial", *T]
    ),
    "known_sds": Design(grouped(with_sds, shape=tables.sample, size=12), ["gaussian"] * 2),
    "stopped_early": Design(grouped(stopped_early), ["weibull", "lognormal"] * 2),
    "undetected": Design(grouped(undetected), ["gaussian", "lognormal", "weibull"]),
    "bands": Design(grouped(in_bands), ["gaussian", "weibull"]),
    "suppressed": Design(grouped(suppressed), ["poisson"] * 2),
    "rats": Design(named(rats, covariates=F), ["weibull", "lognormal"], "shared.rats"),
    "counties": Design(counties, ["poisson"], "shared.georgia_mortality"),
    "dioxin": Design(dioxin, ["lognormal"], "shared.missouri_tcdd"),
    "with_amount": Design(second("x", "gaussian"), ["gaussian", "poisson", "binomial"] * 2),
    "with_binary": Design(second("f", "binomial"), ["gaussian", "poisson", "binomial"]),
    "few_points": Design(pattern(12), ["poisson"], "shared.gorilla_nests"),
    "many_points": Design(pattern(647), ["poisson"], "shared.gorilla_nests"),
    "holed_points": Design(pattern(86, hole=True), ["poisson"], "shared.shrimp"),
}


def pair_of(name):
    """The pair called `design-family-source`, or None if the source does not suit the design."""
    key, family, source = name.split("-", 2)
    fields = DESIGNS[key].make(source, name, family)
    return None if fields is None else Pair(name, family, **fields)


@cache
def names():
    found = []
    for key, design in DESIGNS.items():
        for family, wanted in Counter(design.families).items():
            cell = f"{key}-{family}"
            order = (
                [design.source] if design.source else sorted(titles(), key=partial(digest, cell))
            )
            suitable = filter(pair_of, (f"{cell}-{source}" for source in order))
            found += [name for _, name in zip(range(wanted), suitable, strict=False)]
    return found

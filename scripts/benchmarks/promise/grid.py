"""The grid of designs and families, and the rule that gives each cell its data.

A cell takes the first tables that have its shape and a response of its family, in the order of a
hash, with those that no earlier cell took first. No pair is chosen or dropped by its result.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import Delaunay

import pyspatial as ps
from scripts.benchmarks.promise import responses, tables
from scripts.benchmarks.promise.exact.priors import COLUMNS
from scripts.benchmarks.promise.sources import digest, half_of, titles

LETTERS = {
    "n": "gaussian",
    "p": "poisson",
    "b": "binomial",
    "o": "negative_binomial",
    "e": "beta",
    "g": "gamma",
    "w": "weibull",
}


@dataclass(frozen=True)
class Pair:
    """A model and its data. A copula's correlation is its one term."""

    name: str
    kind: str
    family: str
    covariates: tuple
    terms: list
    data: pd.DataFrame
    future: pd.DataFrame | None = None
    adjacency: np.ndarray | None = None
    priors: dict = field(default_factory=dict)

    def model(self, priors=None):
        options = {x: x for x in ("exposure", "trials") if x in self.data} | {"family": self.family}
        match self.kind:
            case "DLM":
                options |= {"time": "t", "terms": self.terms}
            case "STAR":
                options |= {"terms": self.terms}
            case "CopulaRegression":
                options |= {"correlation": self.terms[0]}
            case "GLG":
                options = {"coords": ("east", "north"), "mixing": False, "lonlat": False}
            case "SpaceTimeDLM":
                options = {"time": "t", "area": "area", "graph": graph(self), "terms": self.terms}
        formula = f"y ~ {' + '.join(self.covariates) or 1}"
        return getattr(ps, self.kind)(
            formula, self.data, priors=self.priors | (priors or {}), **options
        )


@dataclass(frozen=True)
class Design:
    """`families` has one of the `LETTERS` for each pair. `terms` may be a function of the cut.
    `sizes` are the most rows, for a Gaussian response and for others.
    """

    kind: str
    shape: Callable
    terms: list | Callable
    families: str
    covariates: tuple = ()
    sizes: tuple = (80, 48)
    also_needs: str = ""
    priors: dict = field(default_factory=dict)


def graph(cut):
    return ps.Graph.from_adjacency(cut.adjacency)


def seasons(*others):
    return lambda cut: [*others, ps.Seasonal(cut.period)]


def on_map(term, *others):
    return lambda cut: [term("area", graph(cut)), *others]


def by_time(in_space, in_time, *others):
    """An interaction, and the main effects `others`. A term in space is given as its class."""

    def terms(cut):
        a, *rest = (
            x("area", graph(cut)) if isinstance(x, type) else x for x in (in_space, *others)
        )
        return [*rest, ps.Interaction(a, in_time, name="cross")]

    return terms


def varying_on_map(cut):
    return [ps.IID("area"), ps.Varying("x", ps.Besag("area", graph(cut)), name="slope")]


def on_mesh(cut, anisotropy=False, wall=False):
    nodes, corners = tables.lattice_around(cut.data)
    mesh, barrier = ps.Mesh(nodes, Delaunay(nodes).simplices), shapely.box(*corners)
    options = {"anisotropy": anisotropy, "barrier": barrier if wall else None}
    return [ps.SPDE("east", "north", mesh, lonlat=False, **options)]


level, trend, ar = ps.Trend(), ps.Trend(order=2), ps.AR
series, sample, groups = tables.series, tables.sample, tables.groups
seasonal = partial(series, seasonal=True)
nested, crossed = (partial(tables.two_groupings, nested=x) for x in (True, False))
areas, panel = tables.areas, partial(tables.areas, times=10)
a, b, each_time = ps.IID("a"), ps.IID("b"), ps.IID("t")
curve, steps = ps.RW2("x", bins=20), ps.RW1("z", bins=12)
waves = [ps.Harmonic(period, name=f"wave{period}") for period in (12, 6, 4, 3)]
SQUARE, INTERACTION = ("x", "I(x ** 2)"), ("x", "f", "x:f")
MAP, TWO_WAY, COPULA = (56, 56), (90, 64), (60, 60)

DESIGNS = {
    "level": Design("DLM", series, [level], "nnnnnppbboegw"),
    "trend": Design("DLM", series, [trend], "nnnnnnnnnppboegw"),
    "ar1": Design("DLM", series, [ar(1)], "nnnnnnppboegw"),
    "ar2": Design("DLM", series, [ar(2)], "nnnnnnnnpg"),
    "level_ar1": Design("DLM", series, [level, ar(1)], "nnnnnnnnnnnnppboeg"),
    "trend_ar1": Design("DLM", series, [trend, ar(1)], "nnnnnnp"),
    "level_seasonal": Design("DLM", seasonal, seasons(level), "nnnnnppbogw"),
    "trend_seasonal": Design("DLM", seasonal, seasons(trend), "nnnnnnpg"),
    "level_square": Design("DLM", series, [level], "nnnnpoe", SQUARE),
    "level_dynamic": Design("DLM", series, [level, ps.Dynamic("x")], "nnnnnp", also_needs="x"),
    "trend_seasonal_ar1": Design("DLM", seasonal, seasons(trend, ar(1)), "nnnn", sizes=(60, 48)),
    "level_ar3": Design("DLM", series, [level, ar(3)], "nnn", sizes=(60, 48)),
    "trend_seasonal_ar3": Design("DLM", seasonal, seasons(trend, ar(3)), "nnn", sizes=(48, 48)),
    "trend_waves_ar2": Design("DLM", series, [trend, *waves, ar(2)], "nn", sizes=(48, 48)),
    "trend_waves_ar4": Design("DLM", series, [trend, *waves, ar(4)], "nn", sizes=(48, 48)),
    "level_two_ar1": Design(
        "DLM", series, [level, ar(1), ar(1, name="other")], "nn", sizes=(48, 48)
    ),
    "rw1_iid": Design("STAR", series, [ps.RW1("t"), each_time], "ppbo"),
    "rw2_iid": Design("STAR", series, [ps.RW2("t"), each_time], "nnppppppboeg"),
    "rw2_time": Design("STAR", series, [ps.RW2("t")], "nnnnppoegw"),
    "rw2_ar1": Design("STAR", series, [ps.RW2("t"), ps.AR1("t")], "nnnnnpp"),
    "rw1_rw2": Design("STAR", series, [ps.RW1("t"), ps.RW2("t")], "nnnnp"),
    "rw1_rw2_iid": Design("STAR", series, [ps.RW1("t"), ps.RW2("t"), each_time], "ppp"),
    "curve": Design("STAR", sample, [curve], "nnnnpbboegw", also_needs="x"),
    "two_curves": Design("STAR", sample, [curve, steps], "nnnnpbog", ("f",), also_needs="xz"),
    "square": Design("STAR", sample, [], "npboegw", SQUARE),
    "interaction": Design("STAR", sample, [], "nnpbog", INTERACTION),
    "product": Design("STAR", sample, [], "nbew", ("x", "z", "x:z")),
    "groups": Design("STAR", groups, [a], "nnnnnnppppbbbbbbbbooeggww", sizes=(100, 150)),
    "many_groups": Design("STAR", groups, [a], "pppbbbbbb", ("x",), (100, 400)),
    "groups_interaction": Design("STAR", groups, [a], "nnnppbbog", INTERACTION, (100, 120)),
    "groups_curve": Design("STAR", groups, [a, curve], "nnnpbbg", (), TWO_WAY, "x"),
    "nested": Design("STAR", nested, [a, b], "nnnnnnnpppbbbbogw", (), TWO_WAY),
    "crossed": Design("STAR", crossed, [a, b], "nnnppbbo", (), TWO_WAY),
    "nested_curves": Design("STAR", nested, [a, b, curve, steps], "nnn", (), TWO_WAY, "xz"),
    "besag": Design("STAR", areas, on_map(ps.Besag), "nnppboeg", ("x",), MAP),
    "bym2": Design("STAR", areas, on_map(ps.BYM2), "nnppppbboew", ("x",), MAP),
    "besag_iid": Design("STAR", areas, on_map(ps.Besag, ps.IID("area")), "pppb", (), MAP),
    "bym2_curve": Design("STAR", areas, on_map(ps.BYM2, curve), "npp", (), MAP),
    "kriging": Design("GLG", tables.sites, [], "nnnnn", sizes=(32, 32)),
    "kriging_covariate": Design("GLG", tables.sites, [], "nnn", ("x",), (32, 32)),
    "copula_ar1": Design(
        "CopulaRegression", series, [ps.ARMA(1, 0, time="t")], "nnegw", (), COPULA
    ),
    "copula_arma": Design(
        "CopulaRegression", series, [ps.ARMA(1, 1, time="t")], "negw", ("x",), COPULA
    ),
    "copula_clusters": Design(
        "CopulaRegression", groups, [ps.Clustered("a", "exchangeable")], "negw", SQUARE, COPULA
    ),
    "copula_sites": Design(
        "CopulaRegression",
        tables.sites,
        [ps.Spatial("east", "north", "exponential", nugget=True, lonlat=False)],
        "ngw",
        sizes=(40, 40),
    ),
    "space_time_level": Design("SpaceTimeDLM", panel, [level], "nn", sizes=(8, 8)),
    "space_time_trend": Design("SpaceTimeDLM", panel, [trend], "nn", sizes=(8, 8)),
}
slopes, walk = ps.Varying(["Intercept", "x"], a, name="own"), ps.RW1("t")
short_panel, long_panel = partial(areas, times=5), partial(areas, times=14)
SMALL_MAP, PANEL, SITES = (40, 40), (9, 9), (36, 36)
COMPOSED = {
    "slopes": Design("STAR", groups, [slopes], "nnnnnppppbbbbbbog", ("x",), (80, 80)),
    "many_slopes": Design("STAR", groups, [slopes], "ppbbbb", ("x",), (80, 240)),
    "free_slopes": Design("STAR", groups, [a, ps.Varying("x", a, name="slope")], "npbb", ("x",)),
    "varying_on_map": Design("STAR", areas, varying_on_map, "npb", ("x",), SMALL_MAP),
    "leroux": Design("STAR", areas, on_map(ps.Leroux), "nppb", ("x",), SMALL_MAP),
    "car": Design("STAR", areas, on_map(ps.CAR), "npo", ("x",), SMALL_MAP),
    "sar": Design("STAR", areas, on_map(ps.SAR), "nnpg", ("x",), SMALL_MAP),
    "type2": Design(
        "STAR", short_panel, by_time(ps.IID("area"), walk, ps.Besag, walk), "np", (), PANEL
    ),
    "type4": Design("STAR", short_panel, by_time(ps.Besag, walk, ps.Besag, walk), "npp", (), PANEL),
    "car_ar1": Design("STAR", short_panel, by_time(ps.CAR, ps.AR1("t")), "npp", (), PANEL),
    "unstructured": Design(
        "STAR", long_panel, by_time(ps.Unstructured("area"), each_time), "np", (), (3, 3)
    ),
    "unstructured_walk": Design(
        "STAR", long_panel, by_time(ps.Unstructured("area"), walk, ps.IID("area")), "p", (), (3, 3)
    ),
    "same_phi": Design(
        "STAR",
        short_panel,
        by_time(ps.Leroux, each_time, ps.Leroux),
        "np",
        (),
        PANEL,
        priors={"cross_phi": ps.priors.Same("leroux_area_phi")},
    ),
    "same_sd": Design(
        "STAR", crossed, [a, b], "np", (), TWO_WAY, priors={"iid_b_sd": ps.priors.Same("iid_a_sd")}
    ),
    "anisotropy": Design(
        "STAR", tables.sites, partial(on_mesh, anisotropy=True), "nnnnpb", (), SITES
    ),
    "barrier": Design("STAR", tables.sites, partial(on_mesh, wall=True), "nnp", (), SITES),
    "damped": Design("DLM", series, [ps.Trend(2, damped=True)], "nnnnnpp", sizes=(48, 40)),
}
DESIGNS |= COMPOSED
matern = partial(ps.Matern, "east", "north", lonlat=False)
NEIGHBOURS = {
    "matern": Design("STAR", tables.sites, [matern()], "nnnnnnnnppbbog", sizes=(80, 50)),
    "matern_covariate": Design("STAR", tables.sites, [matern()], "nnnnpb", ("x",), (120, 50)),
    "matern_smooth": Design("STAR", tables.sites, [matern(1.5)], "nnnn", sizes=(60, 50)),
    "matern_free": Design(
        "STAR", tables.sites, [matern(ps.priors.Uniform(0.2, 2.5))], "nnn", sizes=(45, 45)
    ),
    # Too few neighbours, which the check must notice where it matters.
    "matern_few": Design("STAR", tables.sites, [matern(neighbours=3)], "nnnnnnp", sizes=(80, 50)),
}
DESIGNS |= NEIGHBOURS
# The smallest singular value of the standardised columns, response included, for a model to be
# identified and its response to be more than a sum of its covariates.
LEAST_SINGULAR_VALUE = 1e-4


def _identified(data, covariates):
    seen = data[data.y.notna()]
    columns = np.column_stack([seen.y, *(COLUMNS[name](seen) for name in covariates)])
    columns = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(columns, axis=0)
    if not lengths.all():
        return False
    return np.linalg.svd(columns / lengths, compute_uv=False)[-1] > LEAST_SINGULAR_VALUE


def pair_of(name):
    """The pair called `design-family-source`, or None if the source does not suit the design."""
    key, family, source = name.split("-", 2)
    if key in responses.DESIGNS:
        return responses.pair_of(name)
    design = DESIGNS[key]
    roles = sorted({*design.also_needs, *re.findall("[xzf]", " ".join(design.covariates))})
    cut = design.shape(source, name, family, roles, design.sizes[family != "gaussian"])
    if cut is None or not _identified(cut.data, {*roles, *design.covariates}):
        return None
    if design.kind == "CopulaRegression" and cut.data.y.isna().any():
        return None
    terms = design.terms(cut) if callable(design.terms) else design.terms
    forecasts = design.kind in ("DLM", "GLG", "SpaceTimeDLM") or key.startswith(
        ("copula_ar", "matern")
    )
    future = cut.future if forecasts else None
    model = design.kind, family, design.covariates, terms
    return Pair(name, *model, cut.data, future, cut.adjacency, design.priors)


@cache
def names():
    found, uses = [], Counter()
    for key, design in DESIGNS.items():
        for letter, wanted in Counter(design.families).items():
            cell = f"{key}-{LETTERS[letter]}"
            order = sorted(titles(), key=lambda source: (uses[source], digest(cell, source)))
            suitable = (source for source in order if pair_of(f"{cell}-{source}"))
            for _, source in zip(range(wanted), suitable, strict=False):
                found.append(f"{cell}-{source}")
                uses[source] += 1
    return found


def half(name):
    return half_of(name.split("-", 2)[2])

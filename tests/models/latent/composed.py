"""Small models with terms that compose, and their fits."""

from functools import cache

import numpy as np
import pandas as pd
import shapely

import pyspatial as ps
from pyspatial.priors import LKJ, Fixed, Same

AREAS = list("abcdef")
SHAPES = {x: shapely.box(k % 3, k // 3, k % 3 + 1, k // 3 + 1) for k, x in enumerate(AREAS)}
GRAPH = ps.Graph.from_polygons(pd.DataFrame({"geometry": SHAPES}))
MESH = ps.Mesh.from_points([(0, 0), (0, 1), (1, 0), (1, 1)], 0.3)
WALL = shapely.box(0.3, -1, 0.7, 0.7)


def _rows():
    rng = np.random.default_rng(1)
    levels = {"year": range(2000, 2008), "area": AREAS, "kind": ["old", "young"]}
    rows = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    area, size = rows.index // 2 % 6, len(rows)
    rows["east"] = rng.uniform(0, 0.25, size) + 0.75 * (area % 2)
    rows["north"], rows["x"], rows["one"] = rng.random(size), rng.normal(size=size), 1
    paths = rng.normal(0, 0.3, (8, 6)).cumsum(axis=0).repeat(2)
    slopes = rng.normal(2, 0.4, 6)[area]
    return rows.assign(y=5 + paths + 0.3 * slopes * rows.x + rng.normal(0, 0.3, size))


ROWS = _rows()


def star(*terms, data=ROWS, formula="y ~ x", **options):
    return ps.STAR(formula, data, terms=list(terms), **options)


def dlm(*terms, **options):
    return ps.DLM("y ~ 1", ROWS, time="year", terms=list(terms), **options)


def field(mesh=MESH, **options):
    return ps.SPDE("east", "north", mesh, **options)


BESAG = ps.Besag("area", GRAPH)
MOVING = ps.Interaction(ps.Leroux("area", GRAPH), ps.AR1("year"), name="i")
MODELS = {
    "slopes": lambda: star(ps.Varying(["Intercept", "x"], ps.IID("area"), name="s")),
    "car and sar": lambda: star(ps.CAR("area", GRAPH), ps.SAR("area", GRAPH)),
    "pairs": lambda: star(ps.IID(["area", "kind"])),
    "leroux by year": lambda: star(MOVING, formula="y ~ 1"),
    "type IV": lambda: star(BESAG, ps.Interaction(BESAG, ps.RW1("year"), "i"), formula="y ~ 1"),
    "kinds": lambda: star(
        ps.Interaction(ps.RW1("year"), ps.Unstructured("kind"), "i"), priors={"i_cor": LKJ(4)}
    ),
    "nested": lambda: star(ps.Varying("x", MOVING, name="s")),
    "shared": lambda: star(
        field(),
        ps.Interaction(field(), ps.IID("year"), name="yearly"),
        priors={"yearly_range": Same("spde_range")},
    ),
    "anisotropic": lambda: star(field(anisotropy=True)),
    "barrier": lambda: star(field(barrier=WALL)),
    "matern": lambda: star(ps.Matern("east", "north", neighbours=20)),
    "matern by kind": lambda: star(
        ps.Interaction(ps.Matern("east", "north", Fixed(1.5), neighbours=12), ps.IID("kind"), "i")
    ),
    "damped": lambda: dlm(ps.Trend(2, damped=True)),
    "panel": lambda: dlm(ps.Trend(), ps.Interaction(BESAG, ps.AR(1), name="i")),
}


@cache
def fitted(name):
    return MODELS[name]().fit("laplace", draws=400, seed=1, progress=False)

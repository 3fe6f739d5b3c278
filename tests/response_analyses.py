"""Analyses of the real data in ../shared that need zeros, censoring, joint models or points."""

import numpy as np
import shapely

import pyspatial as ps
from pyspatial.priors import PC, PCRange, Same
from tests.composed_analyses import cod_field
from tests.shared import shared_data, shared_path

CELL_AREA = 4  # of the survey's grid, in square km
MEAN_ELEVATION = 1617.96


def _cod(family, priors, zeros=False):
    terms = [cod_field(), ps.Interaction(cod_field(), ps.IID("year"), name="yearly")]
    options = {"zeros": "~ 0 + C(year)", "zero_terms": terms} if zeros else {}
    priors = {
        f"{x}yearly_range": Same(f"{x}spde_range") for x in ["", "zeros:"][: 1 + zeros]
    } | priors
    data = shared_data("pcod")
    return ps.STAR(
        "density ~ 0 + C(year)", data, family=family, terms=terms, priors=priors, **options
    )


def cod_tweedie(priors=None):
    return _cod("tweedie", priors or {})


def cod_hurdle():
    return _cod("hurdle_gamma", {}, zeros=True)


def cod_grid():
    return shared_data("qcs_grid").merge(shared_data("pcod")[["year"]].drop_duplicates(), "cross")


def salamanders():
    options = {"family": "zero_inflated_poisson", "zeros": "~ mined", "terms": [ps.IID("site")]}
    return ps.STAR("count ~ mined", shared_data("salamanders"), **options)


def leukaemia():
    """The field has the priors of Krainski et al.'s book on SPDEs."""
    data = shared_data("leukaemia")
    mesh = ps.Mesh.from_points(data[["xcoord", "ycoord"]], (0.06, 0.25), cutoff=0.04, margin=0.3)
    return ps.STAR(
        "time ~ sex + age + wbc + tpi",
        data,
        family="weibull",
        event="cens",
        terms=[ps.SPDE("xcoord", "ycoord", mesh)],
        priors={"spde_range": PCRange(0.05, 0.01), "spde_sd": PC(1, 0.01)},
    )


def missouri():
    """Distances along the road count a hundredth of those across it."""
    data = shared_data("missouri_tcdd").eval("x = x / 100")
    below = data.censored == 1
    data = data.assign(tcdd=data.tcdd.mask(below), low=np.nan, high=data.tcdd.where(below))
    mesh = ps.Mesh.from_points(data[["x", "y"]], (6, 20), cutoff=3, margin=30, lonlat=False)
    options = {"family": "lognormal", "between": ("low", "high")}
    return ps.STAR("tcdd ~ 1", data, terms=[ps.SPDE("x", "y", mesh, lonlat=False)], **options)


def gorilla_mesh():
    return ps.Mesh(*(shared_data(f"gorilla_mesh_{x}").to_numpy() for x in ("nodes", "triangles")))


def gorilla_region():
    text = shared_path("data", "gorilla_boundary.geojson").read_text()
    return shapely.union_all(shapely.get_parts(shapely.from_geojson(text)))


def gorillas(mesh=None):
    return ps.PointProcess(
        f"~ I(elevation - {MEAN_ELEVATION})",
        shared_data("gorilla_nests"),
        coords=("x", "y"),
        region=gorilla_region(),
        covariates=shared_data("gorilla_covariates"),
        terms=[ps.SPDE("x", "y", mesh or gorilla_mesh())],
        priors={"spde_sd": PC(0.1, 0.01), "spde_range": PCRange(0.1, 0.01)},
    )


def shrimp():
    """The source gives no region, so it is everywhere within 3 km of the hauls' convex hull."""
    data = shared_data("shrimp")
    region = shapely.multipoints(data[["x", "y"]].to_numpy()).convex_hull.buffer(3, quad_segs=2)
    field = ps.SPDE("x", "y", ps.Mesh.from_boundary(region, (6, 25), margin=20))
    hauls = ps.PointProcess("~ 1", data, coords=("x", "y"), region=region, terms=[field])
    catch = ps.STAR("catch ~ 1", data, family="gamma", terms=[ps.Shared("hauls:spde")])
    return ps.Joint({"hauls": hauls, "catch": catch})


ANALYSES = {
    x.__name__: x
    for x in (cod_tweedie, cod_hurdle, salamanders, leukaemia, missouri, gorillas, shrimp)
}

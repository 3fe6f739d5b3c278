"""Published analyses of the real data in ../shared that need composed terms."""

from functools import partial

import shapely

import pyspatial as ps
from pyspatial.priors import PC, Normal, Same
from tests.shared import shared_data, shared_path


def sleep():
    slopes = ps.Varying(["Intercept", "Days"], ps.IID("Subject"), name="s")
    return ps.STAR("Reaction ~ Days", shared_data("sleepstudy"), terms=[slopes])


def glasgow():
    graph = ps.Graph.from_edges(shared_data("glasgow_edges"))
    return ps.STAR(
        "observed ~ jsa + price + pm10",
        shared_data("glasgow_respiratory_years"),
        family="poisson",
        exposure="expected",
        terms=[ps.Interaction(ps.Leroux("IZ", graph), ps.AR1("year"), name="risk")],
    )


def _ohio(formula, terms, priors=None):
    data = shared_data("ohio_lung")
    data["t"] = data.year - data.year.mean()
    return ps.STAR(formula, data, family="poisson", exposure="expected", terms=terms, priors=priors)


def _counties():
    return ps.Graph.from_edges(shared_data("ohio_edges"))


def ohio_slopes():
    return _ohio("deaths ~ t", [ps.BYM2("county", _counties()), ps.Varying("t", ps.IID("county"))])


def knorr_held(kind, graph):
    """The main effects of county and year, and an interaction of type 1 to 4."""
    in_space, in_time = ps.Besag("county", graph, name="county"), ps.RW1("year", name="year")
    a = in_space if kind in (3, 4) else ps.IID("county")
    b = in_time if kind in (2, 4) else ps.IID("year")
    return [in_space, in_time, ps.Interaction(a, b, name="interaction")]


def ohio(kind):
    priors = {f"{name}_sd": PC(1, 0.01) for name in ("county", "year", "interaction")}
    return _ohio("deaths ~ 1", knorr_held(kind, _counties()), priors | {"Intercept": Normal(0, 10)})


def finland(priors=None):
    """A walk with drift, and noise, each with a full covariance between the age groups."""
    data = shared_data("finland_alcohol").query("year <= 2007")
    ages = ps.Unstructured("age")
    return ps.DLM(
        "deaths ~ 0 + C(age):t",
        data.assign(t=data.year - data.year.min()),
        time="year",
        family="poisson",
        exposure="population",
        terms=[
            ps.Interaction(ps.Trend(), ages, name="level"),
            ps.Interaction(ps.IID("year"), ages, name="noise"),
        ],
        priors=priors,
    )


def cod_field(**options):
    nodes, triangles = (shared_data(f"pcod_{x}").to_numpy() for x in ("nodes", "triangles"))
    return ps.SPDE("X", "Y", mesh=ps.Mesh(nodes, triangles), **options)


def cod(terms, priors=None, data=None):
    data = shared_data("pcod") if data is None else data
    formula = "present ~ depth_scaled + I(depth_scaled**2)"
    return ps.STAR(formula, data, family="binomial", terms=terms, priors=priors)


def cod_yearly():
    yearly = ps.Interaction(cod_field(), ps.IID("year"), name="yearly")
    return cod([cod_field(), yearly], {"yearly_range": Same("spde_range")})


def cod_barrier():
    coast = shapely.from_geojson(shared_path("data", "bc_coast.geojson").read_text())
    land = shapely.transform(shapely.union_all(coast), lambda metres: metres / 1000)
    return cod([cod_field(barrier=land)])


ANALYSES = {x.__name__: x for x in (sleep, glasgow, ohio_slopes, finland, cod_yearly, cod_barrier)}
ANALYSES |= {f"ohio_type{kind}": partial(ohio, kind) for kind in (1, 2, 3, 4)}

"""Figures, reports and shapes of terms that compose: they show the numbers that they name."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely

import pyspatial as ps
from pyspatial.api.fit import plots_of
from pyspatial.priors import Fixed
from tests.models.latent.composed import (
    AREAS,
    BESAG,
    MODELS,
    MOVING,
    ROWS,
    SHAPES,
    WALL,
    dlm,
    field,
    fitted,
    star,
)

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
BOTH, KINDS = ["Intercept", "x"], ps.Unstructured("kind")
COUNTS = ROWS.assign(y=np.round(ROWS.y * 3), people=np.where(ROWS.kind == "old", 10, 20))
MORE = {
    "areal slope": lambda: star(ps.Varying("x", BESAG, "s")),
    "areal slopes": lambda: star(ps.Varying(BOTH, BESAG, "s")),
    "moving slopes": lambda: star(ps.Varying(BOTH, MOVING, "s")),
    "field slope": lambda: star(ps.Varying("x", field(), "s")),
    "field slopes": lambda: star(ps.Varying(BOTH, field(), "s")),
    "fields": lambda: star(field(), field(time="year", name="moving")),
    "type I": lambda: star(ps.Interaction(ps.IID("area"), ps.IID("year"))),
    "three": lambda: star(ps.Interaction(MOVING, KINDS)),
    "pairs by year": lambda: star(ps.Interaction(ps.IID(["area", "kind"]), ps.RW1("year"))),
    "counts": lambda: star(BESAG, ps.RW1("year"), data=COUNTS, family="poisson", exposure="people"),
    "trends": lambda: dlm(ps.Interaction(ps.Trend(2), KINDS, "i"), ps.IID("area")),
    "trend and field": lambda: dlm(ps.Trend(), field()),
}


def quickly(model):
    """With its parameters known, since only the figures matter here."""
    values = model.simulate(seed=1).attrs["parameters"]
    known = {
        name: Fixed(0 if "_cor_" in name else values[name] if "range" in name else 0.5)
        for name in model._bound.parameters.free_names
    }
    return model.replace(priors=known).fit("laplace", draws=200, seed=1, progress=False)


@cache
def fit_of(name):
    return quickly(MORE[name]()) if name in MORE else fitted(name)


def maps_of(figure):
    return {panel.get_title(): panel.collections[0] for panel in figure.axes if panel.get_title()}


def titles(figure):
    return [panel.get_title() for panel in figure.axes if panel.get_title()]


@pytest.mark.parametrize("name", [*MORE, "pairs", "kinds", "nested", "damped"])
def test_every_figure_of_the_model_is_drawn(name):
    fit = fit_of(name)
    own = fit._own_plots()
    assert list(plots_of(fit))[: len(own)] == list(own)
    for kind in set(own) - {"surface"}:
        assert fit.plot(kind).axes[0].has_data(), kind


def test_a_varying_coefficient_is_the_fixed_effect_plus_the_term():
    fit = fit_of("areal slope")
    flat, steep = (pd.DataFrame({"area": AREAS, "x": x}) for x in (0.0, 1.0))
    slopes = np.subtract(*(fit.predict(x, "linear", draws=True).values[0] for x in (steep, flat)))
    maps = maps_of(fit.plot("map", exceeds=0.6))
    assert list(maps) == ["Coefficient of x: fixed + s", "sd", "P(above 0.6)"]
    expected = slopes.mean(axis=0), slopes.std(axis=0, ddof=1), (slopes > 0.6).mean(axis=0)
    np.testing.assert_allclose([x.get_array() for x in maps.values()], expected)


def test_each_column_has_its_own_fixed_effect_and_one_without_says_so():
    fit = fit_of("slopes")
    figure, means = fit.plot("effects"), fit.effect("s")["mean"].unstack()
    assert titles(figure) == ["Intercept: fixed + s", "Coefficient of x: fixed + s"]
    for panel, name in zip(figure.axes, BOTH, strict=True):
        whole = np.sort(means[name]) + fit.summary().loc[name, "mean"]
        np.testing.assert_allclose(panel.lines[0].get_ydata(), whole, atol=0.03)
    alone = quickly(star(ps.Varying("x", BESAG, "s"), formula="y ~ 1"))
    assert titles(alone.plot("map"))[0] == "s, for x"


def test_maps_by_time_share_a_scale_about_zero():
    fit = fit_of("leroux by year")
    maps, means = maps_of(fit.plot("map", times=[2007, "2001"])), fit.effect("i")["mean"].unstack()
    assert list(maps) == ["year 2007", "year 2001"]
    reach = means[[2007, 2001]].abs().max(axis=None)
    for year, drawn in zip((2007, 2001), maps.values(), strict=True):
        np.testing.assert_allclose(drawn.get_array(), means[year])
        assert drawn.get_clim() == pytest.approx((-reach, reach))
    assert "6 of 8 values of year" in fit.plot("map").get_suptitle()
    assert fit.plot("map", times=2003).get_suptitle() == "year 2003"
    assert len(titles(fit.plot("map", times=[2000, 2001], exceeds=0.1))) == 4


def test_a_yearly_field_is_its_nodes_at_the_sites():
    fit, sites = fit_of("shared"), ROWS[:20]
    maps = maps_of(fit.plot("field", term="yearly", new=sites, times=[2002, 2005]))
    mesh = fit.model._bound.leaves[1].mesh
    nodes = fit.idata["posterior"]["yearly"].sel(year=2005).mean(["chain", "draw"]).values
    expected = mesh.project(sites[["east", "north"]])[0] @ nodes
    np.testing.assert_allclose(maps["year 2005"].get_array(), expected)
    cells = ps.grid(ROWS, "east", "north", 8, year=[2007, 2008]).assign(x=0)
    assert titles(fit.plot("surface", new=cells))[:2] == ["year 2007", "year 2008"]
    assert fit.surface(cells)["mean"].dims == ("year", "north", "east")


def test_a_field_is_chosen_by_name_and_a_barrier_is_blank():
    figure = fit_of("fields").plot("field", term="moving", times=[2001, 2002])
    assert figure.get_suptitle().startswith("moving") and titles(figure)[0] == "year 2001"
    cells = maps_of(fit_of("barrier").plot("field"))["mean"]
    corners = cells.get_coordinates()
    middles = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    walled = shapely.contains_xy(WALL, middles[..., 0], middles[..., 1])
    assert cells.get_array().mask[walled].all() and cells.get_array().count() > 500


def test_curves_are_those_of_the_areas_asked_for():
    fit = fit_of("type IV")
    figure = fit.plot("curves", areas=["e", "b"])
    assert titles(figure) == ["area e", "area b"]
    np.testing.assert_allclose(
        figure.axes[0].lines[0].get_ydata(), fit.effect("i").loc["e", "mean"]
    )
    assert titles(fit_of("pairs by year").plot("curves", areas=[("c", "old")]))[0].endswith(
        "c, old"
    )


def test_fitted_values_pool_the_rows_of_an_area_at_a_time():
    fit = fit_of("counts")
    rows = COUNTS.assign(fitted=fit.predict(kind="mean")["mean"]).query("year == 2004")
    totals = rows.groupby("area")[["fitted", "people"]].sum()
    figure = fit.plot("fitted", times=[2004, 2000])
    assert figure.get_suptitle() == "Fitted mean of y per unit of people\nEach area pools 2 rows"
    drawn = maps_of(figure)["year 2004"].get_array()
    np.testing.assert_allclose(drawn, totals.fitted / totals.people)
    assert titles(fit.plot("fitted", time="kind")) == ["kind old", "kind young"]


def test_each_series_has_its_own_forecast():
    fit = fit_of("panel")
    figure = fit.plot("forecast", steps=2, areas=["d", "a"])
    assert titles(figure) == ["area d", "area a"]
    new = pd.DataFrame({"year": [2008, 2009], "area": "d"})
    median, observed = figure.axes[0].lines[:2]
    np.testing.assert_allclose(median.get_ydata(), fit.predict(new)["q50"])
    np.testing.assert_allclose(observed.get_ydata(), ROWS.y[ROWS.area == "d"])
    assert titles(fit.plot("forecast", new=pd.concat([new, new.assign(area="f")]))) == [
        "area d",
        "area f",
    ]


def test_labels_stay_text_and_times_may_be_dates():
    rows = ROWS.assign(kind=ROWS.kind.map({"old": "$x_$", "young": "_young"}))
    rows["year"] = pd.to_datetime(rows.year.astype(str), format="%Y")
    terms = [ps.Interaction(ps.Trend(), KINDS, "$a_$"), MOVING.named("$b_$")]
    fit = quickly(ps.DLM("y ~ 0", rows, time="year", terms=terms))
    for kind in fit._own_plots():
        fit.plot(kind).canvas.draw()  # mathematics such as $x_$ would raise here
    legend = fit.plot("effects").axes[0].get_legend()
    assert "_young" in [text.get_text() for text in legend.get_texts()]
    for kind in ("map", "fitted"):
        figure = fit.plot(kind, times=["2001-01-01", pd.Timestamp("2003")])
        assert titles(figure) == ["year 2001-01-01", "year 2003-01-01"]


@pytest.mark.parametrize(
    ("name", "kind", "options", "message"),
    [
        ("type IV", "map", {"term": "j"}, "'besag_area', 'i'"),
        ("type IV", "map", {"times": 2001}, "crossed with times or levels"),
        ("type IV", "map", {"term": "i", "times": [1999]}, "1999. Choose from '2000'"),
        ("type IV", "curves", {"areas": []}, "1 to 36 areas"),
        ("type IV", "curves", {"areas": "z"}, "areas= has 'z'"),
        ("areal slope", "fitted", {"time": "month"}, "'month'"),
        ("barrier", "fitted", {"times": 2001}, "needs a model with times"),
        ("barrier", "field", {"times": 2001}, "needs a field with times"),
        ("field slope", "field", {"new": ROWS.assign(east=99)}, "outside the mesh"),
        ("damped", "forecast", {"areas": "a"}, "several series"),
    ],
)
def test_bad_options_are_explained(name, kind, options, message):
    with pytest.raises(ps.InputError, match=message):
        fit_of(name).plot(kind, **options)


@pytest.mark.parametrize(
    "name", [x if x == "panel" else pytest.param(x, marks=pytest.mark.slow) for x in MODELS]
)
def test_a_report_has_every_figure(name, tmp_path):
    fit = fit_of(name)
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert page.count("is left out") <= ("surface" in plots_of(fit))  # that needs covariates
    assert page.count("<img") > len(fit._own_plots())


@pytest.mark.parametrize("name", ["areal slope", "areal slopes", "moving slopes", "three", "panel"])
def test_each_row_of_an_effect_gets_the_shape_of_its_area(name):
    pytest.importorskip("geopandas")
    fit = fit_of(name)
    table = fit.effect(fit._fitted.effect_names[-1], geometry=True)
    assert list(table.geometry) == [SHAPES[x] for x in table.index.get_level_values("area")]


def test_shapes_come_from_a_mesh_or_from_the_data():
    geopandas = pytest.importorskip("geopandas")
    fit = fit_of("field slopes")
    table, nodes = fit.effect("s", geometry=True), fit.model._bound.leaves[0].mesh.nodes
    np.testing.assert_array_equal(table.get_coordinates(), nodes.repeat(2, axis=0))
    shaped = geopandas.GeoDataFrame(ROWS, geometry=ROWS.area.map(SHAPES))
    term = ps.Varying(BOTH, ps.Interaction(ps.RW1("year"), ps.IID("area")), "s")
    table = quickly(star(term, data=shaped)).effect("s", geometry=True)
    assert list(table.geometry) == [SHAPES[x] for x in table.index.get_level_values("area")]

"""Terms that compose, as a user meets them: refusals, forecasts, checks, files and units."""

from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import pyspatial as ps
from pyspatial.api.builder import model_from_file
from pyspatial.priors import LKJ, PC, Fixed, Same
from tests.models.latent.composed import (
    AREAS,
    GRAPH,
    MESH,
    MODELS,
    ROWS,
    WALL,
    dlm,
    field,
    fitted,
    star,
)

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
QUIET = {"seed": 1, "progress": False}
GROUP, KINDS = ps.IID("area"), ps.Unstructured("kind")
BY_KIND = ps.Interaction(ps.RW1("year"), KINDS, name="i")
SLOPES = ps.Varying(["Intercept", "x"], GROUP, name="s")
THREE = ps.Varying(["Intercept", "x", "east"], GROUP, name="s")
TWO = GROUP, ps.AR1("year")


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: star(KINDS), "alone has one value for each level"),
        (lambda: star(ps.Varying("x", KINDS)), "alone has one value for each level"),
        (lambda: star(ps.Interaction(KINDS, ps.Unstructured("area"))), "two full covariances"),
        (lambda: star(ps.Varying(["Intercept", "x"], BY_KIND)), "two full covariances"),
        (lambda: star(ps.Interaction(ps.RW1("year"), ps.AR1("year"))), "run over 'year'"),
        (lambda: dlm(ps.Interaction(ps.Trend(), ps.AR(1))), "only the diagonal"),
        (lambda: ps.Varying(["x", "x"], GROUP), "different column names"),
        (lambda: ps.IID(["area", "area"]), "different column names"),
        (lambda: ps.IID([]), "different column names"),
        (lambda: star(ps.Varying("one", GROUP)), "'one' is 1 in every row"),
        (lambda: star(ps.Varying(["x", "one"], GROUP)), "'one' is 1 in every row"),
        (lambda: star(ps.Varying("kind", GROUP)), "'kind'"),
        (lambda: ps.Varying("x", "area"), "combines terms"),
        (lambda: star(ps.Interaction(GROUP, ps.Unstructured("year"))), "2 to 6 things"),
        (lambda: star(ps.Interaction(GROUP, ps.Trend())), "Trend moves over the time of a DLM"),
        (lambda: star(ps.Varying("x", ps.AR(1))), "AR moves over the time of a DLM"),
        (lambda: ps.Trend(damped=True), "needs order=2"),
        (lambda: star(*TWO, priors={"iid_area_sd": Same("ar1_sd")}), "ar1_year_sd"),
        (lambda: star(*TWO, priors={"iid_area_sd": Same("ar1_year_rho")}), "another kind"),
        (lambda: star(*TWO, priors={"iid_area_sd": Same("iid_area_sd")}), "in a circle"),
        (lambda: star(*TWO, priors={"sigma": Same("iid_area_sd")}), "is the family's"),
        (lambda: star(*TWO, priors={"x": Same("Intercept")}), "Normal or Fixed"),
        (lambda: Same(3), "name of a parameter"),
        (lambda: star(THREE, priors={"s_cor_Intercept_x": Fixed(0.5)}), "share a prior"),
        (
            lambda: star(ps.SPDE("east", "north", MESH, barrier=shapely.box(8, 8, 9, 9))),
            "no triangle",
        ),
        (lambda: star(ps.SPDE("east", "north", MESH, barrier=shapely.box(-1, -1, 2, 2))), "inside"),
        (lambda: star(SLOPES).fit("ml"), "method for STAR"),
        (lambda: dlm(ps.Trend(), GROUP).fit("ml"), "cannot fit .iid_area"),
        (lambda: MODELS["damped"]().fit("ml"), "plain Kalman filter.*slope is an AR"),
        (lambda: dlm(ps.Trend(2), priors={"slope_sd": Same("level_sd")}).fit("ml"), "'slope_sd'"),
        (lambda: fitted("kinds").predict(ROWS.assign(kind="new")), "knows the covariance of"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(call, reason):
    with pytest.raises(ps.InputError, match=reason):
        call()


# Forecasts and simulation


@pytest.mark.parametrize("name", ["leroux by year", "type IV", "panel"])
def test_a_forecast_has_a_row_for_each_time_and_area(name):
    fit = fitted(name)
    table = fit.forecast(3, kind="linear")
    assert table.index.names == ["year", "area"]
    assert table.index.tolist() == [(year, x) for year in (2008, 2009, 2010) for x in AREAS]
    assert (table.loc[2010, "sd"] > table.loc[2008, "sd"]).all()
    rows = table.index.to_frame(index=False)
    np.testing.assert_allclose(fit.predict(rows, "linear"), table)


def test_a_forecast_asks_for_the_column_that_varies():
    with pytest.raises(ps.InputError, match="future values of 'x'"):
        fitted("nested").forecast(1)
    new = pd.DataFrame({"year": 2008, "area": "a", "x": [0.0, 5.0]})
    flat, steep = fitted("nested").forecast(1, new, kind="linear")["sd"]
    assert steep > 2 * flat


def test_a_damped_slope_returns_to_its_mean():
    known = {"slope_rho": Fixed(0.5), "slope_mean": Fixed(0.3)}
    fit = MODELS["damped"]().replace(priors=known).fit("laplace", **QUIET)
    rises = fit.forecast(30, kind="linear")["mean"].diff()
    assert rises.iloc[-1] == pytest.approx(0.3, abs=0.01)  # the error of the draws is about 0.002


@pytest.mark.parametrize("name", MODELS)
def test_simulation_is_repeatable_and_labelled_like_the_effects(name):
    fit = fitted(name)
    data, terms = fit.model.simulate({"sigma": 0.5}, seed=1, latent=True)
    assert data.attrs["parameters"]["sigma"] == 0.5 and np.isfinite(data.y).all()
    assert data.y.equals(fit.model.simulate({"sigma": 0.5}, seed=1).y)
    assert terms and all(x.index.equals(fit.effect(term).index) for term, x in terms.items())


def test_simulated_slopes_have_the_correlation_that_was_asked_for():
    rows = pd.DataFrame(
        {"area": np.repeat(range(2000), 2), "x": [0, 1] * 2000, "y": [0.0, 1] * 2000}
    )
    truth = {"s_Intercept_sd": 2, "s_x_sd": 0.5, "s_cor_Intercept_x": -0.7}
    _, terms = star(SLOPES, data=rows).simulate(truth, seed=1, latent=True)
    copies = terms["s"].unstack()
    np.testing.assert_allclose(copies.std(), [2, 0.5], rtol=0.06)
    assert copies.corr().iloc[0, 1] == pytest.approx(-0.7, abs=0.04)


# Checks of a fit

CHECKED = ["slopes", "leroux by year", "kinds", "pairs", "shared", "damped", "panel"]


@pytest.mark.parametrize("name", CHECKED)
def test_arviz_data_have_every_parameter_with_prior_draws(name):
    fit = fitted(name)
    idata = fit.sample_prior(10)
    for group in ("posterior", "prior"):
        assert set(fit.summary().index) - {"Intercept", "x"} <= set(idata[group].data_vars)
    for term in fit._fitted.effect_names:
        assert idata["prior"][term].dims == idata["posterior"][term].dims
        assert idata["posterior"][term][0, 0].size == len(fit.effect(term))


@pytest.mark.parametrize("name", CHECKED)
def test_each_parameter_has_a_marginal_and_each_row_a_cpo(name):
    fit = fitted(name)
    for parameter, row in fit.summary().iterrows():
        density = fit.marginal(parameter, points=401)
        assert np.trapezoid(density, density.index) == pytest.approx(1, abs=0.03), parameter
        mean = np.trapezoid(density * density.index, density.index)
        assert mean == pytest.approx(row["mean"], abs=0.3 * row["sd"]), parameter
    table = fit.cpo(refits=0)
    assert len(table) == len(fit.model.data) and np.isfinite(table["log_cpo"]).all()


@pytest.mark.parametrize("name", ["slopes", "leroux by year", "pairs"])
def test_a_marginal_is_found_by_the_labels_of_its_effect(name):
    fit = fitted(name)
    term = fit._fitted.effect_names[-1]
    table = fit.effect(term)
    density = fit.marginal(term, table.index[3])
    mean = np.trapezoid(density * density.index, density.index)
    assert mean == pytest.approx(table["mean"].iloc[3], abs=0.01)


@pytest.mark.parametrize("name", CHECKED)
def test_priors_are_power_scaled(name):
    fit = fitted(name)
    assert set(fit.summary().index) <= set(fit.sensitivity().table.index)


def test_a_tight_lkj_prior_moves_the_correlation_to_zero():
    found = fitted("slopes").sensitivity({"none": {"s_cor": LKJ(200)}})
    assert found.fits["none"].summary().loc["s_cor_Intercept_x", "sd"] < 0.07


def test_a_shared_parameter_is_reported_once():
    names = fitted("shared").summary().index
    assert "spde_range" in names and "yearly_range" not in names


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("slopes", {"scheme": "random"}),
        ("slopes", {"group": "area"}),
        ("leroux by year", {"scheme": "future"}),
        ("pairs", {"scheme": "random"}),
    ],
)
def test_cross_validation_predicts_what_was_held_out(name, options):
    found = ps.cross_validate(MODELS[name](), 2, **options, **QUIET)
    assert np.isfinite(found.table["crps"]).all()


# Files


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_fit_is_the_same_fit(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    assert loaded.model.priors == fit.model.priors
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    for term in fit._fitted.effect_names:
        pd.testing.assert_frame_equal(loaded.effect(term), fit.effect(term))
    new = ROWS[::7].assign(year=lambda rows: rows.year + 3)
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))


AREA = 'type = "IID", column = "area"'
EDGES = 'column = "area", graph = { type = "Graph", file = "edges.csv" }'
SPDE = """type = "SPDE", x = "east", y = "north", mesh = { type = "Mesh", nodes = "nodes.csv", \
triangles = "triangles.csv" }"""
FILES = {
    "slopes": f"""{{ type = "Varying", name = "s", column = ["Intercept", "x"], \
term = {{ {AREA} }} }}""",
    "car and sar": f'{{ type = "CAR", {EDGES} }}, {{ type = "SAR", {EDGES} }}',
    "pairs": '{ type = "IID", column = ["area", "kind"] }',
    "kinds": """{ type = "Interaction", name = "i", a = { type = "RW1", column = "year" }, \
b = { type = "Unstructured", column = "kind" } }""",
    "nested": f"""{{ type = "Varying", column = "x", name = "s", term = {{ type = "Interaction", \
a = {{ type = "Leroux", {EDGES} }}, b = {{ type = "AR1", column = "year" }} }} }}""",
    "shared": f"""{{ {SPDE} }}, {{ type = "Interaction", name = "yearly", a = {{ {SPDE} }}, \
b = {{ type = "IID", column = "year" }} }}""",
    "anisotropic": f"{{ {SPDE}, anisotropy = true }}",
    "barrier": f'{{ {SPDE}, barrier = {{ type = "Region", file = "wall.geojson" }} }}',
    "damped": '{ type = "Trend", order = 2, damped = true }',
    "panel": f"""{{ type = "Trend" }}, {{ type = "Interaction", name = "i", \
a = {{ type = "Besag", {EDGES} }}, b = {{ type = "AR", order = 1 }} }}""",
}
PRIORS = {
    "shared": 'yearly_range = { type = "Same", name = "spde_range" }',
    "kinds": 'i_cor = { type = "LKJ", eta = 4 }',
}


def edges():
    return pd.DataFrame(np.array(AREAS)[np.argwhere(np.triu(GRAPH.adjacency.toarray()))])


@pytest.mark.parametrize("name", FILES)
def test_a_model_file_states_the_same_model(name, tmp_path):
    model = MODELS[name]()
    model.data.to_csv(tmp_path / "rows.csv", index=False)
    edges().to_csv(tmp_path / "edges.csv", index=False, header=["from", "to"])
    pd.DataFrame(MESH.nodes).to_csv(tmp_path / "nodes.csv", index=False, header=["x", "y"])
    pd.DataFrame(MESH.triangles).to_csv(tmp_path / "triangles.csv", index=False, header=[*"abc"])
    if name == "barrier":
        geopandas = pytest.importorskip("geopandas")
        geopandas.GeoSeries([WALL], crs=32610).to_file(tmp_path / "wall.geojson")
    lines = [
        f'model = "{type(model).__name__}"\nformula = "{model.formula}"\ndata = "rows.csv"',
        'time = "year"' if isinstance(model, ps.DLM) else "",
        f"terms = [{FILES[name]}]\n[priors]\n{PRIORS.get(name, '')}",
    ]
    (tmp_path / "model.toml").write_text("\n".join(lines))
    read, _ = model_from_file(tmp_path / "model.toml")
    assert str(read) == str(model)
    np.testing.assert_allclose(read.simulate(seed=1).y, model.simulate(seed=1).y, atol=1e-6)


# Default priors

FACTORS = st.floats(-4, 4).map(lambda power: 10.0**power)


def units_of(name, response, column, distance):
    """By what a parameter is multiplied, when the data's columns are."""
    if name.endswith("_range"):
        return distance
    if name.endswith("_x_sd") or name in ("x", "s_sd"):
        return response / column
    has_units = name.endswith(("_sd", "_mean")) or name in ("sigma", "Intercept")
    return response if has_units else 1.0


def in_other_units(name, response, column, distance):
    mesh = ps.Mesh(MESH.nodes * distance, MESH.triangles)
    rows = ROWS.assign(y=ROWS.y * response, x=ROWS.x * column)
    rows[["east", "north"]] *= distance
    terms = {
        "varying field": [ps.Varying("x", field(mesh, anisotropy=True))],
        "barrier": [field(mesh, barrier=shapely.transform(WALL, lambda xy: xy * distance))],
    }
    return star(*terms[name], data=rows) if name in terms else MODELS[name]().replace(data=rows)


@pytest.mark.parametrize(
    "name",
    ["slopes", "nested", "kinds", "car and sar", "damped", "panel", "varying field", "barrier"],
)
@settings(max_examples=4)
@given(FACTORS, FACTORS, FACTORS)
def test_default_priors_are_free_of_units(name, response, column, distance):
    """One seed then draws the same parameters and the same responses, each in its own units."""
    first = in_other_units(name, 1, 1, 1).simulate(seed=1)
    second = in_other_units(name, response, column, distance).simulate(seed=1)
    for parameter, value in first.attrs["parameters"].items():
        expected = value * units_of(parameter, response, column, distance)
        assert second.attrs["parameters"][parameter] == pytest.approx(expected, rel=1e-6), parameter
    np.testing.assert_allclose(second.y / response, first.y, atol=1e-5 * first.y.abs().max())


@pytest.mark.parametrize("name", ["slopes", "leroux by year", "kinds", "pairs"])
@settings(max_examples=2)
@given(st.permutations(range(len(ROWS))), st.permutations(["p", "q", "r", "s", "t", "u"]))
def test_row_order_and_labels_change_no_prior_and_no_estimate(name, order, letters):
    renamed = dict(zip(AREAS, letters, strict=True))
    rows = ROWS.iloc[order].assign(area=lambda rows: rows.area.map(renamed))
    model = MODELS[name]()
    if name == "leroux by year":
        leroux = ps.Leroux("area", ps.Graph.from_edges(edges().replace(renamed)))
        model = star(ps.Interaction(leroux, ps.AR1("year"), name="i"), data=rows, formula="y ~ 1")
    model, fit = model.replace(data=rows), fitted(name)
    assert list(model.priors) == list(fit.model.priors)
    for own, other in zip(model.priors.values(), fit.model.priors.values(), strict=True):
        assert astuple(own) == pytest.approx(astuple(other))
    summary = fit.summary()
    shift = model.fit("laplace", draws=400, **QUIET).summary()["mean"] - summary["mean"]
    assert (shift.abs() < 0.02 * summary["sd"]).all()


def test_a_product_has_one_sd_whichever_factor_comes_first():
    leroux, years = ps.Leroux("area", GRAPH), ps.AR1("year")
    one, other = (star(ps.Interaction(*x, "i")).priors for x in [(leroux, years), (years, leroux)])
    assert one == other and [x for x in one if x.endswith("_sd")] == ["i_sd"]
    assert isinstance(one["i_sd"], PC) and one["i_phi"] == ps.priors.Uniform(0, 1)


@pytest.mark.parametrize("angle", [2, 178])
def test_a_direction_near_the_x_axis_is_recovered(angle):
    sites = pd.DataFrame(np.random.default_rng(1).random((400, 2)), columns=["east", "north"])
    mesh = ps.Mesh.from_points([(0, 0), (0, 1), (1, 0), (1, 1)], 0.09)
    rows = sites.assign(y=sites.east)
    model = star(field(mesh, anisotropy=True), data=rows, formula="y ~ 1")
    truth = {"Intercept": 0, "sigma": 0.1, "spde_sd": 1, "spde_range": 0.5}
    truth |= {"spde_anisotropy_ratio": 4, "spde_anisotropy_angle": angle}
    fit = model.replace(data=model.simulate(truth, seed=2)).fit("laplace", draws=400, **QUIET)
    found = fit.summary().loc["spde_anisotropy_angle"]
    assert found["sd"] < 6 and abs((found["mean"] - angle + 90) % 180 - 90) < 3 * found["sd"]
    assert fit.summary().loc["spde_anisotropy_ratio", "q2.5"] > 2

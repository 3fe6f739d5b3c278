"""GeoDataFrames, through every model that has sites or areas."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import pyspatial as ps
from pyspatial.priors import Fixed
from tests.models.inputs.cases import assert_same, quick

pytestmark = pytest.mark.filterwarnings("error::pyspatial.InputWarning")
UTM = "EPSG:32639"
XY = np.random.default_rng(1).uniform(0, 5e4, (14, 2)) + np.array([5e5, 39e5])
PLAIN = pd.DataFrame({"east": XY[:, 0], "north": XY[:, 1], "z": np.sin(XY.sum(axis=1) / 2e4)})
POINTS = gpd.GeoDataFrame(PLAIN[["z"]], geometry=shapely.points(XY), crs=UTM)
MODELS = ["STAR", "GLG", "SkewSGLMM", "CopulaRegression"]
REACH = 4e4


def model_of(name, data, *coords, reach=REACH, lonlat=None, **options):
    known = {"range": Fixed(reach), "sigma": Fixed(0.3)}
    if name == "STAR":
        known = {"spde_range": Fixed(reach), "spde_sd": Fixed(1), "sigma": Fixed(0.3)}
        options["terms"] = [ps.SPDE(*coords, lonlat=lonlat)]
    elif name == "CopulaRegression":
        options["correlation"] = ps.Spatial(*coords, lonlat=lonlat)
    else:
        options |= {"coords": coords or None, "lonlat": lonlat}
        options["mixing" if name == "GLG" else "skew"] = False
        own = ("smoothness", "nugget_ratio") if name == "GLG" else ("field_sd",)
        known |= dict.fromkeys(own, Fixed(0.5))
    return getattr(ps, name)("z ~ 1", data, priors=known, **options)


def moved(frame):
    return frame.drop(columns="z").set_geometry(frame.translate(300, -200))[:4]


@pytest.mark.parametrize("name", MODELS)
def test_points_stand_for_columns_and_other_systems_are_converted(name, tmp_path):
    new = moved(POINTS)
    columns = pd.DataFrame({"east": new.geometry.x, "north": new.geometry.y})
    expected = quick(model_of(name, PLAIN, "east", "north")).predict(columns)
    quick(model_of(name, POINTS)).save(tmp_path / "fit.nc")
    fit = ps.load(tmp_path / "fit.nc")
    assert "UTM zone 39N" in repr(fit.model.replace())
    assert_same(fit.predict(new.to_crs(4326)), expected, 1e-5)
    mapped = fit.predict(geometry=True)
    assert mapped.crs == UTM and mapped.geom_equals(POINTS).all()
    assert "UTM zone 39N" in fit.surface(size=5)["spatial_ref"].attrs["crs_wkt"]


@pytest.mark.parametrize("name", MODELS)
def test_degrees_mean_lonlat(name):
    degrees = POINTS.to_crs(4326)
    columns = degrees.assign(a=degrees.geometry.x, b=degrees.geometry.y)
    expected = quick(
        model_of(name, pd.DataFrame(columns[["a", "b", "z"]]), "a", "b", reach=40, lonlat=True)
    )
    assert model_of(name, degrees, reach=40)._bound.layout.lonlat
    assert not model_of(name, degrees, reach=0.4, lonlat=False)._bound.layout.lonlat
    found = quick(model_of(name, columns, "a", "b", reach=40))
    assert_same(found.predict(moved(POINTS)), expected.predict(moved(POINTS)))


@pytest.fixture(scope="module")
def kriging():
    return quick(model_of("GLG", PLAIN, "east", "north", crs=UTM))


def test_columns_follow_their_geometry_or_the_difference_is_named(kriging):
    expected, degrees = kriging.predict(PLAIN), POINTS.to_crs(4326)
    own = degrees.assign(east=degrees.geometry.x, north=degrees.geometry.y)
    for new in (degrees, own, degrees.join(PLAIN[["east", "north"]])):
        assert_same(kriging.predict(new), expected, 1e-4)
    with pytest.warns(ps.InputWarning, match="not where their geometry is"):
        kriging.predict(POINTS.assign(east=PLAIN["east"] / 1e3, north=PLAIN["north"] / 1e3))
    with pytest.warns(ps.InputWarning, match="no known CRS"):
        quick(kriging.model.replace(crs=None)).predict(degrees)


def test_unusable_geometry_is_named():
    holed = POINTS.set_geometry(POINTS.geometry.mask(POINTS.index == 3))
    for data, message in [
        (POINTS.set_geometry(POINTS.buffer(10)), "rows 0, 1.*not a point"),
        (holed, "'geometry.x' is missing.*row 3"),
        (PLAIN, "point geometry, which these rows lack"),
    ]:
        with pytest.raises(ps.InputError, match=message):
            model_of("GLG", data)
    assert len(model_of("GLG", holed, missing="drop").data) == 13
    with pytest.raises(ps.InputError, match="means degrees"):
        model_of("GLG", POINTS, lonlat=True, crs=UTM)
    with pytest.raises(ps.InputError, match="not known"):
        model_of("GLG", POINTS, crs="UTM 99")


def test_a_mesh_has_the_system_of_its_shapes():
    region = gpd.GeoSeries([POINTS.union_all().convex_hull.buffer(2e3)], crs=UTM).to_crs(4326)
    mesh = ps.Mesh.from_boundary(region, max_edge=15)
    assert mesh.lonlat and 5 < mesh.edge_length < 15 and mesh.project(POINTS)[1].all()
    assert ps.Mesh.from_dict(mesh.to_dict()).crs == mesh.crs
    assert not ps.Mesh.from_points(POINTS, max_edge=2e4).lonlat
    term, priors = ps.SPDE("x", "y", mesh), {"spde_range": Fixed(40), "spde_sd": Fixed(1)}
    fit = quick(ps.STAR("z ~ 1", POINTS, terms=[term], priors=priors).replace())
    assert np.corrcoef(fit.predict(POINTS)["mean"], POINTS["z"])[0, 1] > 0.9
    nodes = fit.effect("spde", geometry=True)
    assert nodes.crs == "EPSG:4326" and (nodes.get_coordinates().to_numpy() == mesh.nodes).all()
    with pytest.raises(ps.InputError, match="UTM zone 39N.*mesh is in 'WGS 84'"):
        ps.STAR("z ~ 1", POINTS.assign(x=XY[:, 0], y=XY[:, 1]), terms=[term])
    planar = ps.Mesh(mesh.nodes, mesh.triangles)
    with pytest.warns(ps.InputWarning, match="mesh is planar"):
        ps.STAR("z ~ 1", POINTS.to_crs(4326), terms=[replace(term, mesh=planar)])


def test_a_grid_is_in_the_system_of_the_sites(kriging):
    region = gpd.GeoSeries([shapely.box(5e5, 39e5, 5.2e5, 39.2e5)], crs=UTM)
    cells = ps.grid(POINTS, size=4, within=region.to_crs(4326))
    assert cells.crs == UTM and len(cells) == 16 and cells.within(region[0]).all()
    assert kriging.surface(cells)["mean"].shape == (4, 4)


@pytest.mark.parametrize("from_shapes", [True, False])
def test_areal_results_come_with_their_polygons(from_shapes, tmp_path):
    boxes = shapely.box(np.arange(5), 0, np.arange(1, 6), 1)
    areas = gpd.GeoDataFrame({"id": list("ecdab"), "z": [1.0, 3, 2, 5, 4]}, geometry=boxes, crs=UTM)
    graph = ps.Graph.from_polygons(areas, "id")
    if not from_shapes:
        graph = ps.Graph.from_adjacency(graph.adjacency, graph.areas)
    data = pd.DataFrame(areas[["id", "z"]]) if from_shapes else areas
    terms = [ps.Besag("id", graph, name="near"), ps.IID("id", name="own")]
    priors = dict.fromkeys(["near_sd", "own_sd"], Fixed(1))
    fit = quick(ps.STAR("z ~ 1", data[::-1], terms=terms, priors=priors))
    for name in ("near", "own"):
        fit.effect(name, geometry=True).to_file(tmp_path / "effect.gpkg")
        written = gpd.read_file(tmp_path / "effect.gpkg").set_index("id").loc[areas["id"]]
        assert written.crs == UTM and shapely.equals(written.geometry.array, boxes).all()
        assert written["mean"].tolist() == fit.effect(name)["mean"][areas["id"]].tolist()
    mapped = fit.predict(pd.DataFrame({"id": ["d", "e"]}), geometry=True)
    assert shapely.equals(mapped.geometry.array, boxes[[2, 0]]).all()
    assert "geometry" not in fit.predict(areas)


def test_areas_in_time_come_with_their_polygons_and_may_be_in_the_index():
    areas = gpd.GeoDataFrame({"id": list("bca")}, geometry=shapely.box(range(3), 0, range(1, 4), 1))
    graph = ps.Graph.from_polygons(areas.set_crs(UTM), "id")
    index = pd.MultiIndex.from_product([[2001, 2002, 2003], list("abc")], names=["year", "id"])
    data = pd.DataFrame({"z": np.sin(np.arange(9))}, index)
    priors = dict.fromkeys(["sigma", "sigma_phi", "level_sd", "level_phi"], Fixed(0.5))
    options = {"time": "year", "area": "id", "graph": graph, "terms": [ps.Trend()]}
    fit = quick(ps.SpaceTimeDLM("z ~ 1", data, priors=priors, **options))
    future = pd.DataFrame(index=pd.MultiIndex.from_product([[2004], ["c", "a"]], names=index.names))
    for table in (fit.effect("level", geometry=True), fit.forecast(1, future, geometry=True)):
        expected = areas.set_index("id").geometry[table.index.get_level_values("id")]
        assert table.crs == UTM and shapely.equals(table.geometry.array, expected.array).all()

import tomllib

import numpy as np
import pandas as pd
import pytest
import shapely
import tomli_w
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy.spatial.distance import cdist, pdist

from pyspatial import Mesh
from pyspatial.errors import InputError, InputWarning
from pyspatial.geometry.coordinates import EARTH_RADIUS, distances, to_sphere
from pyspatial.geometry.grids import grid
from pyspatial.geometry.kernels import matern
from tests.shared import reference, shared_data

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SITES = np.random.default_rng(0).uniform(size=(120, 2)) ** 2
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
HALVES = [(0, 1, 2), (0, 3, 2)]
LAKE = shapely.Polygon(
    [(0, 0), (4, 0), (4, 1), (1, 1), (1, 4), (0, 4)], [[(0.3, 0.3), (0.7, 0.3), (0.5, 0.8)]]
)


def shared_mesh(name):
    return Mesh(shared_data(f"{name}_nodes"), shared_data(f"{name}_triangles"))


def side_lengths(mesh):
    corners = (to_sphere(mesh.nodes) if mesh.lonlat else mesh.nodes)[mesh.triangles]
    return np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2), axis=1).T


def smallest_angles(mesh):
    a, b, c = side_lengths(mesh)
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c)))


def field_factor(mesh, xy, range_, sd):
    """B such that B'B is the covariance of the SPDE field at the sites."""
    kappa = np.sqrt(8) / range_
    operator = np.diag(kappa**2 * mesh.mass) + mesh.stiffness.toarray()
    solved = np.linalg.solve(operator, mesh.project(xy)[0].T.toarray())
    return np.sqrt(4 * np.pi * mesh.mass)[:, None] * kappa * sd * solved


@pytest.mark.parametrize("name", ["spde_toy", "parana_spacetime"])
def test_finite_elements_match_a_loop_over_basis_functions(name):
    mesh = shared_mesh(name)
    mass, stiffness = np.zeros(len(mesh)), np.zeros((len(mesh), len(mesh)))
    for triangle in mesh.triangles:
        plane = np.column_stack([np.ones(3), mesh.nodes[triangle]])
        area, gradients = abs(np.linalg.det(plane)) / 2, np.linalg.inv(plane)[1:]
        mass[triangle] += area / 3
        stiffness[np.ix_(triangle, triangle)] += area * gradients.T @ gradients
    np.testing.assert_allclose(mesh.mass, mass, rtol=1e-9)
    np.testing.assert_allclose(mesh.stiffness.toarray(), stiffness, atol=1e-9)
    assert mesh.extent == pytest.approx(pdist(mesh.nodes).max())


def ragged_mesh():
    """Stretched so that it is not Delaunay, with holes, and with triangles of both orientations."""
    mesh, rng = Mesh.from_points(SITES, 0.2, cutoff=0), np.random.default_rng(1)
    kept = rng.permuted(mesh.triangles[rng.uniform(size=len(mesh.triangles)) < 0.7], axis=1)
    used, triangles = np.unique(kept, return_inverse=True)
    return Mesh(mesh.nodes[used] * [30, 1], triangles.reshape(-1, 3))


@pytest.mark.parametrize("make", [ragged_mesh, lambda: shared_mesh("spde_toy")])
def test_projection_matches_a_search_of_every_triangle(make):
    mesh, rng = make(), np.random.default_rng(2)
    xy = rng.uniform(mesh.nodes.min(axis=0) - 0.1, mesh.nodes.max(axis=0) + 0.1, (1500, 2))
    expected = np.zeros((len(xy), len(mesh)))
    for triangle in mesh.triangles:
        corners = np.vstack([np.ones(3), mesh.nodes[triangle].T])
        weights = np.linalg.solve(corners, np.vstack([np.ones(len(xy)), xy.T])).T
        held = weights.min(axis=1) >= 0
        expected[np.ix_(held, triangle)] = weights[held]
    matrix, inside = mesh.project(xy)
    np.testing.assert_allclose(matrix.toarray(), expected, atol=1e-9)
    assert inside.tolist() == expected.any(axis=1).tolist() and 0.3 < inside.mean() < 0.95
    np.testing.assert_allclose(mesh.project(mesh.nodes)[0].toarray(), np.eye(len(mesh)), atol=1e-9)


def test_sites_on_the_border_far_away_or_none():
    mesh = Mesh(SQUARE, HALVES)
    matrix, inside = mesh.project([(1 + 1e-10, 0.25), (1.001, 0.5), (1e30, 1e30)])
    assert inside.tolist() == [True, False, False]
    np.testing.assert_allclose(matrix.toarray(), [[0, 0.75, 0.25, 0], [0] * 4, [0] * 4], atol=1e-9)
    assert mesh.project(np.empty((0, 2)))[0].shape == (0, 4)


LAYOUTS = {
    "clustered": SITES,
    "near repeats": np.vstack([SITES, SITES, SITES + 1e-7]),
    "grid": np.mgrid[:15, :15].reshape(2, -1).T,
    "transect": np.outer(np.arange(50), [3, 1]),
    "pair": np.array([(0, 0), (1, 0)]),
    "heavy tails": np.random.default_rng(3).standard_cauchy((300, 2)),
    "even": np.random.default_rng(4).uniform(size=(450, 2)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_default_meshes_are_small_well_shaped_and_cover_a_grid(layout):
    sites = pd.DataFrame(LAYOUTS[layout], columns=["x", "y"])
    mesh = Mesh.from_points(sites, lonlat=False)
    assert 1000 < len(mesh) < 2600 and smallest_angles(mesh).min() > 24.9
    assert mesh.project(pd.concat([sites, grid(sites, "x", "y")]))[1].all()
    assert mesh.mass.sum() == pytest.approx(shapely.MultiPoint(mesh.nodes).convex_hull.area)


@given(st.integers(0, 1000), st.floats(0.05, 0.5), st.floats(0, 0.1), st.floats(0, 1))
def test_edges_cutoff_and_margin_are_as_asked(seed, inner, cutoff, margin):
    sites = np.random.default_rng(seed).uniform(size=(60, 2)) ** 3
    mesh = Mesh.from_points(sites, (inner, 2 * inner), cutoff=cutoff, margin=margin)
    hull, longest = shapely.MultiPoint(sites).convex_hull, side_lengths(mesh)[2]
    fine = shapely.intersects(hull, shapely.polygons(mesh.nodes[mesh.triangles]))
    assert longest[fine].max() < 1.0001 * inner and longest.max() < 2.0001 * inner
    assert smallest_angles(mesh).min() > 24.9
    gaps = cdist(sites, mesh.nodes).min(axis=1)
    assert gaps.max() < 1.4 * cutoff + 2e-5
    assert pdist(sites[gaps < 1e-7]).min() > 0.999 * cutoff
    assert shapely.MultiPoint(mesh.nodes).convex_hull.exterior.distance(hull) > 0.89 * margin


@given(st.sampled_from(list(LAYOUTS)), st.floats(1e-2, 1e4), st.floats(-1e6, 1e6))
def test_row_order_units_and_offsets_change_nothing(layout, scale, offset):
    sites = LAYOUTS[layout]
    mesh = Mesh.from_points(sites)
    moved = Mesh.from_points(np.random.default_rng(0).permutation(sites) * scale + offset)
    assert len(moved) == len(mesh)
    assert cdist((moved.nodes - offset) / scale, mesh.nodes).min(axis=1).max() < 1e-5 * mesh.extent


def test_a_boundary_is_followed_when_there_is_no_margin():
    region = shapely.MultiPolygon([LAKE, shapely.box(2, 2, 3, 3)])
    mesh = Mesh.from_boundary(region, 0.3, margin=0)
    assert mesh.mass.sum() == pytest.approx(region.area)
    assert side_lengths(mesh).max() < 0.3001 and smallest_angles(mesh).min() > 24.9
    xy = np.random.default_rng(5).uniform(0, 4, (2000, 2))
    assert mesh.project(xy)[1].tolist() == shapely.contains_xy(region, *xy.T).tolist()
    assert mesh.project(shapely.get_coordinates(region.segmentize(0.07)))[1].all()
    assert Mesh.from_boundary(region).project(xy)[1].all()


def test_sharp_corners_spoil_only_their_own_triangles():
    mesh = Mesh.from_boundary([(0, 0), (1, 0), (0.8, 0.05)], 0.1, margin=0)
    assert mesh.mass.sum() == pytest.approx(0.025, rel=1e-5)
    assert len(mesh) < 200 and np.sum(smallest_angles(mesh) < 24.9) <= 4


def test_the_default_mesh_reproduces_dense_matern_kriging():
    data, fitted = shared_data("spde_toy"), reference("spde_toy")["hyper"]
    range_, sd, noise = (fitted[name]["q50"] for name in ("range", "sd_field", "sd_noise"))
    n, xy = len(data), np.vstack([data[["x", "y"]], grid(data, "x", "y", 25)])

    def kriging(covariance):
        covariance = covariance + 10**2  # the intercept's prior
        weights = np.linalg.solve(covariance[:n, :n] + noise**2 * np.eye(n), covariance[:n, n:])
        explained = np.sum(weights * covariance[:n, n:], axis=0)
        return data.z @ weights, np.sqrt(np.diag(covariance)[n:] - explained)

    factor = field_factor(Mesh.from_points(xy[:n]), xy, range_, sd)
    mean, spread = kriging(factor.T @ factor)
    exact_mean, exact_spread = kriging(sd**2 * matern(np.sqrt(8) / range_ * cdist(xy, xy), 1))
    errors = [(mean - exact_mean) / exact_spread, spread / exact_spread - 1]
    print("rms", np.sqrt(np.mean(np.square(errors), axis=1)), "worst", np.abs(errors).max(axis=1))
    assert np.sqrt(np.mean(np.square(errors), axis=1)).max() < 0.1
    assert np.abs(errors[0]).max() < 0.5 and np.abs(errors[1]).max() < 0.25


@pytest.mark.parametrize("corner", [(177, 60), (-3, -40), (0, 86.5)])
def test_degrees_give_a_matern_field_in_great_circle_kilometres(corner):
    sites = SITES[:40] * [360 if corner[1] > 80 else 6, 3] + corner
    sites[:, 0] = (sites[:, 0] + 180) % 360 - 180
    mesh, apart = Mesh.from_points(sites, lonlat=True), distances(sites, sites, lonlat=True)
    assert smallest_angles(mesh).min() > 24 and "km" in repr(mesh)
    assert mesh.extent == pytest.approx(distances(mesh.nodes, mesh.nodes, lonlat=True).max())
    range_ = apart.max() / 3
    factor = field_factor(mesh, sites, range_, 1)
    np.testing.assert_allclose(factor.T @ factor, matern(np.sqrt(8) * apart / range_, 1), atol=0.08)
    antipodes = sites * [1, -1] + [180, 0]
    assert not mesh.project(antipodes)[1].any()


def test_a_box_of_degrees_has_its_area_on_the_sphere():
    mesh = Mesh.from_boundary(shapely.box(170, 30, -170, 50), 100, margin=0, lonlat=True)
    band = np.sin(np.radians(50)) - np.sin(np.radians(30))
    assert mesh.mass.sum() == pytest.approx(EARTH_RADIUS**2 * np.radians(20) * band, rel=1e-3)
    assert 60 < mesh.edge_length < side_lengths(mesh).max() < 100.01


def test_sites_all_over_the_earth_get_a_globe():
    sites = np.random.default_rng(6).uniform(-1, 1, (200, 2)) * [180, 90]
    mesh = Mesh.from_points(sites, 800, lonlat=True)
    assert side_lengths(mesh).max() < 800 and mesh.project([*sites, (0, 90), (180, 0)])[1].all()
    assert mesh.mass.sum() == pytest.approx(4 * np.pi * EARTH_RADIUS**2, rel=0.005)
    height = to_sphere(mesh.nodes)[:, 2]  # a spherical harmonic, with eigenvalue 2 / R^2
    quotient = height @ mesh.stiffness @ height / (mesh.mass @ height**2)
    assert quotient * EARTH_RADIUS**2 == pytest.approx(2, rel=0.005)


def test_a_mesh_is_stored_drawn_and_unchangeable():
    mesh = Mesh(SQUARE, HALVES, lonlat=True)
    assert Mesh.from_dict(tomllib.loads(tomli_w.dumps(mesh.to_dict()))) == mesh
    assert mesh != Mesh(SQUARE, HALVES)
    assert repr(mesh) == "Mesh(4 nodes, 2 triangles, typical edge 111 km, extent 157 km)"
    figure = mesh.plot([(0.5, 0.5)])
    assert len(figure.axes[0].collections[0].get_segments()) == 5
    pyplot.close(figure)
    with pytest.raises(ValueError, match="read-only"):
        mesh.nodes[0] = 5


def test_columns_of_degrees_warn_unless_lonlat_is_given():
    with pytest.warns(InputWarning, match="lonlat=True"):
        Mesh.from_points(pd.DataFrame(SITES, columns=["lon", "lat"]), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mesh(SQUARE, np.add(HALVES, 1)), "subtract 1"),
        (lambda: Mesh(SQUARE, [(0, 1, 2), (0, 2.5, 3)]), "triangles 1 refer to no node"),
        (lambda: Mesh(SQUARE, [(0, 1, 2, 3)]), "three columns"),
        (lambda: Mesh(SQUARE, HALVES[:1]), "nodes 3 are in no triangle"),
        (lambda: Mesh(SQUARE, [*HALVES, (0, 1, 3)]), "triangles 0, 1, 2 overlap"),
        (lambda: Mesh(SQUARE, [*HALVES, (0, 1, 1)]), "triangles 2 have no area"),
        (lambda: Mesh([*SQUARE, (0, 0)], [(0, 1, 2), (4, 2, 3)]), "nodes 4 repeat"),
        (lambda: Mesh([(0, np.nan), *SQUARE[1:]], HALVES), "'y'.*rows 0"),
        (lambda: Mesh.from_dict({"nodes": SQUARE}), "'triangles'"),
        (lambda: Mesh.from_points([(1, 2), (1, 2)]), "two distinct sites"),
        (lambda: Mesh.from_points([(180, 2), (-180, 2)], lonlat=True), "two distinct sites"),
        (lambda: Mesh.from_points(SITES, 0), "max_edge must be a finite length above 0"),
        (lambda: Mesh.from_points(SITES, (0.5, 0.1)), "the smaller first"),
        (lambda: Mesh.from_points(SITES, cutoff=-1), "cutoff"),
        (lambda: Mesh.from_points(SITES, 1e-5), "the limit is"),
        (lambda: Mesh.from_points(SITES * 1000, lonlat=True), "lonlat=False"),
        (lambda: Mesh.from_boundary(SITES), "corners in order"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()

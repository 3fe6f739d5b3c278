import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from pyspatial.errors import InputError
from pyspatial.geometry.coordinates import distances, unwrap_longitudes
from pyspatial.geometry.grids import grid, to_xarray

SITES = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 1, 1], 80)[:, :2] * [4, 2])
SITES.columns = ["east", "north"]


def test_square_cells_cover_the_hull_and_little_more():
    cells = grid(SITES, "east", "north", 50)
    step = np.diff(np.unique(cells.east))
    assert np.allclose(step, step[0]) and np.allclose(np.diff(np.unique(cells.north)), step[0])
    assert 48 <= cells.east.nunique() <= 50
    assert distances(SITES, cells).min(axis=1).max() < step[0] / np.sqrt(2)
    hull = shapely.MultiPoint(SITES.to_numpy()).convex_hull
    assert shapely.distance(hull, shapely.points(cells.to_numpy())).max() < 0.1


@given(st.floats(1e-3, 1e3), st.floats(-1e6, 1e6))
def test_units_offsets_and_row_order_change_nothing(scale, offset):
    moved = grid(SITES[::-1] * scale + offset, "east", "north")
    np.testing.assert_allclose((moved - offset) / scale, grid(SITES, "east", "north"), atol=1e-5)


def test_constants_are_held_and_lists_crossed():
    months = pd.date_range("2020-01-01", periods=3, freq="MS")
    cells = grid(SITES, "east", "north", 10, soil="clay", month=months, depth=[1, 2])
    assert list(cells) == ["east", "north", "soil", "month", "depth"]
    assert len(cells) == 6 * len(grid(SITES, "east", "north", 10))
    assert not cells.duplicated().any() and cells.index.is_unique
    assert set(cells.soil) == {"clay"} and cells.month.dtype == months.dtype


def test_a_polygon_with_a_hole():
    ring = shapely.box(0, 0, 10, 10).difference(shapely.box(2, 2, 8, 8))
    assert len(grid(SITES, "east", "north", 10, within=ring)) == 64
    assert len(grid(SITES, "east", "north", 10, within=[(0, 0), (10, 0), (10, 5), (0, 5)])) == 50


@pytest.mark.parametrize("west", [178, -2, 358])
def test_degrees_on_both_sides_of_a_seam(west):
    longitudes = (SITES.east + west) % 360 if west > 180 else (SITES.east + west + 180) % 360 - 180
    sites = pd.DataFrame({"lon": longitudes, "lat": SITES.north + 59})
    cells = grid(sites, "lon", "lat", 30, lonlat=True)
    assert np.ptp(cells.lon) < 5 and cells.lon.abs().max() <= 360
    assert distances(sites, cells, lonlat=True).min(axis=1).max() < 6
    across, up = (np.diff(np.unique(cells[name]))[0] for name in cells)
    assert up / across == pytest.approx(0.5, rel=0.02)


def test_a_polygon_across_180_degrees_however_it_is_written():
    whole = shapely.box(178, -1, 182, 1)
    split = shapely.MultiPolygon([shapely.box(178, -1, 180, 1), shapely.box(-180, -1, -178, 1)])
    jumping = shapely.box(178, -1, -178, 1)
    cells = [grid(SITES, "x", "y", 8, lonlat=True, within=s) for s in (whole, split, jumping)]
    assert len(cells[0]) == 32 and cells[0].equals(cells[1]) and cells[0].equals(cells[2])


def test_sites_all_round_the_globe():
    sites = pd.DataFrame(np.random.default_rng(1).uniform(-1, 1, (500, 2)) * [180, 90])
    np.testing.assert_array_equal(unwrap_longitudes(sites.to_numpy()), sites)
    cells = grid(sites.set_axis(["x", "y"], axis=1), "x", "y", lonlat=True)
    assert np.ptp(cells.x) < 360 and cells.y.abs().max() <= 90


def test_xarray_matches_rows_by_label_and_leaves_gaps_empty():
    islands = shapely.box(0, 0, 2, 2).union(shapely.box(6, 3, 10, 5))
    cells = grid(SITES, "x", "y", 10, within=islands, t=[2, 1]).sample(frac=1, random_state=0)
    table = pd.DataFrame({"mean": cells.x + 10 * cells.y + 100 * cells.t}).sort_index()
    mean = to_xarray(cells, table, "x", "y", "t")["mean"]
    assert mean.sizes == {"t": 2, "y": 5, "x": 10} and mean.count() == len(cells)
    assert abs(mean - (mean.x + 10 * mean.y + 100 * mean.t)).max() < 1e-12
    first = cells.t == 1
    assert to_xarray(cells[first], table[first.sort_index()], "x", "y")["mean"].dims == ("y", "x")


def test_a_grid_rounded_in_a_file_is_still_a_grid():
    cells = grid(SITES, "east", "north", 100).round(3)
    assert to_xarray(cells, cells.assign(mean=1), "east", "north")["mean"].sum() == len(cells)


CELLS = grid(SITES, "east", "north", 8, t=[1, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: grid(SITES, "est", "north"), "Did you mean 'east'"),
        (lambda: grid(SITES[:1], "east", "north"), "two distinct sites"),
        (lambda: grid(SITES, "east", "north", 0.5), "whole number"),
        (lambda: grid(SITES, "east", "north", 100_000), "the limit is"),
        (lambda: grid(SITES, "east", "north", east=1), "sets 'east' itself"),
        (lambda: grid(SITES, "east", "north", t=[1, 1, 2]), "distinct values"),
        (lambda: grid(SITES, "east", "north", within=shapely.Point(0, 0)), "shapely polygon"),
        (lambda: grid(SITES, "east", "north", within=SITES), "Self-intersection"),
        (lambda: to_xarray(SITES, SITES, "east", "north"), "not on a regular grid"),
        (lambda: to_xarray(CELLS, CELLS, "east", "north"), "time="),
        (lambda: to_xarray(CELLS, CELLS[1:], "east", "north", "t"), "index"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()

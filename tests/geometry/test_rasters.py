"""Raster lookups, against xarray's own and against planes."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyspatial as ps

X, Y = np.arange(50.0, 53, 0.25), np.arange(37.0, 34, -0.5)
PLANE = xr.DataArray(3 * X + 7 * Y[:, None], {"lat": Y, "lon": X}, name="height")
SITES = pd.DataFrame(
    np.random.default_rng(1).uniform([50, 34.5], [52.7, 37], (30, 2)), range(100, 130), ["a", "b"]
)


def lookup(raster, sites=SITES, **options):
    return ps.sample_raster(raster, sites, ("a", "b"), **options)["height"]


@pytest.mark.parametrize(
    "raster", [PLANE, PLANE.T, PLANE[::-1], PLANE.expand_dims("band").to_dataset()]
)
def test_the_cell_or_the_interpolation_at_each_site(raster):
    cells = PLANE.sel(lon=SITES["a"].to_xarray(), lat=SITES["b"].to_xarray(), method="nearest")
    np.testing.assert_array_equal(lookup(raster), cells)
    np.testing.assert_allclose(lookup(raster, method="linear"), 3 * SITES["a"] + 7 * SITES["b"])


def test_sites_and_cells_are_converted_to_the_system_of_the_raster():
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*SITES.T.values), crs=4326).to_crs(32639)
    np.testing.assert_array_equal(ps.sample_raster(PLANE, points)["height"], lookup(PLANE))
    cells = ps.grid(points.clip(points.union_all().centroid.buffer(8e4)), size=6, height=PLANE)
    assert cells["height"].equals(ps.sample_raster(PLANE, cells[["geometry"]])["height"])
    east, north = np.arange(3e5, 8e5, 1e3), np.arange(37e5, 42e5, 1e3)
    projected = xr.DataArray(east + 0 * north[:, None], {"y": north, "x": east}, name="height")
    projected.coords["spatial_ref"] = (), 0, {"crs_wkt": points.crs.to_wkt()}
    np.testing.assert_allclose(lookup(projected, crs=4326, method="linear"), points.geometry.x)


def test_longitudes_go_round():
    lon = np.arange(0.0, 360)
    world = xr.DataArray([lon, lon], {"lat": [0, 1], "lon": lon}, name="height")
    sites = pd.DataFrame({"a": [-10.2, -0.3, 359.4, 180], "b": 0.2})
    assert lookup(world, sites).tolist() == [350, 0, 359, 180]


def test_a_further_dimension_is_matched_by_its_column():
    yearly = PLANE + xr.DataArray([0, 1000], {"year": [2020, 2021]})
    sites = SITES.assign(year=2020 + SITES.index % 2)
    expected = lookup(PLANE) + 1000 * (SITES.index % 2)
    np.testing.assert_array_equal(lookup(yearly.rename("height"), sites), expected)
    for unusable, message in ((SITES, "dimension 'year'"), (sites.assign(year=1999), "'1999'")):
        with pytest.raises(ps.InputError, match=message):
            lookup(yearly.rename("height"), unusable)


@pytest.mark.parametrize("method", ["nearest", "linear"])
def test_empty_cells_and_sites_outside(method):
    coast = PLANE.where(PLANE["lon"] < 51.1, -9999).assign_attrs(_FillValue=-9999)
    found = lookup(coast, method=method)
    assert found.isna().equals(SITES["a"] > 51.125) and found.min() > 0
    far = SITES.assign(a=SITES["a"].mask(SITES.index == 103, 52.9))
    with pytest.raises(ps.InputError, match="rows 103 lie outside.*49.875 to 52.875"):
        lookup(PLANE, far, method=method)
    assert lookup(PLANE, far, outside="missing").isna().tolist() == (far.index == 103).tolist()

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyspatial.errors import InputError, InputWarning
from pyspatial.geometry.coordinates import (
    EARTH_RADIUS,
    LocalProjection,
    distances,
    distinct_sites,
    read_coordinates,
)

UNIT = np.random.default_rng(0).random((40, 2))
DEGREE = EARTH_RADIUS * np.pi / 180


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "category", "string", "double[pyarrow]"])
def test_any_column_type_is_read(dtype):
    data = pd.DataFrame({"east ing": [1, 2], "شمال": [3, 4]}).astype(dtype)
    assert read_coordinates(data, "east ing", "شمال", None).tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize("bad", [np.nan, np.inf, pd.NA, None, "12 N"])
def test_a_bad_coordinate_is_named_by_column_and_row(bad):
    data = pd.DataFrame({"x": [1, 2], "y": [3, bad]}, index=["Azadi", "Bazar"])
    with pytest.raises(InputError, match="'y'.*rows 'Bazar'"):
        read_coordinates(data, "x", "y", False)


def test_an_unknown_column_is_named():
    with pytest.raises(InputError, match="Did you mean 'northing'"):
        read_coordinates(pd.DataFrame({"x": [1], "northing": [1]}), "x", "northin", None)


def test_degrees_out_of_range_are_named():
    data = pd.DataFrame({"a": [35, 36], "b": [80, 139]})
    with pytest.raises(InputError, match="latitude 'b'.*rows 1.*longitude first"):
        read_coordinates(data, "a", "b", True)


@pytest.mark.parametrize(
    ("xy", "names"),
    [
        (UNIT, ["Lon", "Lat"]),
        (UNIT, ["decimalLongitude", "decimalLatitude"]),
        (UNIT + np.array([35, 139]), ["site_lat", "site_lng"]),
        (UNIT * (18, 14) + (44, 25), ["x", "y"]),
        (UNIT * (6, 4) + (-54, -26), ["x", "y"]),
    ],
)
def test_degrees_warn_unless_lonlat_is_given(xy, names):
    data = pd.DataFrame(xy, columns=names)
    with pytest.warns(InputWarning, match="lonlat=True"):
        read_coordinates(data, *names, None)
    with warnings.catch_warnings(action="error"):
        assert_array_equal(read_coordinates(data, *names, False), xy)


@pytest.mark.parametrize(
    ("xy", "names"),
    [
        (UNIT, ["x", "y"]),
        (UNIT, ["along", "plate"]),
        (UNIT * 80, ["x", "y"]),
        (UNIT * 10 + 20, ["x", "y"]),
        (UNIT * 40 - 20, ["x", "y"]),
        (np.round(UNIT * 5) + np.array([30, 1]), ["x", "y"]),
        (UNIT * 1e4 + (5e5, 4e6), ["lon", "lat"]),
    ],
)
def test_planar_coordinates_do_not_warn(xy, names):
    with warnings.catch_warnings(action="error"):
        assert_array_equal(read_coordinates(pd.DataFrame(xy, columns=names), *names, None), xy)


def test_latitude_given_first_warns():
    with pytest.warns(InputWarning, match="longitude first"):
        read_coordinates(pd.DataFrame(UNIT, columns=["lat", "lon"]), "lat", "lon", True)


def test_distances():
    assert distances([[0, 0]], [[3, 4], [0, 0]], False).tolist() == [[5, 0]]
    found = distances([[179.5, 0]], [[-179.5, 0], [20, 90], [-0.5, 0], [179.5, 1e-6]], True)
    assert_allclose(found, DEGREE * np.array([[1, 90, 180, 1e-6]]), rtol=1e-7)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e4, 4e6)])
def test_near_sites_merge_whatever_the_row_order(scale, shift):
    xy = np.vstack([UNIT, UNIT[:5], UNIT[:9] + 1e-7, UNIT[:2] + 1e-4]) * scale + shift
    sites, index = distinct_sites(xy, False)
    assert len(sites) == 42
    assert_allclose(sites[index], xy, atol=2e-7 * scale, rtol=0)
    order = np.random.default_rng(1).permutation(len(xy))
    again, shuffled = distinct_sites(xy[order], False)
    assert_array_equal(again, sites)
    assert_array_equal(shuffled, index[order])


def test_one_place_with_two_longitudes_is_one_site():
    _, index = distinct_sites([[180, 10], [-180, 10], [5, 90], [70, 90]], True)
    assert index.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("corner", [(50, 35), (179, -18), (10, 88)])
def test_the_local_projection_keeps_distances_and_inverts(corner):
    lonlat = 2 * UNIT + corner
    lonlat[:, 0] = (lonlat[:, 0] + 180) % 360 - 180
    projection = LocalProjection(lonlat)
    xy = projection.forward(lonlat)
    assert_allclose(distances(xy, xy, False), distances(lonlat, lonlat, True), rtol=3e-4)
    assert_allclose(projection.inverse(xy), projection.unwrap(lonlat), atol=1e-9)
    assert np.ptp(projection.inverse(xy)[:, 0]) < 2
    assert (projection.forward(projection.centre + 0.1) > 0).all()

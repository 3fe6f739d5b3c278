"""Compiled and hand-written parts of the integration, against scipy's."""

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pyspatial.inference.designs import farthest_points
from pyspatial.inference.sobol import even_points
from pyspatial.inference.spline import Spline


@pytest.mark.parametrize(("count", "dimension"), [(1, 3), (300, 13), (5000, 6), (20, 14)])
def test_sobol_points_are_those_of_scipy(count, dimension):
    theirs = qmc.Sobol(dimension, bits=20, rng=np.random.default_rng(3)).random_base2(13)[:count]
    ours = even_points(np.random.default_rng(3), count, dimension)
    np.testing.assert_array_equal(ours, theirs + 2.0**-21)


@pytest.mark.parametrize("size", [1, 3])
def test_the_spline_and_its_left_out_errors_match_scipys(size):
    rng = np.random.default_rng(size)
    places, values, new = (rng.normal(size=shape) for shape in [(30, size), (30, 4), (101, size)])

    def theirs(kept):
        return RBFInterpolator(places[kept], values[kept], smoothing=0.1, kernel="cubic", degree=2)

    ours = Spline(places, values, np.full(30, 0.1))
    np.testing.assert_allclose(ours(new).T, theirs(slice(None))(new), atol=1e-5)
    left_out = theirs(slice(1, None))(places[:1])[0, 0]
    assert ours.errors[0] == pytest.approx(values[0, 0] - left_out, abs=1e-5)


def test_each_farthest_point_is_the_best_given_those_before():
    rng = np.random.default_rng(0)
    candidates, merit, taken = rng.normal(size=(99, 3)), rng.random(99), rng.normal(size=(5, 3))
    for chosen in farthest_points(candidates, merit, taken, 6):
        assert chosen == np.argmax(merit * cdist(candidates, taken).min(axis=1) ** 2)
        taken = np.vstack([taken, candidates[chosen]])

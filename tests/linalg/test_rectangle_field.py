"""With every earlier node as a neighbour, the sparse rectangle is the dense one."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from pyspatial.geometry.neighbours import earlier_neighbours
from pyspatial.linalg.conditionals import conditionals, tabulate
from pyspatial.linalg.emulator import Emulator
from pyspatial.linalg.rectangle import Innovations, Rectangle, jackknife_error, pool
from pyspatial.linalg.rectangle_field import Field, FieldRectangle, Pattern
from pyspatial.linalg.rectangle_sites import hermite_means

NODES = 30
POINTS = np.random.default_rng(0).random((NODES, 2))
TABLE = tabulate(lambda distance: np.exp(-distance))
CASES = [
    (sides, nugget, repeats)
    for sides in ("points", "counts", "binary", "censored")
    for nugget, repeats in ((0.0, 0), (0.2, 0), (0.1, 12))
]


def both(sides, nugget, repeats, reach=0.3):
    node = np.append(np.arange(NODES), np.arange(repeats) // 2)
    pattern = Pattern(earlier_neighbours(POINTS, NODES - 1), node)
    root = conditionals(POINTS / reach, pattern.members, TABLE, 0.0)
    field = Field(pattern, root, np.sqrt(1 - nugget), nugget)
    covariance = (1 - nugget) * np.exp(-cdist(POINTS[node], POINTS[node]) / reach)
    covariance += nugget * np.eye(len(node))
    lower = upper = z = field.draw(np.random.default_rng(1))
    if sides == "censored":
        lower, upper = np.minimum(z, np.median(z)), np.where(z > np.median(z), np.inf, z)
    elif sides != "points":
        margin = stats.poisson(2) if sides == "counts" else stats.bernoulli(0.4)
        y = margin.ppf(special.ndtr(z))
        lower, upper = special.ndtri(margin.cdf([y - 1, y]))
    sparse = FieldRectangle(field, lower, upper)
    for _ in range(2):
        sparse = FieldRectangle(field, lower, upper, sparse.start)
    return sparse, Rectangle(Innovations.from_covariance(covariance), lower, upper)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_expectation_propagation_is_that_of_the_dense_form(case):
    sparse, dense = both(*case)
    assert sparse.settled
    np.testing.assert_allclose(sparse.approximate(), dense.approximate(), atol=1e-5)
    np.testing.assert_allclose(sparse.cavities, dense.cavities, atol=1e-5)


@pytest.mark.parametrize("case", [x for x in CASES if x[0] != "points"], ids=str)
def test_the_correction_is_most_of_the_simulated_error(case):
    sparse, dense = both(*case)
    value, without_each = pool(dense.estimate(np.random.default_rng(2), 4096, 10))
    error = value - dense.approximate()[0]
    assert abs(sparse.correction() - error) < 0.2 * abs(error) + 4 * jackknife_error(without_each)


@pytest.mark.parametrize("case", [("binary", 0.0, 0), ("counts", 0.1, 12)], ids=str)
def test_draws_are_inside_and_spread_as_the_exact_ones(case):
    (sparse, dense), rng, count = both(*case), np.random.default_rng(3), 2000
    draws = sparse.draws(rng, count).T
    exact = np.array([dense.draw(rng, 64)[1] for _ in range(count)])
    assert ((sparse.lower <= draws) & (draws <= sparse.upper)).all()
    draws, exact = (np.column_stack([x, x.mean(axis=1)]) for x in (draws, exact))
    error = 4 * np.sqrt(2 / count)
    assert (np.abs(draws.mean(axis=0) - exact.mean(axis=0)) < error * exact.std(axis=0)).all()
    np.testing.assert_allclose(draws.std(axis=0), exact.std(axis=0), rtol=error)


@pytest.mark.parametrize("limits", [(-np.inf, 0.3), (1.0, 1.4), (9.0, np.inf), (-3.0, np.inf)])
def test_hermite_means_hold_the_skewness_and_kurtosis(limits):
    lower, upper = np.array(limits)[:, None]
    means = hermite_means(1 + 2 * lower, 1 + 2 * upper, np.ones(1), np.full(1, 4.0), 4)[:, 0]
    np.testing.assert_allclose(means, [1, 0, 0, *stats.truncnorm(*limits).stats("sk")], atol=1e-5)


def test_the_emulator_learns_a_function_and_knows_its_error():
    def function(x):
        return np.sin(x[:, 0]) * np.exp(x[:, 1] / 2)

    known, new = np.random.default_rng(4).standard_normal((2, 40, 2))
    slopes = np.column_stack([np.cos(known[:, 0]) * np.exp(known[:, 1] / 2), function(known) / 2])
    settings = np.full(40, 1e-4), np.array([2.0, 4.0]), 3.0
    errors = []
    for axes in (np.array([1, 0]), np.zeros(0, int)):
        emulator = Emulator(known, function(known), slopes[:, axes], axes, *settings)
        errors.append(np.abs(emulator.mean(new) - function(new)))
        assert np.mean(errors[-1] < 2 * emulator.sd(new)) > 0.8
    assert errors[0].mean() < min(1e-3, errors[1].mean())

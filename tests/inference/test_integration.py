"""Integration over parameters, against brute-force sums on fine grids."""

import numpy as np
import pytest
from scipy import special

from pyspatial import InputError
from pyspatial.components.parameters import Parameter, Parameters
from pyspatial.inference.designs import central_composite
from pyspatial.inference.explorer import Explorer
from pyspatial.inference.integration import integrate
from pyspatial.inference.mode import find_mode, with_differences
from pyspatial.priors import PC, Uniform


def variance_components(loadings, squares, counts):
    """Groups of normal values whose variances are sums of squared parameters."""

    def log_likelihood(u):
        variances = np.exp(2 * u) @ np.array(loadings, float).T + 0.05
        return -0.5 * (np.log(variances) + np.array(squares) / variances) @ np.array(counts)

    return log_likelihood, Parameters(
        Parameter(f"part{j}_sd", PC(3, 0.05)) for j in range(len(loadings[0]))
    )


def mixing_weight():
    def log_likelihood(u):
        sd, phi = np.exp(u[..., 0]), special.expit(u[..., 1])
        variances = sd[..., None] ** 2 * (1 + phi[..., None] * np.array([3, -0.6])) + 0.1
        return -0.5 * (np.log(variances) + np.array([3, 0.5]) / variances) @ np.array([8, 40])

    return log_likelihood, Parameters(
        [Parameter("field_sd", PC(3, 0.05)), Parameter("phi", Uniform(0, 1), upper=1)]
    )


CASES = {
    "piled at zero": variance_components([[1]], [0.04], [30]),
    "sharp": variance_components([[1, 0], [1, 1]], [1, 3], [5000, 2000]),
    "only the sum is known": variance_components([[1, 1]], [1], [100]),
    "an arc": variance_components([[1, 1], [1, 3]], [1, 1.5], [200, 10]),
    "three, one at zero": variance_components(
        [[1, 0, 0], [1, 1, 0], [1, 1, 4]], [1, 0.9, 5], [60, 30, 6]
    ),
    "bounded": mixing_weight(),
}


def run(log_likelihood, parameters, method="auto", budget=300, cheap=True):
    density = with_differences(lambda u: log_likelihood(u) + parameters.log_prior(u))
    mode = find_mode(density, parameters.initial())
    return integrate(log_likelihood, parameters, mode, method, budget=budget, cheap=cheap)


def brute_force(log_likelihood, parameters, mode):
    sds = np.sqrt(np.diag(mode.covariance))
    sds, count = (
        np.where(sds > 0.2, np.maximum(sds, 0.6), sds),
        {1: 2000, 2: 400, 3: 90}[len(mode.point)],
    )
    axes = [np.linspace(m - 13 * s, m + 9 * s, count) for m, s in zip(mode.point, sds, strict=True)]
    u = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    log_density = log_likelihood(u) + parameters.log_prior(u)
    evidence = special.logsumexp(log_density) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    weights, values = special.softmax(log_density), parameters.values(u)
    means = {name: weights @ x for name, x in values.items()}
    return evidence, {x: (means[x], np.sqrt(weights @ (values[x] - means[x]) ** 2)) for x in values}


@pytest.mark.parametrize("method", ["auto", "grid"])
@pytest.mark.parametrize("case", CASES)
def test_moments_and_evidence_match_brute_force(case, method):
    found = run(*CASES[case], method)
    evidence, exact = brute_force(*CASES[case], found.mode)
    assert not found.problems()
    assert found.log_evidence == pytest.approx(evidence, abs=0.03)
    at_points = found.parameters.values(found.points)
    for name, (mean, sd) in exact.items():
        assert found.marginals()[name][0] == pytest.approx(mean, abs=0.03 * sd)
        assert found.marginals()[name][1] == pytest.approx(sd, rel=0.04)
        assert found.weights @ at_points[name] == pytest.approx(mean, abs=0.1 * sd)


@pytest.mark.parametrize("method", ["ccd", "mode"])
def test_small_designs_are_right_for_a_nearly_normal_posterior(method):
    found = run(*CASES["sharp"], method)
    evidence, exact = brute_force(*CASES["sharp"], found.mode)
    assert found.log_evidence == pytest.approx(evidence, abs=0.02)
    for name, (mean, sd) in exact.items():
        assert found.marginals()[name][:2] == pytest.approx([mean, sd], abs=0.05 * sd)


def test_draws_are_continuous_and_paired_with_points_near_them():
    found = run(*CASES["only the sum is known"])
    u, owner = found.draw(np.random.default_rng(1), 2000)
    assert len(np.unique(u[:, 0])) == 2000
    assert np.bincount(owner, minlength=len(found.weights)) / 2000 == pytest.approx(
        found.weights, abs=1e-3
    )
    assert np.corrcoef(np.exp(u[:, 0]), np.exp(found.points[owner, 0]))[0, 1] > 0.85


@pytest.mark.parametrize(
    ("dimension", "points"), [(2, 9), (3, 15), (4, 25), (5, 27), (6, 45), (8, 81)]
)
def test_central_composite_designs_have_the_published_sizes(dimension, points):
    design = central_composite(dimension)
    pairs = (design[:, :, None] * design[:, None, :])[:, *np.triu_indices(dimension)]
    quadratic = np.column_stack([np.ones(points), design, pairs])
    assert np.linalg.matrix_rank(quadratic) == quadratic.shape[1]


def test_where_the_spline_fails_the_cloud_itself_is_evaluated(monkeypatch):
    monkeypatch.setattr(Explorer, "refine", lambda *_: 1.0)
    found = run(*CASES["three, one at zero"])
    evidence, exact = brute_force(*CASES["three, one at zero"], found.mode)
    assert found.evaluations > 4096 and not found.problems()
    assert found.log_evidence == pytest.approx(evidence, abs=0.03)
    for name, (mean, sd) in exact.items():
        assert found.marginals()[name][:2] == pytest.approx([mean, sd], abs=0.05 * sd)


@pytest.mark.parametrize("enough", [200, 1000])
def test_a_wild_spline_gets_more_points_or_else_gives_way_to_the_mode(monkeypatch, enough):
    refine = Explorer.refine
    monkeypatch.setattr(
        Explorer,
        "refine",
        lambda self, most, cheap: refine(self, most, cheap) + 5 * (most < enough),
    )
    found = run(*CASES["sharp"], budget=20, cheap=False)
    assert found.failed == bool(found.problems()) == (len(found.points) == 1) == (enough > 200)
    assert found.log_evidence == pytest.approx(
        brute_force(*CASES["sharp"], found.mode)[0], abs=0.03
    )


def test_a_grid_in_many_dimensions_is_refused():
    with pytest.raises(InputError, match="limit is 4"):
        run(*variance_components(np.eye(5), np.ones(5), np.full(5, 50)), "grid")

"""Matern fields against the dense Gaussian process, and what their checks notice."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pyspatial as ps
from pyspatial.inference.laplace import lean
from pyspatial.priors import Fixed, LogNormal, Normal
from tests.models.latent.kernels import at_sites

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
QUIET = {"seed": 1, "progress": False}
KNOWN = {"sigma": Fixed(0.3), "matern_range": Fixed(0.4), "matern_sd": Fixed(1.0)}
WIDE = {"Intercept": Normal(0, 3)}


@cache
def simulated(count, smoothness=0.5, reach=0.4, noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.random((count, 2))
    root = np.linalg.cholesky(at_sites(xy, reach, 1.0, smoothness) + 1e-8 * np.eye(count))
    field = root @ rng.normal(size=count)
    columns = {"z": field + rng.normal(0, noise, count), "n": rng.poisson(np.exp(0.5 + field))}
    return pd.DataFrame(xy, columns=["u", "v"]).assign(**columns)


def star(data, formula="z ~ 1", priors=None, family="gaussian", **options):
    terms = [ps.Matern("u", "v", **options)]
    return ps.STAR(formula, data, family=family, terms=terms, priors=WIDE | (priors or {}))


def kriged(data, new, covariance, sigma):
    """The log-likelihood, and the mean and covariance of the linear predictor at new rows."""
    seen, whole = len(data), covariance + 9
    total = whole[:seen, :seen] + sigma**2 * np.eye(seen)
    gain = np.linalg.solve(total, whole[:seen, seen:]).T
    log_likelihood = stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(np.linalg.cholesky(total))
    ).logpdf(data.z)
    return log_likelihood, gain @ data.z, whole[seen:, seen:] - gain @ whole[:seen, seen:]


def with_a_gap(count):
    data = simulated(count)
    hidden = (np.hypot(data.u - 0.5, data.v - 0.5) < 0.15) | (data.index < 15)
    return data[~hidden], pd.concat([data[hidden], data[~hidden].head(5)])


def sites_of(*frames):
    return pd.concat(frames)[["u", "v"]].to_numpy()


@pytest.mark.parametrize("is_lean", [False, True])
def test_predictions_from_four_draws_are_those_of_dense_kriging(is_lean, monkeypatch):
    monkeypatch.setattr(lean, "_EXACT_WORK", 0 if is_lean else np.inf)
    data, new = with_a_gap(600)
    data = pd.concat([data, data.head(40).assign(z=data.z + 0.2)])  # repeated sites
    fit = star(data, priors=KNOWN).fit("laplace", draws=4, **QUIET)
    evidence, mean, spread = kriged(data, new, at_sites(sites_of(data, new), 0.4, 1, 0.5), 0.3)
    sd, found = np.sqrt(spread.diagonal() + 0.3**2), fit.predict(new, exceeds=1.0)
    assert fit.criteria()["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.5)
    np.testing.assert_allclose((found["mean"] - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.01)
    np.testing.assert_allclose((found["q97.5"] - mean) / sd, 1.96, atol=0.12)
    np.testing.assert_allclose(found["exceeds"], stats.norm.sf(1, mean, sd), atol=0.04)
    pd.testing.assert_frame_equal(fit.predict(new[3:9], exceeds=1.0), found[3:9], rtol=1e-6)


def test_joint_draws_at_new_sites_have_the_dense_covariance():
    data, new = with_a_gap(600)
    fit = star(data, priors=KNOWN).fit("laplace", draws=4000, **QUIET)
    spread = kriged(data, new, at_sites(sites_of(data, new), 0.4, 1, 0.5), 0.3)[2]
    found, sd = np.cov(fit.predict(new, "linear", draws=True)[0].T), np.sqrt(spread.diagonal())
    np.testing.assert_allclose((found - spread) / np.outer(sd, sd), 0, atol=6 / np.sqrt(4000))


@pytest.mark.parametrize("method", ["laplace", pytest.param("hmc", marks=pytest.mark.slow)])
def test_the_posterior_is_that_of_the_dense_process_by_quadrature(method):
    data, new = with_a_gap(150)
    priors = {
        "sigma": Fixed(0.3),
        "matern_range": LogNormal(-1, 0.6),
        "matern_sd": LogNormal(0, 0.4),
    }
    fit = star(data, priors=priors).fit(method, **QUIET)
    axes = np.meshgrid(np.linspace(-3, 1, 25), np.linspace(-0.8, 1, 25))
    logs = np.column_stack([x.ravel() for x in axes])
    found = [kriged(data, new, at_sites(sites_of(data, new), *x, 0.5), 0.3) for x in np.exp(logs)]
    heights = np.array([x[0] for x in found]) + stats.norm.logpdf(logs, [-1, 0], [0.6, 0.4]).sum(1)
    means = np.hstack([np.exp(logs), [x[1] for x in found]])
    variances = np.hstack([0 * logs, [x[2].diagonal() for x in found]])
    mean = special.softmax(heights) @ means
    sd = np.sqrt(special.softmax(heights) @ (variances + (means - mean) ** 2))
    table = pd.concat([fit.summary().iloc[1:], fit.predict(new, "linear")])
    np.testing.assert_allclose((table["mean"] - mean) / sd, 0, atol=0.12)
    np.testing.assert_allclose(table["sd"], sd, rtol=0.05 if method == "laplace" else 0.12)
    assert fit.check().ok


@pytest.mark.parametrize(("formula", "family"), [("z ~ u", "gaussian"), ("n ~ u", "poisson")])
def test_the_linear_time_fit_is_the_fit_by_the_exact_factor(formula, family, monkeypatch):
    def fitted():
        priors = {"matern_range": LogNormal(-1, 0.5)}
        model = star(simulated(1200), formula, priors, family, neighbours=15)
        fit = model.fit("laplace", draws=100, **QUIET)
        return pd.concat([fit.summary(), fit.effect("matern")[::20]])

    exact = fitted()
    for name, value in {
        "_EXACT_WORK": 0,
        "_WORTH_A_SKETCH": 0,
        "_COARSEST": 200,
        "_PATCH": 9,
    }.items():
        monkeypatch.setattr(lean, name, value)
    found = fitted()
    np.testing.assert_allclose((found["mean"] - exact["mean"]) / exact["sd"], 0, atol=0.1)
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.1)


def test_too_few_neighbours_fail_the_check_and_by_default_more_are_taken(tmp_path):
    data = simulated(1010, 2.5, noise=0.05)
    known = {"sigma": Fixed(0.05), "matern_range": Fixed(0.4)}
    check = star(data, priors=known, smoothness=2.5, neighbours=4).fit("laplace", **QUIET).check()
    assert "4 neighbours are too few" in str(check)
    fit = star(data, priors=known, smoothness=2.5).fit("laplace", **QUIET)
    assert fit.check().diagnostics["neighbours"] > 15
    fit.save(tmp_path / "fit.nc")
    new = data.head(5).assign(u=0.5)
    pd.testing.assert_frame_equal(ps.load(tmp_path / "fit.nc").predict(new), fit.predict(new))


def test_a_smooth_field_deep_in_a_gap_warns_of_its_wide_sds():
    data = simulated(2000, 2.5)
    data = data[np.hypot(data.u - 0.5, data.v - 0.5) > 0.25]
    fit = star(data, priors=KNOWN | {"matern_range": Fixed(1)}, smoothness=2.5, neighbours=15)
    with pytest.warns(ps.FitWarning, match="wider than they need be"):
        fit.fit("laplace", **QUIET).predict(pd.DataFrame({"u": [0.5, 0.4], "v": 0.5}))


def test_the_smoothness_is_recovered():
    model = star(
        simulated(500, 1.5, noise=0.02),
        priors={"sigma": Fixed(0.02)},
        smoothness=LogNormal(-0.5, 1),
    )
    found = model.fit("laplace", **QUIET).summary().loc["matern_smoothness"]
    assert found["sd"] < 0.2
    assert abs(found["mean"] - 1.5) < 3 * found["sd"]


def test_on_the_sphere_distances_are_chords_in_km_across_the_date_line():
    data = simulated(25).assign(
        u=lambda x: (170 + 20 * x.u + 180) % 360 - 180, v=lambda x: 60 + 20 * x.v
    )
    fit = star(data, priors=KNOWN | {"matern_range": Fixed(900)}, lonlat=True).fit(
        "laplace", **QUIET
    )
    lon, lat = np.radians(sites_of(data)).T
    space = 6371.0088 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    covariance = np.exp(-2 * np.linalg.norm(space[:, None] - space, axis=2) / 900)
    expected = kriged(data, data[:0], covariance, 0.3)[0]
    assert fit.criteria()["log_marginal_likelihood"] == pytest.approx(expected, abs=1e-4)


@settings(max_examples=5)
@given(st.floats(1e-2, 1e4), st.floats(-50, 50), st.integers(0, 99))
def test_units_shifts_and_row_order_change_no_prediction(unit, shift, seed):
    def predicted(data, reach):
        model = star(
            data[data.index >= 5], priors=KNOWN | {"matern_range": Fixed(reach)}, neighbours=5
        )
        return model.fit("laplace", **QUIET).predict(data.loc[range(5)])

    data = simulated(80)
    moved = data.assign(u=unit * (data.u + shift), v=unit * data.v).sample(
        frac=1, random_state=seed
    )
    pd.testing.assert_frame_equal(predicted(moved, 0.4 * unit), predicted(data, 0.4), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: ps.Matern("u", "v", 0), "smoothness= takes a number above 0"),
        (lambda: ps.Matern("u", "v", "rough"), "or a prior"),
        (lambda: ps.Matern("u", "v", neighbours=0), "neighbours"),
        (lambda: ps.Matern("u", "v", neighbours=500), "at most 120"),
        (lambda: star(simulated(9).assign(u=1.0, v=2.0)), "there is no field"),
        (
            lambda: ps.STAR(
                "z ~ 1",
                simulated(9).assign(a=np.arange(9.0), b=1.0),
                terms=[ps.Interaction(ps.Matern("u", "v"), ps.Matern("a", "b"))],
            ),
            "one Matern factor",
        ),
        (
            lambda: ps.PointProcess(
                "~ 1",
                simulated(9),
                coords=("u", "v"),
                region=shapely.box(0, 0, 1, 1),
                terms=[ps.Matern("u", "v")],
            ),
            "Use SPDE",
        ),
    ],
)
def test_bad_input_is_named(call, reason):
    with pytest.raises(ps.InputError, match=reason):
        call()


@pytest.mark.parametrize(("formula", "family"), [("z ~ 1", "gaussian"), ("n ~ 1", "poisson")])
def test_a_coarse_mesh_under_a_rough_field_is_noticed(formula, family):
    data = simulated(2000, reach=0.2, noise=0.1)
    data = data.assign(n=np.random.default_rng(1).poisson(np.exp(2 + data.z)))
    coarse = ps.SPDE("u", "v", ps.Mesh.from_points(data[["u", "v"]], 0.1))
    check = ps.STAR(formula, data, family=family, terms=[coarse]).fit("laplace", **QUIET).check()
    assert "passes real variation off as noise" in str(check)
    assert "Use Matern('u', 'v')" in str(check)


def test_a_mesh_that_can_follow_its_field_is_not_flagged():
    model = ps.STAR("z ~ 1", simulated(2000, 1.0), terms=[ps.SPDE("u", "v")])
    check = model.fit("laplace", **QUIET).check()
    assert check.ok
    assert check.diagnostics["roughness"] == pytest.approx(1, abs=4 * np.sqrt(2 / 500))


def test_a_mesh_predicts_from_its_factor_and_not_from_its_draws():
    data, new = with_a_gap(150)
    model = ps.STAR("z ~ u", data.assign(g=data.index % 5), terms=[ps.SPDE("u", "v"), ps.IID("g")])
    new = new.assign(g=new.index % 5)
    found = model.fit("laplace", draws=4, **QUIET).predict(new, "linear")
    draws = model.fit("laplace", draws=8000, **QUIET).predict(new, "linear", draws=True)[0]
    np.testing.assert_allclose(found["sd"], draws.std(axis=0), rtol=4.5 / np.sqrt(2 * 8000))

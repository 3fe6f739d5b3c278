"""Composed terms on real data, against published results and between the engines."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special
from scipy.sparse.linalg import splu

import pyspatial as ps
from pyspatial.inference.laplace.nested import Nested
from pyspatial.inference.laplace.system import System
from tests.composed_analyses import ANALYSES, cod, cod_field
from tests.shared import reference, shared_data

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
slow = pytest.mark.slow


@cache
def laplace(name):
    return ANALYSES[name]().fit("laplace", seed=1)


def assert_near(fit, means, within):
    """`within` is in posterior sds."""
    found = fit.summary().loc[list(means)]
    gaps = (found["mean"] - list(means.values())) / found["sd"]
    assert gaps.abs().max() < within, gaps


def test_sleep_matches_lme4():
    fit = laplace("sleep")
    assert fit.check().ok
    assert_near(fit, {"Intercept": 251.4, "Days": 10.47}, 0.02)
    reml = {"s_Intercept_sd": 24.74, "s_Days_sd": 5.92, "s_cor_Intercept_Days": 0.07}
    assert_near(fit, reml | {"sigma": 25.59}, 0.35)
    # Errors that hold the variances fixed are a little smaller.
    np.testing.assert_allclose(fit.summary().sd[["Intercept", "Days"]], [6.8, 1.55], rtol=0.1)


def glasgow_mode(stationary, centred):
    """By a Laplace approximation of its own, under CARBayesST's priors: the coefficients, the
    innovation's variance, phi and rho. `centred` effects are held to a mean of zero.
    """
    data = shared_data("glasgow_respiratory_years").sort_values(["year", "IZ"])
    graph = ps.Graph.from_edges(shared_data("glasgow_edges"), areas=data.IZ.unique())
    laplacian = sparse.csgraph.laplacian(sparse.csr_array(graph.adjacency, dtype=float))
    spectrum, areas, times, n = np.linalg.eigvalsh(laplacian.toarray()), len(graph), 5, len(data)
    covariates = np.column_stack([np.ones(n), data[["jsa", "price", "pm10"]]])
    design = sparse.hstack([sparse.eye_array(n), sparse.csr_array(covariates)], "csr")
    y, offset = data.observed.to_numpy(), np.log(data.expected.to_numpy())
    total, x = 1.0 * (np.arange(n + 4) < n), np.zeros(n + 4)

    def depth(u):
        variance, (phi, rho) = np.exp(u[0]), special.expit(u[1:])
        steps = np.eye(times) - rho * np.eye(times, k=-1)
        steps[0, 0] = np.sqrt(1 - stationary * rho**2)
        leroux = phi * laplacian + (1 - phi) * sparse.eye_array(areas)
        field = sparse.kron(sparse.csr_array(steps.T @ steps), leroux) / variance
        prior, step = sparse.block_diag([field, 1e-5 * sparse.eye_array(4)]), np.inf
        while np.abs(step).max() > 1e-4:
            mean = np.exp(offset + design @ x)
            hessian = (prior + design.T @ sparse.diags_array(mean) @ design).tocsc()
            factor = splu(hessian, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            step, along = factor.solve(design.T @ (y - mean) - prior @ x), factor.solve(total)
            step -= centred * along * (total @ (x + step)) / (total @ along)
            x[:] += step
        eta = offset + design @ x
        log_det = times * np.log(phi * spectrum + 1 - phi).sum() - n * u[0]
        log_det += 2 * areas * np.log(steps[0, 0]) - np.log(abs(factor.U.diagonal())).sum()
        height = y @ eta - np.exp(eta).sum() - x @ prior @ x / 2
        height += (log_det - centred * np.log(total @ along)) / 2
        return u[0] + 0.01 / variance - np.log(phi * (1 - phi) * rho * (1 - rho)) - height

    radii = {"initial_tr_radius": 0.3, "final_tr_radius": 5e-3}
    u = optimize.minimize(depth, [-3, 0.7, 1.4], method="COBYQA", options=radii).x
    return np.array([*x[n:], np.exp(u[0]), *special.expit(u[1:])])


def test_glasgow_matches_a_separate_calculation():
    fit, (*coefficients, variance, phi, rho) = laplace("glasgow"), glasgow_mode(True, False)
    names = ["Intercept", "jsa", "price", "pm10", "risk_sd", "risk_phi", "risk_rho"]
    values = [*coefficients, np.sqrt(variance / (1 - rho**2)), phi, rho]
    assert fit.check().ok
    assert_near(fit, dict(zip(names, values, strict=True)), 0.25)


@slow
def test_that_calculation_matches_carbayesst_once_the_first_year_is_an_innovation():
    published = np.array([-0.657, 0.0673, -0.194, 0.0334, 0.0588, 0.568, 0.756])
    sds = np.array([0.331, 0.0203, 0.082, 0.0228, 0.0195, 0.322, 0.122]) / 3.92
    assert np.abs((glasgow_mode(False, True) - published) / sds).max() < 0.2
    assert np.abs((glasgow_mode(False, False) - published) / sds).max() < 0.6
    assert np.abs((glasgow_mode(True, True) - published) / sds).max() > 3


def test_ohio_s_counties_have_slopes_of_their_own():
    fit = laplace("ohio_slopes")
    slopes = fit.summary().loc["varying_t_sd"]
    assert fit.check().ok and slopes["mean"] > 3 * slopes["sd"]
    assert len(fit.effect("varying_t")) == 88


@slow
def test_ohio_type_4_matches_r_inla():
    fit, known = laplace("ohio_type4"), reference("ohio_type4")
    moments = {f"{name.removeprefix('sd_')}_sd": x for name, x in known["hyper"].items()}
    moments["Intercept"] = known["fixed"]["intercept"]
    assert fit.check().ok
    assert_near(fit, {name: x["mean"] for name, x in moments.items()}, 0.05)
    sds = [x["sd"] for x in moments.values()]
    np.testing.assert_allclose(fit.summary().sd[list(moments)], sds, rtol=0.05)
    for name in ("dic", "waic"):
        assert fit.criteria()[name] == pytest.approx(known[name], abs=2)


@pytest.mark.parametrize("kind", [1, 2, pytest.param(3, marks=slow)])
def test_ohio_s_other_types_leave_the_main_effects_alone(kind):
    fit, known = laplace(f"ohio_type{kind}"), reference("ohio_type4")["hyper"]
    assert fit.check().ok
    assert_near(fit, {f"{x}_sd": known[f"sd_{x}"]["mean"] for x in ("county", "year")}, 0.2)


AGES = ["30-39", "40-49", "50-59", "60-69"]
KFAS_VARIANCES = dict(zip(AGES, [0.0074, 0.0024, 0.0034, 0.0020], strict=True))
KFAS_CORRELATIONS = {
    f"level_cor_{AGES[i]}_{AGES[j]}": value
    for i, j, value in zip(
        *np.triu_indices(4, 1), [0.66, 0.81, 0.86, 0.17, 0.71, 0.76], strict=True
    )
}


@slow
def test_finland_s_likelihood_peaks_where_kfas_s_does():
    nested = Nested(System(ANALYSES["finland"]()._bound.latent))
    start = nested.parameters.initial()

    def depth(u):
        return tuple(-x[0] for x in nested.gradients(u[None]))

    peak = optimize.minimize(depth, start, jac=True, bounds=[(-7, 7)] * len(start))
    values = nested.parameters.values(peak.x)
    for age, variance in KFAS_VARIANCES.items():
        assert values[f"level_{age}_sd"] ** 2 == pytest.approx(variance, abs=1e-4)
    for name, correlation in KFAS_CORRELATIONS.items():
        assert values[name] == pytest.approx(correlation, abs=0.01)


@slow
def test_finland_s_posterior_covers_that_peak():
    """Forty years say little about twelve correlations, so their prior draws them toward zero."""
    sds = {f"level_{age}_sd": variance**0.5 for age, variance in KFAS_VARIANCES.items()}
    assert laplace("finland").check().ok
    assert_near(laplace("finland"), sds | KFAS_CORRELATIONS, 2)


@slow
def test_cod_s_yearly_fields_match_sdmtmb():
    fit = laplace("cod_yearly")
    coefficients = {"Intercept": 1.37, "depth_scaled": -2.47, "I(depth_scaled ** 2)": -1.83}
    assert_near(fit, coefficients, 0.2)
    np.testing.assert_allclose(fit.summary().sd[list(coefficients)], [0.58, 0.25, 0.15], rtol=0.05)
    assert_near(fit, {"spde_range": 50.0, "spde_sd": 1.91, "yearly_sd": 0.95}, 1)
    # The article's mesh is coarse.
    assert all("mesh's edge length" in what for what, _ in fit.check().problems)


@slow
def test_cod_lie_in_open_water_so_the_coast_changes_little():
    fit, plain = laplace("cod_barrier"), cod([cod_field()]).fit("laplace", seed=1)
    assert all("mesh's edge length" in what for what, _ in fit.check().problems)
    assert_near(fit, plain.summary()["mean"].to_dict(), 0.5)


SLOW_TO_MIX = ["finland", "cod_yearly"]


def sampled(name):
    options = {"chains": 2, "warmup": 200, "draws": 300, "target_accept": 0.85}
    return laplace(name).model.fit("hmc", seed=1, **options)


@slow
@pytest.mark.parametrize("name", [name for name in ANALYSES if name not in SLOW_TO_MIX])
def test_the_engines_agree(name):
    comparison = ps.compare_methods(sampled(name), laplace(name))
    assert comparison.agree, comparison


@slow
@pytest.mark.parametrize("name", SLOW_TO_MIX)
def test_chains_that_mix_slowly_agree_or_say_so(name):
    fit = sampled(name)
    verdict = ps.compare_methods(fit, laplace(name)).verdict
    assert verdict == "agree" or (verdict == "inconclusive" and not fit.check().ok)


def test_hmc_follows_one_sd_of_a_full_covariance_toward_zero():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"group": np.repeat(range(30), 4), "x": rng.normal(size=120)})
    data["y"] = rng.normal(size=30)[data.group] * 2 + rng.normal(size=120)
    slopes = ps.Varying(["Intercept", "x"], ps.IID("group"), name="own")
    model = ps.STAR("y ~ x", data, terms=[slopes])
    fits = model.fit("hmc", seed=1, chains=2, target_accept=0.9), model.fit("laplace", seed=1)
    sampled, exact = (np.log(fit.idata.posterior["own_x_sd"]).std().item() for fit in fits)
    assert sampled == pytest.approx(exact, rel=0.2)
    assert not fits[0].check().diagnostics["divergences"]

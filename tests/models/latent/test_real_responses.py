"""Zeros, censoring, joint models and points on real data, against peers and between the engines."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.priors import Fixed
from tests.models.latent import cod, gorillas
from tests.models.latent.test_real_terms import assert_near
from tests.response_analyses import ANALYSES, CELL_AREA, cod_grid, cod_tweedie
from tests.shared import reference, shared_data

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
slow = pytest.mark.slow


@cache
def laplace(name):
    return ANALYSES[name]().fit("laplace", seed=1)


def sampled(name):
    return ANALYSES[name]().fit("hmc", seed=1, chains=2, warmup=150, draws=250)


def index_of(fit):
    return fit.total(cod_grid(), CELL_AREA, "year")


def sdmtmb_index():
    return pd.DataFrame(reference("pcod_tweedie_index")["index"]).set_index("year")


def only_the_mesh_is_named(fit):
    return all("mesh's edge length" in what for what, _ in fit.check().problems)


@slow
def test_cod_by_tweedie_match_sdmtmb():
    """The index's means are higher than its, for the reason that the next test shows."""
    fit = laplace("cod_tweedie")
    assert only_the_mesh_is_named(fit)
    assert_near(fit, {x: value for x, value in cod.estimates().items() if "(year)" in x}, 0.15)
    assert_near(fit, cod.estimates(), 1.5)
    np.testing.assert_allclose(index_of(fit).q50, sdmtmb_index().est, rtol=0.1)


@slow
def test_at_sdmtmb_s_estimates_its_index_is_an_expansion_and_ours_the_mean():
    first_order, _, exact = cod.indices(sweeps=150)
    np.testing.assert_allclose(first_order, sdmtmb_index().est, rtol=0.002)
    assert (exact > 1.04 * first_order).all()
    model = cod_tweedie({name: Fixed(x) for name, x in cod.estimates().items()})
    ours = index_of(model.fit("laplace", seed=1, draws=4000))
    assert ((ours["mean"] - exact).abs() < 0.15 * ours.sd).all()


@slow
def test_cod_by_a_hurdle_have_a_like_index():
    index, theirs = index_of(laplace("cod_hurdle")), sdmtmb_index()
    assert index.q50.between(theirs.lwr, theirs.upr).all()


def test_salamanders_match_glmmtmb():
    """The sites' sd has a posterior mean above its ML estimate, which widens other errors."""
    fit, known = laplace("salamanders"), reference("salamanders_zip")
    names = ["Intercept", "mined[T.yes]", "zeros:Intercept", "zeros:mined[T.yes]"]
    theirs = pd.DataFrame(known["count"] + known["zeros"], names)
    assert fit.check().ok
    assert_near(fit, theirs.estimate.to_dict(), 0.5)
    assert_near(fit, {"iid_site_sd": known["sd_site"]}, 1)
    at_its_sd = fit.model.replace(priors={"iid_site_sd": Fixed(known["sd_site"])})
    held = at_its_sd.fit("laplace", seed=1)
    assert_near(held, theirs.estimate.to_dict(), 0.25)
    # Its errors allow for that sd's error, but only to first order.
    assert theirs.se.between(0.97 * held.summary().sd[names], 1.03 * fit.summary().sd[names]).all()


def test_leukaemia_is_worse_with_age_white_cells_and_deprivation():
    fit = laplace("leukaemia")
    assert fit.check().ok
    assert (fit.summary().loc[["age", "wbc", "tpi"], "q97.5"] < 0).all()
    assert fit.summary().loc["shape", "q97.5"] < 1  # the hazard falls with time


def test_missouri_s_undetected_dioxin_is_put_below_its_limits():
    fit, data = laplace("missouri"), shared_data("missouri_tcdd")
    below = fit.predict(kind="linear")["mean"].to_numpy() < np.log(data.tcdd)
    assert fit.check().ok
    assert below[data.censored == 1].mean() > 0.8


@slow
def test_the_gorillas_total_is_their_count_and_their_field_that_of_a_separate_calculation():
    fit, nests = laplace("gorillas"), len(shared_data("gorilla_nests"))
    total = fit.total().iloc[0]
    assert total["mean"] == pytest.approx(nests, abs=0.15 * nests**0.5)
    assert total["sd"] == pytest.approx(nests**0.5, rel=0.1)
    assert_near(fit, {"Intercept": 1.13, "I(elevation - 1617.96)": 0.004}, 1)
    reach, sd = gorillas.field_mode(0, lumped=False)
    assert_near(fit, {"spde_range": reach, "spde_sd": sd}, 0.25)


@slow
def test_the_gorillas_published_range_comes_from_weights_lumped_on_a_coarse_mesh():
    exact, lumped = ([gorillas.field_mode(k, x) for k in (0, 1)] for x in (False, True))
    assert (np.abs(lumped[0] - [1.76, 1.00]) < 0.5 * np.array([0.22, 0.085])).all()
    # Both move the same way, the lumped by more, and it has still not reached the other's start.
    ranges = [x[0] for x in (*lumped, *exact)]
    assert ranges == sorted(ranges, reverse=True)
    assert (np.abs(exact[1] - exact[0]) < np.abs(lumped[1] - lumped[0]) / 2).all()


@slow
def test_shrimp_are_fished_where_catches_are_larger_and_laplace_asks_for_hmc():
    fit, scale = sampled("shrimp"), "catch:shared_spde_scale"
    assert any("hmc" in advice for _, advice in laplace("shrimp").check().problems)
    assert (fit.idata.posterior[scale] > 0).mean() > 0.9
    assert_near(fit, laplace("shrimp").summary()["mean"].to_dict(), 0.75)


@slow
@pytest.mark.parametrize("name", ["salamanders", "leukaemia", "missouri"])
def test_the_engines_agree(name):
    comparison = ps.compare_methods(sampled(name), laplace(name))
    assert comparison.agree, comparison

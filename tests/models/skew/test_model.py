"""Prediction, saving, figures, and the inputs that users bring."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import pyspatial as ps
from tests.models.skew import cases

Fixed = ps.priors.Fixed
KNOWN = {"skewness": Fixed(0.8)}
DATA = cases.simulated(14, repeats=2)
NEW = pd.DataFrame({"x": [0.2, 0.9, 0.5], "y": [0.4, 0.1, 0.5], "w": 0.3, "n": 6}, index=[7, 3, 5])


def quick(data, family="poisson", **options):
    return cases.fit(cases.model(data, family, **{"priors": KNOWN} | options), draws=500)


def assert_same(a, b, tolerance=0.1):
    assert np.max(np.abs(a["mean"].to_numpy() - b["mean"].to_numpy()) / b["sd"]) < tolerance


@pytest.fixture(scope="module", params=["hmc", "laplace", "ml"])
def result(request):
    options = {"chains": 2, "draws": 300} if request.param == "hmc" else {}
    return cases.fit(cases.model(DATA, exposure="n"), request.param, **options)


@pytest.fixture(scope="module")
def base():
    return quick(DATA)


def test_save_and_load(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.summary(), result.summary())
    assert_frame_equal(loaded.predict(NEW), result.predict(NEW))
    assert_frame_equal(loaded.effect("field"), result.effect("field"))
    if result.method == "ml":
        assert_frame_equal(loaded.trace(), result.trace())


def test_predictions_do_not_depend_on_other_rows(result):
    far = pd.concat([NEW, NEW[:1].assign(x=1e3).set_axis([9])])
    assert_frame_equal(result.predict(far)[:3], result.predict(NEW))
    assert_frame_equal(result.predict(NEW[1:2]), result.predict(NEW)[1:2])


def test_exposure_at_prediction(result):
    twice = result.predict(NEW.assign(n=12), "mean")
    assert_frame_equal(twice, 2 * result.predict(NEW, "mean"))
    with pytest.raises(ps.InputError, match="row 3"):
        result.predict(NEW.assign(n=[1, 0, 1]))
    with pytest.raises(ps.InputError, match="'n'"):
        result.predict(NEW.drop(columns="n"))


def test_prediction_at_a_data_site_is_its_field(result):
    assert_frame_equal(
        result.predict_field(DATA.assign(x=DATA["x"] + 1e-7)), result.effect("field")
    )
    draws = result.predict(pd.concat([NEW, NEW]), "linear", draws=True).to_numpy()
    np.testing.assert_allclose(draws[..., :3], draws[..., 3:])


def test_figures(result):
    for kind in {"field", "sites"} | ({"trace"} if result.method != "laplace" else set()):
        assert result.plot(kind, **({"size": 8} if kind == "field" else {})).axes
    cells = ps.grid(DATA, "x", "y", 8, w=0, n=1)
    titles = [x.get_title() for x in result.plot("surface", new=cells, exceeds=1).axes]
    assert {"mean", "sd", "P(above 1)"} <= set(titles)
    with pytest.raises(ps.InputError, match="'w'"):
        result.plot("surface")


@pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
def test_refitted_cross_validation_agrees_with_the_quick_one():
    priors = KNOWN | {"range": Fixed(0.4)}
    fitted = cases.fit(cases.model(cases.simulated(8, Intercept=1.5), priors=priors))
    fast, slow = fitted.cross_validate(), ps.cross_validate(fitted.model, 8, seed=1).table
    assert ((fast["mean"] - slow["mean"]) / slow["sd"]).abs().max() < 0.2
    np.testing.assert_allclose(fast["squared_error"], (fast["observed"] - fast["mean"]) ** 2)
    assert fitted.criteria()["elpd_loo"] == pytest.approx(fast["log_density"].sum())


@settings(max_examples=3)
@given(st.permutations(range(len(DATA))))
def test_row_order(base, order):
    shuffled = quick(DATA.iloc[order])
    assert list(shuffled.effect("field").index) == order
    assert_same(shuffled.summary(), base.summary())
    assert_same(shuffled.effect("field").sort_index(), base.effect("field"))


@settings(max_examples=3)
@given(st.sampled_from([1e-3, 1e3]), st.sampled_from([0.0, 4e6]))
def test_units_of_distance(base, factor, origin):
    table = quick(DATA.assign(x=DATA["x"] * factor + origin, y=DATA["y"] * factor)).summary()
    table.loc["range"] /= factor
    assert_same(table, base.summary())


@pytest.mark.parametrize("method", ["laplace", "ml", "hmc"])
def test_units_of_the_response(method):
    data = cases.simulated(14, "gaussian", repeats=2)
    options = {"chains": 2} if method == "hmc" else {}
    plain, moved = (
        cases.fit(cases.model(x, "gaussian", priors=KNOWN), method, **options).predict(NEW, "mean")
        for x in (data, data.assign(c=1e6 * data["c"] + 1e12))
    )
    assert_same((moved - 1e12) / 1e6, plain, 0.15)


def test_sites_that_nearly_coincide_share_the_field(base):
    near = quick(DATA.assign(x=DATA["x"] + 1e-7 * (DATA.index % 2)))
    assert "14 sites" in repr(near.model)
    assert_same(near.summary(), base.summary())


def test_column_types_and_names(base):
    data = DATA.convert_dtypes().rename(columns={"c": "شمار", "x": "east m"})
    other = quick(data, formula="شمار ~ w", coords=("east m", "y"))
    assert_frame_equal(other.summary(), base.summary())


def test_longitude_and_latitude():
    data = DATA.assign(lon=DATA["x"] + 50, lat=DATA["y"] + 35)
    with pytest.warns(ps.InputWarning, match="lonlat"):
        cases.model(data, coords=("lon", "lat"))
    across = data.assign(lon=(data["lon"] + 309.5) % 360 - 180)
    assert across["lon"].min() < 0 < across["lon"].max()
    here, there = (quick(x, coords=("lon", "lat"), lonlat=True) for x in (data, across))
    assert_same(there.summary(), here.summary())


def test_negative_binomial_tends_to_poisson(base):
    nearly = quick(DATA, "negative_binomial", priors=KNOWN | {"dispersion": Fixed(1e-9)})
    assert_same(nearly.summary(), base.summary())


@pytest.mark.parametrize("method", ["laplace", "hmc", "ml"])
def test_nearly_exact_observations(method):
    data = cases.simulated(10, "gaussian")
    built = cases.model(data, "gaussian", priors=KNOWN | {"sigma": Fixed(1e-4)})
    fitted = cases.fit(built, method, **({"chains": 1, "draws": 200} if method == "hmc" else {}))
    table = fitted.predict(kind="linear")
    np.testing.assert_allclose(table["mean"], data["c"], atol=1e-4)
    np.testing.assert_allclose(table["sd"], 1e-4, rtol=0.3)


@pytest.mark.parametrize("method", ["laplace", "hmc", "ml"])
def test_every_scalar_known(method):
    priors = {name: Fixed(value) for name, value in cases.TRUTH.items()}
    fitted = cases.fit(cases.model(DATA, priors=priors), method)
    reference = cases.fit(fitted.model, "laplace", seed=2)
    assert fitted.summary().empty
    assert_same(fitted.effect("field"), reference.effect("field"), 0.15)


@pytest.mark.parametrize(
    ("counts", "cause"), [(0, "zero"), ((DATA["w"] > 0) * 6, "Separation")], ids=["zero", "split"]
)
def test_degenerate_responses_are_named(counts, cause):
    built = cases.model(DATA.assign(c=counts), "binomial", priors=KNOWN)
    with pytest.warns(ps.FitWarning, match=cause):
        built.fit("laplace", seed=1, draws=100)
    with pytest.raises(ps.InputError, match=cause):
        built.fit("ml")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (cases.design(100_000), {}, "500 sites.*SPDE"),
        (DATA.assign(x=1.0, y=2.0), {}, "2 or more distinct sites"),
        (DATA.assign(c=-DATA["c"]), {}, "whole numbers"),
        (DATA.assign(c=7), {"family": "binomial"}, "number of trials"),
        (DATA.assign(w=DATA["w"].mask(DATA.index == 4)), {}, "'w'.*row 4"),
        (DATA.assign(x=DATA["x"].mask(DATA.index == 4)), {}, "'x'.*row 4"),
        (DATA.assign(v=2 * DATA["w"]), {"formula": "c ~ w + v"}, "collinear"),
        (DATA, {"coords": "x"}, "two columns"),
        (DATA, {"skew": "no"}, "True or False"),
        (DATA, {"family": "beta"}, "Valid choices"),
        (DATA, {"priors": {"skewness": Fixed(1)}}, "between -1 and 1"),
        (DATA, {"priors": KNOWN, "skew": False}, "Unknown parameter"),
        (DATA, {"priors": {"range": ps.priors.Uniform(1e3, 1e4)}}, "range lies"),
    ],
)
def test_bad_models(data, options, message):
    with pytest.raises(ps.InputError, match=message):
        cases.model(data, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.model.fit("ml", algorithm="em"), "hmc-em"),
        (lambda fit: fit.model.fit("ml", tolerance=0), "tolerance"),
        (lambda fit: fit.model.fit("laplace", strategy="full"), "corrected"),
        (lambda fit: fit.model.simulate({"skewness": 1.0}), "strictly"),
        (lambda fit: fit.model.simulate({"range": 0.0}), "positive"),
        (lambda fit: fit.trace(), "ml"),
        (lambda fit: fit.predict(cases.design(2001), draws=True), "2,000"),
    ],
)
def test_bad_calls(base, call, message):
    with pytest.raises(ps.InputError, match=message):
        call(base)


def test_incomplete_rows_can_be_dropped():
    built = cases.model(DATA.assign(w=DATA["w"].mask(DATA.index == 4)), missing="drop")
    assert 4 not in built.data.index and "1 incomplete" in repr(built)

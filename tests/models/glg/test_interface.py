import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import pyspatial as ps
from pyspatial.priors import GIG, Fixed, GammaPrecision, Normal
from tests.models.glg import plain
from tests.models.glg.plain import XY

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")

DATA = plain.sites(14, repeats=2, shift=5).set_axis([f"$s_{i}_$" for i in range(16)])
NEW = plain.sites(4, seed=9)
SHORT = {"laplace": {"draws": 100}, "hmc": {"chains": 1, "draws": 100, "warmup": 100}, "ml": {}}


def quick(data, formula="z ~ w", coords=XY, mixing=False, **arguments):
    priors = {"smoothness": Fixed(0.5), "nugget_ratio": Fixed(0.2)}
    model = ps.GLG(formula, data, coords=coords, mixing=mixing, priors=priors, **arguments)
    return model.fit("laplace", seed=1, draws=100)


@pytest.fixture(
    scope="module",
    params=[(True, "hmc"), (True, "laplace"), ("noise", "hmc"), (False, "ml")],
    ids=str,
)
def fit(request):
    mixing, method = request.param
    data = DATA.assign(z=DATA["z"].mask(np.arange(16) == 4))
    model = ps.GLG("z ~ w", data, coords=XY, mixing=mixing, priors={"smoothness": Fixed(1.5)})
    return model.fit(method, seed=1, **SHORT[method])


def test_a_saved_fit_gives_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(NEW), fit.predict(NEW))
    pd.testing.assert_series_equal(loaded.criteria(), fit.criteria())
    if fit.model.mixing:
        pd.testing.assert_frame_equal(loaded.outliers(), fit.outliers(), check_index_type=False)
        assert np.isfinite(fit.criteria()).all()


def test_a_prediction_does_not_depend_on_the_others(fit):
    far = pd.concat([NEW[2:3], NEW[:1].assign(x=1e6), DATA[:1]])
    predicted = fit.predict(far, exceeds=3)
    np.testing.assert_allclose(predicted[:1], fit.predict(NEW, exceeds=3)[2:3], atol=1e-7)
    assert np.isfinite(predicted).all(axis=None)
    # Far away the sd is a tenth larger, which 100 draws of lambda cannot show.
    options = SHORT[fit.method] | ({} if fit.method == "ml" else {"draws": 1000})
    near, far_away, _ = fit.model.fit(fit.method, seed=1, **options).predict(far)["sd"]
    assert far_away > near


def test_figures_draw(fit):
    kinds = {"field": {"size": 8}, "surface": {"new": NEW, "exceeds": 3}}
    for kind, options in (
        kinds | ({"outliers": {}, "mixing": {}} if fit.model.mixing else {})
    ).items():
        figure = fit.plot(kind, **options)
        figure.canvas.draw()
        assert figure.axes[0].collections or figure.axes[0].images
        pyplot.close(figure)


def test_outliers_are_indexed_as_the_data(fit):
    if not fit.model.mixing:
        with pytest.raises(ps.InputError, match="mixing=False"):
            fit.outliers()
        return
    table = fit.outliers()
    assert table.index.equals(DATA.index)
    assert table["hpd_high"].idxmin() == table["bayes_factor"].idxmin() == DATA.index[0]
    assert table["outlier"].equals((table["hpd_high"] < 1) & fit.model.data["z"].notna())
    shared = table["mean"].iloc[13] == table["mean"].iloc[15]
    assert shared != fit.model._bound._noise_mixing


@settings(max_examples=4)
@given(
    order=st.permutations(range(16)),
    metres=st.sampled_from([1e-3, 1e3]),
    unit=st.sampled_from([1e-6, 1e6]),
)
def test_row_order_and_units_change_nothing(order, metres, unit):
    def convert(frame):
        x, y = frame["x"] * metres + 5e5 * metres, frame["y"] * metres + 4e6 * metres
        return frame.assign(x=x, y=y, z=(frame["z"] + 1e6) * unit)

    before, after = quick(DATA), quick(convert(DATA.iloc[order]))
    for name, factor in (("sigma", unit), ("range", metres)):
        ratio = after.summary().loc[name, "q50"] / before.summary().loc[name, "q50"]
        assert ratio == pytest.approx(factor, rel=0.02)
    evidence = after._fitted.evidence()[0] + len(DATA) * np.log(unit)
    assert evidence == pytest.approx(before._fitted.evidence()[0], abs=0.02)
    moved, predicted = after.predict(convert(NEW))["mean"] / unit - 1e6, before.predict(NEW, "mean")
    assert np.all(abs(moved - predicted["mean"]) < 3 * predicted["sd"] * (2 / 100) ** 0.5)


def test_units_and_order_do_not_move_lambda():
    other = DATA[::-1].assign(x=DATA["x"] * 1e3 + 5e5, y=DATA["y"] * 1e3, z=DATA["z"] * 1e6)
    before, after = (quick(each, mixing=True).outliers()["mean"] for each in (DATA, other))
    np.testing.assert_allclose(after[before.index], before, rtol=0.3)


def test_sites_a_hair_apart_share_the_field():
    nudged = DATA.assign(x=DATA["x"] + 1e-7 * (np.arange(16) == 15))
    np.testing.assert_allclose(quick(nudged).predict(), quick(DATA).predict(), atol=1e-3)


def test_without_a_nugget_the_data_are_interpolated():
    priors = {"nugget_ratio": Fixed(0), "smoothness": Fixed(0.5), "range": Fixed(0.3)}
    fit = plain.model(DATA[:12], priors).fit("laplace", seed=1, draws=20)
    np.testing.assert_allclose(fit.predict()["mean"], DATA["z"][:12], atol=1e-3)
    assert fit.predict()["sd"].max() < 0.01


@pytest.mark.parametrize("anisotropy", [False, True])
def test_longitudes_may_cross_180_degrees(anisotropy):
    def placed(west):
        return DATA.assign(lon=(west + DATA["x"] + 180) % 360 - 180, lat=40 + DATA["y"])

    options = {"coords": ("lon", "lat"), "lonlat": True, "anisotropy": anisotropy}
    evidence = [quick(placed(west), **options)._fitted.evidence()[0] for west in (10, 179.5)]
    assert evidence[0] == pytest.approx(evidence[1], abs=0.02)
    with pytest.warns(ps.InputWarning, match="lonlat=True"):
        ps.GLG("z ~ 1", placed(10), coords=("lon", "lat"))


def test_odd_columns_work():
    odd = DATA.convert_dtypes(dtype_backend="pyarrow").astype({"y": "Float64"})
    odd = odd.rename(columns={"x": "east (m)", "z": "آلودگی", "w": "wind speed"})
    fit = quick(odd, "آلودگی ~ `wind speed`", ("east (m)", "y"))
    np.testing.assert_allclose(fit.summary(), quick(DATA).summary())


def test_incomplete_rows_are_named_or_dropped():
    holed = DATA.assign(w=DATA["w"].mask(np.arange(16) == 3))
    with pytest.raises(ps.InputError, match=r"'w'.*s_3_"):
        quick(holed)
    assert len(quick(holed, missing="drop").predict()) == 15


def test_published_priors_are_in_the_datas_units():
    data = ps.datasets.load("tehran_co")
    model = ps.GLG("co ~ 1", data, coords=("easting", "northing"), published_priors=True)
    assert model.priors["Intercept"] == Normal(0, 100)
    assert model.priors["sigma"] == GammaPrecision(1e-6, 1e-6)
    assert (model.priors["nugget_ratio"], model.priors["tail"]) == (GIG(0, 0.66, 1), GIG(0, 0.5, 2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coords": "x"}, "two columns"),
        ({"coords": ("x", "north")}, "north"),
        ({"mixing": "yes"}, "True, False or 'noise'"),
        ({"family": "poisson"}, "SkewSGLMM"),
        ({"priors": {"nugget": Fixed(0)}}, "nugget_ratio"),
        ({"priors": {"nugget_ratio": Fixed(0)}}, "repeat sites"),
        ({"priors": {"nugget_ratio": Fixed(0)}, "mixing": "noise"}, "cannot be 0"),
        ({"priors": {"smoothness": Fixed(-1)}}, "smoothness"),
        ({"data": DATA[:2]}, "3 or more"),
        ({"data": DATA.assign(x=np.inf)}, "'x'"),
        ({"formula": "z ~ w + I(2 * w)"}, "collinear"),
        ({"data": plain.sites(100_000)}, "2,000 sites.*SPDE"),
        ({"data": plain.sites(101_000, repeats=101_000), "mixing": "noise"}, "200,000 rows"),
        ({"neighbours": 10}, "mixing=True is dense"),
        ({"neighbours": 0, "mixing": False}, "neighbours"),
        ({"neighbours": 121, "mixing": False}, "at most 120"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ps.InputError, match=message):
        ps.GLG(**{"formula": "z ~ w", "data": DATA, "coords": XY} | changes)


def test_methods_that_do_not_apply_are_refused():
    with pytest.raises(ps.InputError, match="mixing=False"):
        plain.model(DATA).fit("ml")
    with pytest.raises(ps.InputError, match="limit is 500"):
        plain.model(plain.sites(501), mixing=False).fit("hmc")
    with pytest.raises(ps.InputError, match="Leave out neighbours"):
        plain.model(DATA, mixing=False, neighbours=5).fit("hmc")


def test_a_constant_response_is_marked():
    assert "same value" in str(quick(DATA.assign(z=3.0)).check())

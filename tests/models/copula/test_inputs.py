"""Inputs that users bring."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyspatial as ps
from tests.models.copula import small


def estimates(model):
    return model.fit("ml", seed=1).summary()[["estimate", "se"]].to_numpy()


@settings(max_examples=5)
@given(
    st.sampled_from(["exchangeable", "cluster_ma1", "unstructured", "ar3", "exponential"]),
    st.integers(0, 99),
)
def test_row_order_and_labels_change_nothing(kind, seed):
    model = small.simulated("poisson", kind, 70)[0]
    data = model.data.sample(frac=1, random_state=seed)
    data["g"] = [str(g) if i % 2 else g for i, g in enumerate(7 * data.g + seed)]
    fit = model.replace(data=data).fit("ml", seed=1)
    assert fit.summary().to_numpy()[:, :2] == pytest.approx(estimates(model), abs=2e-3)
    assert fit.residuals().index.equals(data.index)


@pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
@pytest.mark.parametrize("method", ["ml", "laplace"])
def test_units_change_no_conclusion(method):
    model = small.simulated("gaussian", "exponential", 40)[0]
    data, options = model.data, {"draws": 500} if method == "laplace" else {}
    base = model.fit(method, seed=1, **options).summary().to_numpy()[:, :2]
    moved = data.assign(sx=1000 * data.sx + 5e5, sy=1000 * data.sy + 4e6, x=data.x / 1e4)
    for scale, shift in ((1e6, 0), (1, 1e6)):
        fit = model.replace(data=moved.assign(y=scale * data.y + shift)).fit(
            method, seed=1, **options
        )
        table = fit.summary().to_numpy()[:, :2] - [[shift, 0], [0, 0], [0, 0], [0, 0]]
        table /= np.array([scale, 1e4 * scale, scale, 1000])[:, None]
        assert np.abs((table - base) / base[:, 1:]).max() < 0.02


@pytest.mark.parametrize("kind", ["ar1", "ar3", "cluster_ma1", "cluster_ar1"])
def test_gaps_are_missing_responses(kind):
    model = small.simulated("poisson", kind, 240)[0]
    filled = model.data.set_index("t").reindex(range(300)).reset_index()
    filled = filled.fillna({"x": 0, "e": 1}).assign(g=filled.t // 4)
    spec = model.correlation
    untimed = type(spec)(**(vars(spec) | {"time": None}))
    assert estimates(model.replace(data=filled, correlation=untimed)) == pytest.approx(
        estimates(model), abs=2e-3
    )


def test_kinds_of_column_and_name():
    model = small.simulated("binomial", "cluster_ar1", 60)[0]
    data = model.data.astype({"y": "Int64", "x": "float64[pyarrow]", "g": "category", "m": "Int32"})
    data["visit"] = pd.period_range("2001Q1", periods=4, freq="Q")[data.visit]
    data = data.rename(columns={"y": "تعداد", "x": "$x_$ a", "g": "my group"})
    spec = ps.Clustered("my group", "ar1", time="visit")
    fit = model.replace(formula="`تعداد` ~ `$x_$ a`", data=data, correlation=spec).fit("ml", seed=1)
    assert fit.summary().to_numpy()[:, :2] == pytest.approx(estimates(model))
    assert fit.predict()["mean"].to_numpy() == pytest.approx(fit.predict(conditional=False)["mean"])
    figure = fit.plot("profile", names="$x_$ a")
    figure.canvas.draw()
    x, height = figure.axes[0].lines[0].get_data()
    assert x[height.argmax()] == fit.summary().estimate.iloc[1]


@pytest.mark.parametrize("apart", [0, 1e-7])
def test_repeated_sites(apart):
    model = small.simulated("gaussian", "gaussian", 80)[0]
    data = model.data.copy()
    data.loc[1, ["sx", "sy"]] = data.loc[0, ["sx", "sy"]] + apart
    model = model.replace(data=data, correlation=ps.Spatial("sx", "sy", "gaussian"))
    assert "sites repeat" in repr(model)
    fit = model.fit("ml")
    assert fit.check().ok
    assert 0.1 < fit.predict(data[["x", "sx", "sy"]][:1])["sd"].item() < 0.7
    with pytest.raises(ps.InputError, match="rows 0, 1"):
        model.replace(correlation=ps.Spatial("sx", "sy", nugget=False))


def test_a_data_site_without_a_nugget_is_reproduced():
    model, truth = small.simulated("gamma", "exponential")
    table = small.fixed_at(model, truth).predict(model.data.drop(columns="y"), plug_in=True)
    assert table["mean"].to_numpy() == pytest.approx(model.data.y, rel=1e-3)


def test_degrees():
    model = small.simulated("gaussian", "exponential", 40)[0]
    data = model.data.assign(lon=model.data.sx + 20, lat=model.data.sy + 50)
    with pytest.warns(ps.InputWarning, match="lonlat"):
        model.replace(data=data, correlation=ps.Spatial("lon", "lat"))
    here = model.replace(data=data, correlation=ps.Spatial("lon", "lat", lonlat=True))
    across = data.assign(lon=(data.lon + 339.5) % 360 - 180)
    assert np.ptp(across.lon) > 350
    there = model.replace(data=across, correlation=ps.Spatial("lon", "lat"), lonlat=True)
    assert estimates(there) == pytest.approx(estimates(here), rel=1e-4)


def changed(column, value):
    def change(data):
        return data.assign(**{column: data[column].astype(object).mask(data.index == 3, value)})

    return change


@pytest.mark.parametrize(
    ("family", "kind", "change", "options", "message"),
    [
        ("beta", "ar1", changed("y", 1.0), {}, "between 0 and 1.*row 3"),
        ("poisson", "ar1", changed("y", -1), {}, "row 3"),
        ("poisson", "ar1", changed("y", 0.5), {}, "row 3"),
        ("binomial", "ar1", changed("y", 99), {}, "trials.*row 3"),
        ("poisson", "ar1", changed("e", 0), {}, "'e'.*row 3"),
        ("poisson", "ar1", changed("x", np.inf), {}, "'x'.*row 3"),
        ("poisson", "exchangeable", changed("g", pd.NA), {}, "'g'.*row 3"),
        ("gamma", "ar1", changed("m", np.nan), {"dispersion": "~ m"}, "'m'.*row 3"),
        ("poisson", "ar1", changed("t", 10**9), {}, "limit"),
        ("poisson", "ar1", lambda d: d.assign(t=d.t**1.3), {}, "not equally spaced"),
        ("poisson", "ar1", lambda d: d.assign(t=d.t // 2), {}, "repeats.*DLM"),
        (
            "poisson",
            "exponential",
            lambda d: d.sample(100_000, replace=True),
            {},
            "30,000 rows.*Matern",
        ),
        ("poisson", "exchangeable", lambda d: d.assign(g=d.t), {}, "say nothing about rho"),
        ("poisson", "crossed", lambda d: d.assign(h=d.g), {}, "same groups"),
        ("poisson", "ar1", lambda d: d.assign(z=2 * d.x), {"formula": "y ~ x + z"}, "collinear"),
        ("poisson", "ar1", None, {"dispersion": "~ x"}, "no dispersion"),
        ("gamma", "ar1", None, {"dispersion": 3}, "formula"),
        ("poisson", "ar1", None, {"event": "h"}, "continuous"),
        ("gamma", "ar1", None, {"event": "h"}, "1 .observed. or 0"),
        ("gamma", "ar1", None, {"correlation": "ar1"}, "Independent"),
        ("gamma", "ar1", None, {"lonlat": True}, "Spatial"),
        ("gamma", "ar1", None, {"priors": {"rho": ps.priors.Uniform(0, 1)}}, "'ar1'"),
    ],
)
def test_refusals(family, kind, change, options, message):
    model = small.simulated(family, kind)[0]
    with pytest.raises(ps.InputError, match=message):
        model.replace(data=change(model.data) if change else model.data, **options)


def test_incomplete_rows_can_be_dropped():
    model = small.simulated("poisson", "cluster_ar1", 40)[0]
    dropped = model.replace(data=changed("x", np.nan)(model.data), missing="drop")
    assert estimates(dropped) == pytest.approx(estimates(model.replace(data=model.data.drop(3))))


def test_dropping_a_row_keeps_the_spacing_of_the_others():
    model = small.simulated("poisson", "ar1", 40)[0]
    data = changed("x", np.nan)(model.data.sort_values("t").reset_index(drop=True))
    with pytest.raises(ps.InputError, match="time="):
        model.replace(data=data, correlation=ps.ARMA(1, 0), missing="drop")


def test_refusals_of_new_rows():
    model = small.simulated("poisson", "unstructured", 80)[0]
    fit = model.replace(formula="y ~ C(h)").fit("ml", seed=1)
    new = model.data.drop(columns="y")[:1]
    for rows, message in (
        (new.assign(h=9), "'h' has 9"),
        (new.assign(visit=9), "only the visits"),
        (new.drop(columns="e"), "'e'"),
        (new.drop(columns="g"), "'g'"),
    ):
        with pytest.raises(ps.InputError, match=message):
            fit.predict(rows)


@pytest.mark.parametrize("method", ["ml", "laplace"])
@pytest.mark.parametrize(
    ("family", "y", "options", "cause"),
    [
        ("poisson", lambda d: 0, {}, "is zero"),
        ("binomial", lambda d: d.m * (d.x > 0), {}, "Separation"),
        ("gaussian", lambda d: 1.0, {}, "same value"),
        ("weibull", lambda d: d.y, {"event": "never"}, "censored"),
    ],
)
def test_degenerate_data_are_marked(method, family, y, options, cause):
    model = small.simulated(family, "exchangeable")[0]
    model = model.replace(data=model.data.assign(y=y, never=0), **options)
    with pytest.warns(ps.FitWarning, match=cause):
        assert not model.fit(method, seed=1, **({} if method == "ml" else {"draws": 50})).check().ok

"""What users bring, and what they get back."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyspatial as ps
from pyspatial.priors import Fixed, HalfNormal, Normal, Uniform
from tests.models.space_time import plain

BOTH = [ps.Trend(), ps.Dynamic("x")]


def quick(model, **options):
    return model.fit("laplace", seed=1, **({"draws": 100, "integration": "mode"} | options))


def same(first, second, tolerance=1e-6):
    np.testing.assert_allclose(np.asarray(first), np.asarray(second), tolerance, tolerance)


@pytest.fixture(scope="module")
def fit():
    return plain.model(plain.data(12, "holes"), "y ~ w", BOTH).fit("laplace", seed=1)


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_order_of_rows_and_of_the_graph_and_spelling_of_ids(seed):
    frame = plain.data(8, "holes")
    shuffled = frame.sample(frac=1, random_state=seed).astype({"a": str})
    edges = plain.EDGES.sample(frac=1, random_state=seed)
    graph = ps.Graph.from_edges(edges, areas=plain.AREAS[::-1])
    first = quick(plain.model(frame, "y ~ w", BOTH))
    second = quick(plain.model(shuffled, "y ~ w", BOTH, graph=graph))
    same(first.summary(), second.summary())
    assert second.predict().index.equals(shuffled.index)
    same(first.predict(), second.predict().sort_index())


def test_leading_zeros_and_an_adjacency_matrix():
    frame, names = plain.data(), [f"0{area:04}" for area in plain.AREAS]
    graph = ps.Graph.from_adjacency(plain.GRAPH.adjacency, names)
    padded = quick(plain.model(frame, graph=graph))
    same(padded.effect("level"), quick(plain.model(frame)).effect("level"))
    assert list(padded.effect("level").loc[1].index) == names


@pytest.mark.parametrize("terms", [[ps.Trend(2)], BOTH])
@pytest.mark.parametrize("priors", [{}, {"level_rho": Uniform(0, 1)}])
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_units_and_origins(terms, priors, factor, shift):
    frame = plain.data(10, "holes")
    other = frame.assign(
        y=factor * frame["y"] + shift, w=1e3 * frame["w"] + 1e6, x=frame["x"] / 1e3
    )
    first, second = (quick(plain.model(each, "y ~ w", terms, priors)) for each in (frame, other))
    for name in ("sigma", "level_sd"):
        same(first.summary().loc[name], second.summary().loc[name] / factor, 1e-4)
    same(first.summary().loc["level_phi"], second.summary().loc["level_phi"], 1e-4)
    same(first.predict()["mean"], (second.predict()["mean"] - shift) / factor, 1e-4)


def test_absent_times_and_cells_are_missing_responses():
    frame = plain.data(8, "holes")
    frame.loc[frame["t"].between(4, 6), "y"] = np.nan
    full, short = (quick(plain.model(each, "y ~ 1")) for each in (frame, frame.dropna()))
    same(full.summary(), short.summary())
    same(full.effect("level"), short.effect("level"))
    same(full.predict(frame), short.predict(frame))


def test_a_second_row_without_a_response_changes_nothing():
    frame = plain.data(8, "holes")
    twice = pd.concat([frame, frame[:1].assign(y=np.nan)])
    first = quick(plain.model(frame, "y ~ 1", BOTH))
    second = quick(first.model.replace(data=twice, priors=first.model.priors))
    assert "share the states" in repr(second.model) and "share" not in repr(first.model)
    same(first.summary(), second.summary(), 1e-4)
    same(first.effect("dynamic_x"), second.effect("dynamic_x"), 1e-4)
    same(first.criteria()["dic"], second.criteria()["dic"], 1e-4)


def test_rows_entered_twice_are_named():
    frame = plain.data()
    with pytest.warns(ps.InputWarning, match="rows 56, 57 are copies"):
        plain.model(pd.concat([frame, frame[3:5]], ignore_index=True))


def test_with_several_rows_in_a_cell_an_island_is_a_dlm():
    frame = plain.data(8, "repeats").query("a == 10 and t != 3")
    priors = {"sigma": Fixed(0.5), "level_sd": Fixed(0.3), "level_initial": Normal(3, 2)}
    graph = ps.Graph.from_edges([], areas=[10])
    ours = quick(plain.model(frame, "y ~ 1", priors=priors, graph=graph))
    theirs = ps.DLM("y ~ 1", frame, time="t", priors=priors).fit("laplace", seed=1)
    assert frame.dropna()["t"].duplicated().any()
    same(ours.effect("level"), theirs.effect("level"), 1e-4)


def test_several_rows_in_a_cell_may_be_shuffled_saved_and_drawn(tmp_path):
    frame = plain.data(8, "repeats")
    first, second = (quick(plain.model(each, "y ~ w", BOTH)) for each in (frame, frame[::-1]))
    same(first.summary(), second.summary(), 1e-4)
    same(first.predict()["mean"], second.predict()["mean"][::-1], 1e-4)
    first.save(tmp_path / "fit.nc")
    same(ps.load(tmp_path / "fit.nc").predict(), first.predict(), 0)
    points = first.plot("series", areas=[1]).axes[0].lines[-1].get_ydata()
    same(points, frame.query("a == 1")["y"])


def test_print_tells_of_components_islands_and_areas_without_data(fit):
    text = repr(fit.model)
    for part in ("components of 4, 3, 1", "scaled by itself", "island", "no data in 2"):
        assert part in text
    sd = fit.predict().groupby(fit.model.data["a"])["sd"].mean()
    assert sd[2] > 5 * sd.drop(2).max()


def test_a_graph_without_edges_has_no_phi():
    graph = ps.Graph.from_adjacency(np.zeros((8, 8)), plain.AREAS)
    summary = quick(plain.model(plain.data(), graph=graph)).summary()
    assert list(summary.index) == ["x", "sigma", "level_sd"]


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-31", periods=9, freq="ME"),
        pd.period_range("2020Q1", periods=9, freq="Q"),
        pd.Index(2000 + np.arange(9) / 4),
    ],
)
def test_forecasts_are_labelled(times):
    frame = plain.data()
    dated = quick(plain.model(frame.assign(t=times[frame["t"] - 1]), "y ~ 1"))
    table = dated.forecast(2)
    assert table.index.equals(pd.MultiIndex.from_product([times[7:], plain.AREAS]))
    assert table.index.names == ["t", "a"]
    same(table, quick(plain.model(frame, "y ~ 1")).forecast(2))
    assert dated.plot("series", steps=2).axes and dated.plot("map", times=times[0]).axes


def test_forecast_covariates_may_be_given_once_for_all_areas(fit):
    by_time = pd.DataFrame({"x": [1.0, 2.0], "w": [0.0, 1.0]})
    by_cell = by_time.assign(t=[13, 14]).merge(pd.DataFrame({"a": plain.AREAS}), how="cross")
    same(fit.forecast(2, by_time), fit.forecast(2, by_cell))
    same(fit.forecast(2, by_cell[::-1]), fit.forecast(2, by_cell)[::-1])


def test_a_prediction_does_not_depend_on_other_rows(fit):
    new = pd.DataFrame({"t": [3, 5, 14, 40], "a": [1, 7, 10, 3], "x": 0.3, "w": 1.0})
    for i in range(len(new)):
        same(fit.predict(new[i : i + 1]), fit.predict(new)[i : i + 1], 1e-12)


def test_column_types_and_names():
    frame = plain.data()
    odd = frame.astype({"y": "Float64", "t": "Int64", "a": "category", "x": "float64[pyarrow]"})
    odd = odd.rename(columns={"t": "سال", "a": "my area", "x": "the x"})
    terms = [ps.Trend(), ps.Dynamic("the x")]
    model = ps.SpaceTimeDLM(
        "y ~ `the x`", odd, time="سال", area="my area", graph=plain.GRAPH, terms=terms
    )
    found = quick(model)
    same(found.summary(), quick(plain.model(frame, "y ~ 1", BOTH)).summary())
    assert found.idata.posterior["dynamic_the x"].dims == ("chain", "draw", "سال", "my area")


@pytest.mark.parametrize("terms", [[ps.Trend(2)], BOTH])
def test_observation_sd_near_zero(terms):
    frame = plain.data(10)
    exact = quick(plain.model(frame, "y ~ 1", terms, {"sigma": Fixed(1e-7)}))
    assert np.isfinite(exact.effect("level")).all(axis=None)
    assert np.isfinite(exact.criteria()[["elpd_loo", "dic"]]).all()
    same(exact.predict(kind="mean")["q97.5"], frame["y"], 1e-5)


def test_lost_precision_is_named():
    frame = plain.data(20)

    def apart(gap):
        return quick(plain.model(frame.assign(y=frame["y"] + gap * frame["a"]), "y ~ 1", BOTH))

    near, far = apart(100), apart(5000)
    assert "rounding" not in str(far.check())
    same(far.effect("dynamic_x"), near.effect("dynamic_x"), 0.005)
    with pytest.warns(ps.FitWarning, match="rounding"):
        apart(1e5)
    with pytest.raises(ps.FitError, match="Centre any Dynamic covariate"):
        quick(plain.model(frame.assign(x=frame["x"] + 1e9), "y ~ 1", BOTH))


def test_missing_covariates():
    frame = plain.data()
    frame.loc[5, "x"] = np.inf
    with pytest.raises(ps.InputError, match="'x'.*row 5"):
        plain.model(frame, "y ~ 1", BOTH)
    dropped = plain.model(frame, "y ~ 1", BOTH, missing="drop")
    assert len(dropped.data) == 55
    assert "1 of 56 cells" in repr(dropped)


@pytest.mark.parametrize(
    ("formula", "order", "names"), [("y ~ x + a", 1, "'a'"), ("y ~ x + t", 2, "'t'")]
)
def test_covariates_that_the_first_states_absorb_are_named(formula, order, names):
    with pytest.warns(ps.InputWarning, match=f"stand in for {names}, so"):
        plain.model(plain.data(), formula, [ps.Trend(order)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain.model(plain.data(), "y ~ x + t")
        plain.model(plain.data(), "y ~ x + a", priors={"level_initial": Normal(3, 1)})


FRAME = plain.data()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": FRAME.replace({"a": {10: 11}})}, "not in the graph: 11"),
        ({"data": FRAME.sample(100_000, replace=True)}, "several rows.*limit.*Average"),
        ({"data": FRAME.replace({"t": {7: 7.37}}).astype({"t": float})}, "not equally spaced"),
        ({"data": FRAME.replace({"t": {7: 10**9}})}, "limit"),
        ({"data": FRAME.replace({"t": {7: 6000}})}, "5,000 times.*STAR"),
        ({"data": FRAME.assign(z=2 * FRAME["x"]), "formula": "y ~ x + z"}, "collinear"),
        ({"data": FRAME.assign(z=2.0), "terms": [ps.Trend(), ps.Dynamic("z")]}, "'z'.*one value"),
        ({"data": FRAME.assign(draw=FRAME["t"]), "time": "draw"}, "Rename"),
        ({"graph": plain.EDGES}, "Graph.from_edges"),
        ({"area": "t"}, "two different columns"),
        ({"area": "county"}, "county"),
        ({"terms": []}, "at least one"),
        ({"terms": [ps.Trend(), ps.Seasonal(4)]}, "Trend.*Dynamic"),
        ({"terms": [ps.Trend(), ps.Trend(2)]}, "at most one Trend"),
        ({"terms": [ps.Dynamic("x"), ps.Dynamic("x")]}, "Two parameters"),
        ({"terms": [ps.Trend(name="coefficients")]}, "another"),
        ({"terms": [ps.Trend(name="t")]}, "another"),
        ({"family": "poisson"}, "STAR"),
        ({"priors": {"level_phi": Fixed(1)}}, "below 1"),
        ({"priors": {"level_rho": Fixed(1.2)}}, "level_rho"),
        ({"priors": {"sigma": Fixed(0)}}, "sigma"),
        ({"priors": {"level_initial": HalfNormal(1)}}, "Normal or Fixed"),
        ({"priors": {"slope_sd": HalfNormal(1)}}, "level_sd"),
    ],
)
def test_bad_models_are_refused(change, message):
    with pytest.raises(ps.InputError, match=message):
        plain.model(FRAME).replace(**change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(2), "future values of 'w', 'x'"),
        (lambda fit: fit.forecast(1, FRAME[["a", "x", "w"]]), "time column"),
        (lambda fit: fit.predict(FRAME.assign(t=0)), "before the model's first"),
        (lambda fit: fit.predict(FRAME.assign(t=10**6)), "mistyped"),
        (lambda fit: fit.predict(FRAME.assign(a=99)), "not in the graph: 99"),
        (lambda fit: fit.predict(FRAME.drop(columns="x")), "'x'"),
        (lambda fit: fit.model.fit("laplace", start={"sigma": 0}), "strictly between"),
        (lambda fit: fit.model.fit("laplace", start={"level_rho": 0.5}), "level_phi"),
        (lambda fit: fit.model.fit("laplace", draws=10**7), "room for|memory"),
        (lambda fit: fit.model.simulate({"level_phi": 1}), "below 1"),
        (lambda fit: fit.plot("map", times=[13]), "among the fitted"),
        (lambda fit: fit.plot("states", name="slope"), "dynamic_x"),
    ],
)
def test_bad_requests_are_refused(fit, call, message):
    with pytest.raises(ps.InputError, match=message):
        call(fit)


def test_size_limits():
    def chain(areas, times, terms):
        graph = ps.Graph(range(areas), np.arange(areas - 1), np.arange(1, areas))
        return plain.model(plain.data(times, areas=range(areas)), "y ~ 1", terms, graph=graph)

    with pytest.raises(ps.InputError, match="4,000 areas.*STAR"):
        chain(20_000, 2, [ps.Trend()])
    with pytest.raises(ps.InputError, match="Dynamic covariate.*limit"):
        chain(2000, 10, BOTH)
    with pytest.raises(ps.InputError, match="laplace"):
        chain(200, 30, BOTH).fit("hmc", draws=100)


def test_save_load_and_arviz(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, new = ps.load(tmp_path / "fit.nc"), pd.DataFrame({"x": [1.0], "w": [0.0]})
    same(loaded.predict(), fit.predict(), 0)
    same(loaded.forecast(1, new), fit.forecast(1, new), 0)
    same(loaded.criteria(), fit.criteria(), 0)
    assert loaded.effect("dynamic_x").equals(fit.effect("dynamic_x"))
    loo = az.loo(loaded.idata)
    same(getattr(loo, "elpd", None) or loo.elpd_loo, fit.criteria()["elpd_loo"], 0.003)
    assert fit.sample_prior(5).prior["level"].shape == (1, 5, 12, 8)


def test_plots_keep_labels_as_text_and_maps_share_a_scale():
    names = ["$x_$", "<b>x</b>", *"cdefgh"]
    graph = ps.Graph.from_adjacency(plain.GRAPH.adjacency, names)
    fitted = quick(plain.model(plain.data(lacking="holes", areas=names), graph=graph))
    new = pd.DataFrame({"x": [0.0, 1.0]})
    for figure in (fitted.plot(areas=names[:2], steps=2, new=new), fitted.plot("states")):
        figure.canvas.draw()
        assert r"\$x_\$" in [panel.get_title() for panel in figure.axes]
    figure = fitted.plot("map", times=[1, 7])
    figure.canvas.draw()
    means = fitted.effect("level").loc[[1, 7], "mean"]
    bars = [panel.get_ylim() for panel in figure.axes if panel.get_label() == "<colorbar>"]
    same(bars, [[means.min(), means.max()]] * len(bars))

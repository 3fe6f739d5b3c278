"""STAR on awkward inputs: graphs, responses, covariates and prediction."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import pyspatial as ps
from pyspatial.priors import Fixed, Normal
from tests.simulated import (
    FAMILIES_SOME_SLOW,
    FAMILY_VALUES,
    lattice_graph,
    resimulated,
    rows,
    small_model,
    split_graph,
)


def laplace(formula, data, *terms, **options):
    return ps.STAR(formula, data, terms=terms, **options).fit("laplace", seed=1)


def assert_same(a, b, tolerance=0.02):
    """Two tables of means and sds, row by row."""
    assert np.abs((a["mean"].to_numpy() - b["mean"].to_numpy()) / a["sd"]).max() < tolerance
    assert b["sd"].to_numpy() == pytest.approx(a["sd"].to_numpy(), rel=2 * tolerance)


@pytest.mark.parametrize("family", FAMILIES_SOME_SLOW)
def test_each_family_is_recovered_and_the_engines_agree(family):
    model = small_model("iid", family, rows(80).assign(group=np.arange(80) % 10))
    truth = FAMILY_VALUES[family] | {"Intercept": 0.8, "x": -0.4, "iid_group_sd": 0.5}
    if family == "ordinal":
        del truth["Intercept"]
    model = resimulated(model, truth, 2)
    fast, exact = model.fit("laplace", seed=1), model.fit("hmc", seed=1)
    assert ps.compare_methods(exact, fast).agree
    assert np.abs((exact.summary()["mean"] - pd.Series(truth)) / exact.summary()["sd"]).max() < 3
    assert (exact.cpo()["pit"] - fast.cpo()["pit"]).abs().max() < 0.03


def test_unguided_hmc_gives_the_same_posterior_and_is_the_fallback(monkeypatch):
    model = small_model("bym2", "poisson")
    guided, chosen = model.fit("hmc", seed=1), model.fit("hmc", seed=1, guide=False)

    def fail(*arguments):
        raise ps.FitError

    monkeypatch.setattr("pyspatial.inference.laplace.nested.find_modes", fail)
    with pytest.warns(ps.FitWarning, match="guide=False"):
        unguided = model.fit("hmc", seed=1)
    assert not unguided.idata.attrs["guided"] and unguided.check().ok
    assert ps.compare_methods(guided, unguided).agree
    assert ps.compare_methods(guided, chosen).agree and not chosen.idata.attrs["guided"]


def test_a_model_without_terms_is_a_plain_regression():
    data = rows()
    fit = laplace("y ~ x", data, priors={"coefficients": Normal(0, 1e3), "sigma": Fixed(0.2)})
    design = np.column_stack([np.ones(48), data["x"]])
    inverse = np.linalg.inv(design.T @ design)
    assert fit.summary()["mean"].tolist() == pytest.approx(inverse @ design.T @ data["y"])
    assert fit.summary()["sd"].tolist() == pytest.approx(0.2 * np.sqrt(inverse.diagonal()))
    assert ps.compare_methods(fit.model.fit("hmc", seed=1), fit).agree


@settings(max_examples=4)
@given(st.permutations(range(9)), st.integers(0, 99))
def test_shuffled_rows_and_relabelled_areas_give_the_same_fit(names, seed):
    data, graph = rows().assign(area=np.arange(48) % 9), lattice_graph(3)
    labels = np.array([str(10 * name + 1 if name % 2 else name) for name in names])
    edges = pd.DataFrame(labels[np.column_stack(graph.adjacency.nonzero())])
    changed = data.assign(area=labels[data["area"]]).sample(frac=1, random_state=seed)
    a = laplace("y ~ x", data, ps.BYM2("area", graph))
    b = laplace("y ~ x", changed, ps.BYM2("area", ps.Graph.from_edges(edges)))
    assert_same(a.effect("bym2_area"), b.effect("bym2_area").loc[labels])
    assert b.predict().index.equals(changed.index)
    assert_same(a.predict().loc[changed.index], b.predict())


def test_ids_match_across_types_and_an_unknown_one_is_named():
    data, graph = rows().assign(area=np.arange(48) % 9), lattice_graph(3)
    as_text = data.assign(area=data["area"].map("{:03d}".format))
    a, b = (laplace("y ~ 1", x, ps.Besag("area", graph)) for x in (data, as_text))
    pd.testing.assert_frame_equal(a.effect("besag_area"), b.effect("besag_area"))
    with pytest.raises(ps.InputError, match="not in the graph: 77"):
        a.predict(data.assign(area=77))


def test_components_are_constrained_alone_and_an_area_without_data_is_predicted():
    data = rows().query("area not in ('b', 'h')")
    fit = laplace(
        "y ~ 1", data, ps.Besag("area", split_graph()), priors={"besag_area_sd": Fixed(0.3)}
    )
    draws, effect = fit.idata.posterior["besag_area"], fit.effect("besag_area")
    for component in ("abcd", "efg"):
        np.testing.assert_allclose(draws.sel(area=list(component)).sum("area"), 0, atol=1e-10)
    assert effect.loc["h", ["mean", "sd"]].tolist() == pytest.approx([0, 0.3], abs=1e-9)
    assert fit.predict(pd.DataFrame({"area": ["b", "a"]}))["sd"].diff().iloc[1] < 0
    assert "components of 4, 3 areas" in str(
        fit.model
    ) and "islands, independent with the term's sd: 'h'" in str(fit.model)


@pytest.mark.slow
def test_twenty_thousand_areas_are_never_made_dense(monkeypatch):
    graph, to_dense = lattice_graph(142), sparse.csr_array.toarray

    def guarded(matrix, *arguments):
        assert min(matrix.shape) < 1000
        return to_dense(matrix, *arguments)

    monkeypatch.setattr(sparse.csr_array, "toarray", guarded)
    data = pd.DataFrame({"area": graph.areas, "y": 0.0})
    model = ps.STAR("y ~ 1", data, terms=[ps.BYM2("area", graph)])
    truth = {"Intercept": 0, "sigma": 0.1, "bym2_area_sd": 1.0, "bym2_area_phi": 0.7}
    known = {"priors": {"sigma": Fixed(0.1)}, "data": model.simulate(truth, 1)}
    summary = model.replace(**known).fit("laplace", seed=1, integration="mode", draws=10).summary()
    assert abs(summary["mean"]["bym2_area_phi"] - 0.7) < 3 * summary["sd"]["bym2_area_phi"] < 0.1


def test_a_prediction_does_not_depend_on_the_other_rows():
    data = rows().assign(kind=list("pqr") * 16, y=lambda d: np.round(10 * d["y"]))
    fit = laplace(
        "y ~ scale(x) + kind", data, ps.IID("group"), ps.RW2("z"), ps.AR1("t"), family="poisson"
    )
    new = data[:4].assign(z=[0.3, 4.5, 1.0, 0.3], group=[0, 9, 9, 1], t=[2, 14, -2, 12])
    whole = fit.predict(pd.concat([new, data[-1:].assign(x=9, z=5.0, group=50, t=40)]))
    for row in new.index:
        pd.testing.assert_frame_equal(fit.predict(new.loc[[row]]), whole.loc[[row]])


def test_a_new_level_is_drawn_for_an_iid_term_and_named_for_a_factor():
    data = rows().assign(kind=list("pqr") * 16)
    priors = {"iid_group_sd": Fixed(2), "coefficients": Fixed(0)}
    fit = laplace("y ~ kind", data, ps.IID("group"), priors=priors)
    draws = fit.predict(data[:3].assign(group=[7, "7", 8]), "linear", draws=True)[0].to_numpy()
    np.testing.assert_allclose(np.cov(draws.T), [[4, 4, 0], [4, 4, 0], [0, 0, 4]], atol=0.25)
    with pytest.raises(ps.InputError, match="'kind' has 's'"):
        fit.predict(data.assign(kind="s"))


@pytest.mark.parametrize(
    "term", [ps.RW1("t", scale=False), ps.RW2("t", scale=False), ps.AR1("t")], ids=str
)
def test_predictions_past_the_last_value_match_a_fit_with_missing_responses_there(term):
    data, name = rows(), term.label
    priors = {f"{name}_sd": Fixed(0.05), "sigma": Fixed(0.2), "Intercept": Normal(0, 50)}
    priors |= {"ar1": {"ar1_t_rho": Fixed(0.8)}, "rw2": {"rw2_t_trend": Normal(0, 50)}}.get(
        name[:3], {}
    )
    new = pd.DataFrame({"t": [-2, 12, 15]}, index=[100, 101, 102])
    every = pd.concat([data, pd.DataFrame({"t": range(-2, 16)})], ignore_index=True)
    fit, extended = (laplace("y ~ 1", x, term, priors=priors) for x in (data, every))
    assert_same(extended.predict(new, "linear"), fit.predict(new, "linear"), 0.03)
    a, b = (np.corrcoef(x.predict(new, "linear", draws=True)[0].T) for x in (fit, extended))
    np.testing.assert_allclose(a, b, atol=0.07)


def test_doubling_the_exposure_doubles_the_mean():
    data = rows().assign(y=lambda d: np.round(d["y"] * d["size"]))
    fit = laplace("y ~ x", data, ps.IID("group"), family="poisson", exposure="size")
    doubled = fit.predict(data.assign(size=2 * data["size"]), "mean")
    pd.testing.assert_frame_equal(doubled, 2 * fit.predict(data, "mean"))
    with pytest.raises(ps.InputError, match="'size' must be positive, but is not in row 3"):
        fit.predict(data.assign(size=data["size"].mask(data.index == 3, 0)))
    with pytest.raises(ps.InputError, match="Unknown column 'size'"):
        fit.predict(data.drop(columns="size"))


def test_values_a_hair_apart_are_binned_openly():
    data = rows()
    data.loc[0, "z"] = 1 + 1e-9
    with pytest.warns(ps.InputWarning, match="put in 200 equal bins"):
        fit = laplace("y ~ 1", data, ps.RW2("z"))
    assert "200 equal bins" in str(fit.model)
    assert_same(
        laplace("y ~ 1", rows(), ps.RW2("z")).predict(kind="mean"), fit.predict(kind="mean"), 0.15
    )


def test_a_walk_does_not_depend_on_its_covariates_units_and_takes_dates():
    data = rows()
    dated = data.assign(
        z=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(10 * data["z"]), unit="D")
    )
    fits = [
        laplace("y ~ 1", x, ps.RW2("z"))
        for x in (data, data.assign(z=1e3 * data["z"] + 4e6), dated)
    ]
    for other in fits[1:]:
        assert_same(fits[0].effect("rw2_z"), other.effect("rw2_z"), 1e-3)
    assert fits[2].effect("rw2_z").index[1] == pd.Timestamp("2020-01-08")


def test_bins_and_cycles_place_new_values():
    fit = laplace("y ~ 0", rows(), ps.RW1("east", bins=4), ps.RW2("t", cyclic=True))
    bins = fit.effect("rw1_east").index
    new = pd.DataFrame({"east": [bins[1], bins[1] + 0.1], "t": [1, 25]})
    assert len(bins) == 4 and "period 12" in str(fit.model)
    assert fit.predict(new).iloc[0].tolist() == pytest.approx(fit.predict(new).iloc[1].tolist())


@pytest.mark.parametrize(
    "make",
    [
        lambda: ps.RW2("t", cyclic="false"),
        lambda: ps.Besag("area", lattice_graph(2), scale="no"),
        lambda: ps.STAR("y ~ 1", rows(), terms=[ps.SPDE("east", "north", lonlat="false")]),
        lambda: laplace("y ~ 1", rows()).predict(draws=100),
    ],
)
def test_text_or_a_number_is_not_taken_for_true(make):
    with pytest.raises(ps.InputError, match="must be True or False"):
        make()


def test_morans_test_finds_what_a_model_leaves_out():
    graph = lattice_graph(8)
    data = pd.DataFrame({"area": np.tile(graph.areas, 2), "y": 0.0})
    spatial = ps.STAR("y ~ 1", data, terms=[ps.Besag("area", graph)])
    spatial = resimulated(spatial, {"Intercept": 0, "sigma": 0.5, "besag_area_sd": 1.0}, 1)
    fits = {
        "spatial": spatial.fit("laplace", seed=1),
        "flat": spatial.replace(terms=[]).fit("laplace", seed=1),
    }
    tests = {x: ps.moran(fit.residuals(), graph, data["area"], seed=1) for x, fit in fits.items()}
    assert tests["flat"].p_value < 0.01 < tests["spatial"].p_value
    assert ps.compare_models(fits).index.tolist() == ["spatial", "flat"]

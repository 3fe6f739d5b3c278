"""Zeros, categories, censoring, joint models, point patterns and totals, as a user meets them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pyspatial as ps
from pyspatial.priors import PC, Fixed, Normal
from tests.assessment.cases import CLASSES, simulated
from tests.models.latent.responses import (
    COVARIATES,
    DLMS,
    FIELD,
    GROUPS,
    MODELS,
    POINTS,
    REGION,
    ROWS,
    STARS,
    fitted,
    joint,
    pattern,
    quick,
    star,
)

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")

# Each does little that another does not, and takes seconds to fit.
_DEAR = {"zero_inflated_negative_binomial", *DLMS} - {
    f"dlm {name}" for name in ("hurdle_gamma", "volatility", "below", "known_sd")
}


def some(names, usual=None):
    """Any but the `usual` ones are slow."""
    slow = _DEAR if usual is None else set(names) - set(usual)
    return pytest.mark.parametrize(
        "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in slow)) for x in names]
    )


EVERY = some(MODELS)
REFITTED = some(MODELS, ["hurdle_poisson", "suppressed", "known_sd", "pattern", "marked"])
WITH_ZEROS = [name for name in STARS if name.startswith(("hurdle", "zero"))]


def draws_of(fit, *arguments, **options):
    return fit.predict(*arguments, draws=True, **options).to_numpy()[0]


# Prediction


@EVERY
def test_each_kind_is_predicted_and_responses_scatter_about_their_mean(name):
    fit = fitted(name)
    tables = {kind: fit.predict(kind=kind) for kind in ("response", "mean", "linear")}
    for table in tables.values():
        assert table.index.equals(fit.model.data.index)
        assert (table["q2.5"] <= table["q97.5"]).all()
    np.testing.assert_allclose(tables["response"]["mean"], tables["mean"]["mean"])
    gaps = (draws_of(fit) - draws_of(fit, kind="mean")).sum(axis=1)
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(len(gaps))


@some(WITH_ZEROS)
def test_the_mean_is_the_amount_times_the_chance_of_no_zero(name):
    fit, new = fitted(name), ROWS[:7]
    zeros, amount = (draws_of(fit, new, "mean", part=x) for x in ("zeros", "amount"))
    np.testing.assert_allclose((1 - zeros) * amount, draws_of(fit, new, "mean"))
    assert set(np.unique(draws_of(fit, new, part="zeros"))) == {0, 1}
    assert (draws_of(fit, new, part="amount") > 0).all() or name.startswith("zero")


def test_a_part_needs_only_its_own_columns():
    fit = fitted("hurdle_poisson")
    assert len(fit.predict(ROWS[["z"]], part="zeros")) == len(ROWS)
    assert len(fit.predict(ROWS[["x", "group", "e"]], part="amount")) == len(ROWS)
    assert len(fitted("dlm hurdle_gamma").forecast(1, ROWS[["x"]][:1], part="amount")) == 1


@pytest.mark.parametrize(
    ("name", "column"),
    [("zero_inflated_poisson", "e"), ("suppressed", "e"), ("beta_binomial", "n")],
)
def test_a_rate_or_a_probability_needs_no_exposure_or_trials(name, column):
    fit, bare = fitted(name), ROWS.drop(columns=column)
    whole = fit.predict(ROWS, "mean")["mean"]
    np.testing.assert_allclose(fit.predict(bare, "mean")["mean"] * ROWS[column], whole)
    with pytest.raises(ps.InputError, match=f"'{column}'"):
        fit.predict(bare)


def test_a_known_sd_is_needed_only_for_a_new_response():
    fit = fitted("known_sd")
    mean, response = fit.predict(ROWS.drop(columns="se"), "mean"), fit.predict(ROWS)
    np.testing.assert_allclose(response["sd"] ** 2, mean["sd"] ** 2 + ROWS.se**2, rtol=1e-2)
    with pytest.raises(ps.InputError, match="known sd 'se'"):
        fit.predict(ROWS.assign(se=np.nan))


def test_a_joint_model_predicts_a_table_of_several_parts_as_each_part_does():
    fit = fitted("joint")
    new = pd.concat([ROWS[:3].assign(part="count"), ROWS[3:6].assign(part="size")])
    whole = fit.predict(new.drop(columns="e"), "mean")
    for part, rows in new.drop(columns="e").groupby("part"):
        pd.testing.assert_frame_equal(whole.loc[rows.index], fit.predict(rows, "mean", part=part))
    assert (fit.predict(new)[:3].filter(like="q") % 1 == 0).all(axis=None)
    assert fit.predict(ROWS, "mean", part="count:zeros")["mean"].between(0, 1).all()


def test_a_pattern_finds_its_covariates_at_new_sites():
    fit, cells = fitted("pattern"), COVARIATES[:30]
    bare = fit.predict(cells[["east", "north"]], "mean")
    pd.testing.assert_frame_equal(bare, fit.predict(cells, "mean"))


@some(DLMS)
def test_a_forecast_is_the_prediction_of_the_next_times(name):
    fit, new = fitted(name), ROWS[:3].drop(columns="t")
    for part in [None, *(["zeros", "amount"] if name[4:] in WITH_ZEROS else [])]:
        ahead = fit.forecast(3, new, part=part)
        assert ahead.index.tolist() == [24, 25, 26]
        np.testing.assert_allclose(ahead, fit.predict(new.assign(t=ahead.index), part=part))


def test_a_part_of_a_joint_model_is_forecast():
    first = ps.STAR(
        "y ~ 1", ROWS, terms=[ps.AR1("t")], known_sd="se", priors={"ar1_t_rho": Fixed(0.7)}
    )
    second = ps.STAR("some ~ 1", ROWS, family="poisson", terms=[ps.Shared("a:ar1_t")])
    fit = quick(ps.Joint({"a": first, "b": second}))
    assert fit.forecast(2, part="b").index.tolist() == [24, 25]
    with pytest.raises(ps.InputError, match="Give part=, from 'a', 'b'"):
        fit.forecast(2)


# Totals


def assert_summarises(table, sums):
    np.testing.assert_allclose(table["q50"], np.median(sums, axis=0), rtol=1e-6, atol=1e-9)
    known = table["sd"].notna().to_numpy()  # and not ruled by a few draws
    np.testing.assert_allclose(table["mean"][known], sums.mean(axis=0)[known], 1e-6, 1e-9)
    np.testing.assert_allclose(table["sd"][known], sums.std(axis=0)[known], 5e-3, 1e-9)


@some([*STARS, *DLMS, "two fields"])
def test_a_total_is_the_weighted_sum_of_joint_draws(name):
    fit, new = fitted(name), ROWS.assign(half=ROWS.x > 0)
    weighted = draws_of(fit, new, "mean") * new.e.to_numpy()
    sums = np.column_stack([weighted[:, new.half == x].sum(axis=1) for x in (False, True)])
    assert_summarises(fit.total(new, "e", "half"), sums)
    averages = sums / new.groupby("half").e.sum().to_numpy()
    assert_summarises(fit.total(new, "e", "half", average=True), averages)


@pytest.mark.parametrize("name", CLASSES)
def test_every_class_has_totals(name):
    fit = quick(simulated(name), 300)
    new = fit.model.data[:12].copy()
    for kind in ("mean", "response", "linear"):
        sums = 2.5 * draws_of(fit, new, kind).sum(axis=1, keepdims=True)
        assert_summarises(fit.total(new, 2.5, kind=kind), sums)
    halves = fit.total(
        new.assign(half=np.arange(12) // 6, w=3), "w", "half", "linear", average=True
    )
    assert 15 * halves["mean"].sum() == pytest.approx(sums.mean(), abs=0.3 * sums.std())


def test_totals_by_several_columns_add_up_to_the_whole():
    fit = fitted("hurdle_gamma")
    for part in (None, "zeros", "amount"):
        pieces = fit.total(by=["group", "t"], part=part)
        assert pieces.index.names == ["group", "t"]
        assert pieces["mean"].sum() == pytest.approx(fit.total(part=part)["mean"].item())


def test_the_total_of_a_pattern_is_near_its_count():
    for total in (fitted("pattern").total(), fitted("marked").total(part="sites")):
        assert total["mean"].item() == pytest.approx(len(POINTS), rel=0.03)
        assert total["sd"].item() == pytest.approx(np.sqrt(len(POINTS)), rel=0.15)


def test_the_parts_of_a_joint_model_are_not_added_together_unasked():
    fit = fitted("marked")
    by_part = fit.total(by="part")["mean"]
    assert by_part["marks"] == pytest.approx(fit.total(part="marks")["mean"].item())
    with pytest.raises(ps.InputError, match="Give part="):
        fit.total()


# Simulation, criteria and refits


@EVERY
def test_simulated_data_make_a_model_of_the_same_kind(name):
    fit = fitted(name)
    model, truth = fit.model, fit.summary()["q50"].to_dict()
    if "level_initial" in model.priors:
        truth["level_initial"] = fit.effect("level")["mean"].iloc[0]
    data = model.simulate(truth, seed=1)
    pd.testing.assert_frame_equal(data, model.simulate(truth, seed=1))
    assert data.attrs["parameters"].items() >= truth.items()
    again = model.replace(data=data)
    assert list(again.priors) == list(model.priors)
    assert again._bound.censored.any() == model._bound.censored.any()


@EVERY
def test_arviz_data_have_every_row_and_prior_draws(name):
    fit = fitted(name)
    data = fit.sample_prior(5)
    assert set(data["prior"].data_vars) == set(data["posterior"].data_vars)
    for group in ("observed_data", "posterior_predictive", "log_likelihood", "prior_predictive"):
        (values,) = data[group].data_vars.values()
        assert values.sizes["observation"] == len(fit.model.data)
        assert not values.isnull().any()
    assert ("is_censored" in data["constant_data"]) == fit.model._bound.censored.any()


@EVERY
def test_criteria_agree_with_the_rows(name):
    fit = fitted(name)
    criteria, rows = fit.criteria(), fit.cpo()
    assert np.isfinite(criteria).all()
    assert rows["log_cpo"].sum() == pytest.approx(criteria["elpd_loo"])
    # Overdispersed counts sway a level that has four rows, and WAIC is then too hopeful.
    gap = 0.1 if name.startswith("dlm") and name.endswith("poisson") else 0.02
    assert criteria["waic"] == pytest.approx(-2 * criteria["elpd_loo"], rel=gap, abs=4)
    assert rows["pit"].between(0, 1).all()
    assert (fit.residuals().isna() == fit.model._bound.censored).all()


@some([*STARS, *DLMS])
def test_leaving_out_groups_of_one_is_leaving_out_rows(name):
    fit = fitted(name)
    groups, rows = fit.leave_group_out("row"), fit.cpo(0)
    trusted = ~groups["flagged"] & ~rows["flagged"]
    assert trusted.mean() > 0.9
    np.testing.assert_allclose(groups["log_density"][trusted], rows["log_cpo"][trusted], 0.03, 0.03)


@pytest.mark.parametrize(("name", "group"), [("joint", "row"), ("pattern", "north")])
def test_a_group_may_span_parts_or_cells(name, group):
    fit = fitted(name)
    table = fit.leave_group_out(group)
    assert table.index.equals(fit.model.data.index)
    assert table["log_density"].sum() == pytest.approx(fit.cpo(0)["log_cpo"].sum(), rel=0.02)


@EVERY
def test_power_scaling_covers_every_parameter(name):
    fit = fitted(name)
    assert set(fit.summary().index) <= set(fit.sensitivity().table.index)


@some(MODELS, ["hurdle_poisson", "pattern", "marked"])
def test_a_narrow_prior_is_found_to_matter(name):
    fit = fitted(name)
    moved = next(x for x in fit.summary().index if x.split(":")[-1] in ("x", "height"))
    mean, sd = fit.summary().loc[moved, ["mean", "sd"]]
    found = fit.sensitivity({"sure": {moved: Normal(mean + 2 * sd, sd / 5)}}, progress=False)
    assert moved in found.sensitive


@REFITTED
def test_cross_validation_scores_every_row(name):
    fit = fitted(name)
    found = ps.cross_validate(fit.model, 2, seed=1, draws=200, progress=False)
    assert found.table.index.equals(fit.model.data.index)
    assert np.isfinite(found.summary()).all(axis=None)
    assert found.table["pit"].between(0, 1).all()
    assert not found.compare(found)["difference"].any()
    if "log_density" in found.table:
        assert list(found.summary().index) == ["log_score"]
        expected = fit.criteria()["log_score"]
        assert found.summary().loc["log_score", "value"] == pytest.approx(expected, 0.12, 0.1)
    (found.part(found.table["part"].iloc[-1]) if "part" in found.table else found).plot()


def test_each_part_has_the_scores_that_suit_it():
    model = ps.Joint({"a": star("suppressed", terms=[]), "b": star("known_sd", terms=[])})
    found = ps.cross_validate(model, 2, scheme="future", time="t", seed=1, progress=False)
    assert list(found.part("a").summary().index) == ["log_score"]
    assert "rmse" in found.part("b").summary().index
    assert found.table["error"].isna().equals(found.table["censored"])
    with pytest.raises(ps.InputError, match=r"part\(name\)"):
        found.plot()


def test_blocks_of_a_pattern_are_held_out():
    found = ps.cross_validate(pattern(), 3, scheme="spatial", seed=1, progress=False)
    assert found.table["observed"].sum() == len(POINTS)


def test_models_are_ranked_if_their_likelihoods_are_of_one_kind():
    zeros = {name: fitted(name) for name in ("tweedie", "hurdle_gamma")}
    assert ps.compare_models(zeros).index[0] == "hurdle_gamma"
    for a, b in [
        (fitted("tweedie"), ps.STAR("catch ~ x", ROWS)),
        (fitted("event"), star("event", event=None, terms=[])),
        (fitted("pattern"), pattern(points=POINTS[1:])),
        (fitted("marked"), pattern()),
    ]:
        with pytest.raises(ps.InputError, match="do not model the same responses"):
            ps.compare_models({"a": a, "b": quick(b)})


def test_patterns_are_ranked_on_any_cells():
    flat = {size: quick(pattern("~ 1", cell_size=size)) for size in (0.05, 0.04)}
    table = ps.compare_models({"field": fitted("pattern"), "same": flat[0.05], "finer": flat[0.04]})
    assert table.index[0] == "field"
    assert table.loc["finer", "elpd_loo"] == pytest.approx(table.loc["same", "elpd_loo"], abs=0.5)
    assert table["elpd_difference_se"].isna().to_dict() == {x: x == "finer" for x in table.index}


@pytest.mark.parametrize("name", ["marked", "hurdle_gamma"])
def test_two_fits_of_a_model_agree(name, tmp_path):
    fits = fitted(name), quick(MODELS[name](), seed=2)
    found = ps.compare_methods(*fits)
    assert found.agree
    found.report(tmp_path / "page.html")
    assert ps.compare_models(dict(zip("ab", fits, strict=True)))["elpd_difference"].min() > -1


@some(MODELS, ["hurdle_poisson", "suppressed", "pattern", "marked"])
def test_a_study_and_a_calibration_run(name):
    fit = fitted(name)
    truth = fit.summary()
    study = ps.Study(fit.model, {"s": truth["q50"]}, methods=["laplace"], replicates=1)
    results = study.run(workers=1, progress=False)
    assert "failed" not in set(results.fits["status"])
    narrow = {x: Normal(row["mean"], row["sd"]) for x, row in truth.iterrows() if "Intercept" in x}
    model = fit.model.replace(priors=fit.model.priors | narrow)
    found = ps.calibrate(model, "laplace", 1, workers=1, progress=False, draws=100)
    assert set(found.ranks) >= {*truth.index, "log_likelihood"}, found


def test_a_study_holds_out_only_rows_that_have_a_value():
    for name in ("event", "pattern"):
        held = ps.Scenario(fitted(name).summary()["q50"], holdout=0.2)
        with pytest.raises(ps.InputError, match="Leave out holdout="):
            ps.Study(fitted(name).model, {"s": held})
    first, second = (
        ps.STAR("y ~ 1", ROWS, known_sd="se"),
        ps.STAR("some ~ y", ROWS, family="poisson"),
    )
    held = ps.Scenario({"a:Intercept": 0, "b:Intercept": 1, "b:y": 0.2}, holdout=0.25)
    study = ps.Study(ps.Joint({"a": first, "b": second}), {"s": held}, ["laplace"], replicates=1)
    assert study.data("s", 0).query("part == 'b'")["y"].notna().all()
    assert "failed" not in set(study.run(workers=1, progress=False).fits["status"])


# Files


@some(MODELS, {*STARS, "dlm hurdle_gamma", "pattern", "joint", "marked"} - _DEAR)
def test_a_saved_or_pickled_fit_reads_the_same(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.nc")
    for again in (ps.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert type(again.model) is type(fit.model)
        assert again.model.priors == fit.model.priors
        pd.testing.assert_frame_equal(again.summary(), fit.summary())
        pd.testing.assert_frame_equal(again.predict(), fit.predict())
        pd.testing.assert_frame_equal(again.cpo(0), fit.cpo(0))


def test_a_loaded_joint_model_is_refitted_and_saved_again(tmp_path):
    fitted("marked").save(tmp_path / "fit.nc")
    again = quick(ps.load(tmp_path / "fit.nc").model)
    pd.testing.assert_frame_equal(again.summary(), fitted("marked").summary())
    again.save(tmp_path / "again.nc")


# Places


def test_covariates_may_be_xarray_data():
    raster = COVARIATES.set_index(["north", "east"]).to_xarray()
    for covariates in (raster, raster["height"].rename(east="x", north="y")):
        pd.testing.assert_frame_equal(pattern(covariates=covariates).data, pattern().data)
    with pytest.raises(ps.InputError, match="a name"):
        pattern(covariates=xr.DataArray(raster["height"].to_numpy()))


def test_points_and_their_region_may_be_geodataframes(tmp_path):
    geopandas = pytest.importorskip("geopandas")

    def placed(shapes):
        moved = shapely.transform(shapes, lambda xy: 1000 * xy + [5e5, 4e6])
        return geopandas.GeoDataFrame(geometry=moved, crs="EPSG:32639")

    points, region = placed(shapely.points(POINTS)), placed([REGION]).to_crs("EPSG:4326")
    fit = quick(ps.PointProcess("~ 1", points, region=region))
    assert fit.model.data["cell_area"].sum() == pytest.approx(0.96e6)
    table = fit.predict(points.to_crs("EPSG:4326"), "mean", geometry=True)
    np.testing.assert_allclose(table["mean"], len(POINTS) / 0.96e6, rtol=0.02)
    simulated = fit.model.simulate(fit.summary()["mean"].to_dict(), seed=1)
    assert fit.model.replace(data=simulated).data["count"].sum() == len(simulated)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(ps.load(tmp_path / "fit.nc").total(), fit.total())
    assert "spatial_ref" in fit.surface(size=8).coords
    fit.plot(size=8)


def test_a_pattern_in_degrees_has_an_intensity_per_square_km():
    corner, options = np.array([10, 59.5]), {"covariates": None, "cell_size": 5, "lonlat": True}
    region = shapely.transform(REGION, lambda xy: xy + corner)
    fit = quick(pattern("~ 1", POINTS + corner, region=region, **options))
    area = 0.96 * 111.195**2 / 2
    assert fit.model.data["cell_area"].sum() == pytest.approx(area, rel=1e-3)
    assert np.exp(fit.summary().loc["Intercept", "mean"]) * area == pytest.approx(len(POINTS), 0.02)
    assert "square km" in fit.plot(size=8).get_suptitle()


def test_the_field_of_a_part_is_put_on_a_map():
    pytest.importorskip("geopandas")
    assert len(fitted("marked").effect("sites:spde", geometry=True).geometry) > 10


# Units and order


@pytest.mark.parametrize("name", ["hurdle_gamma", "below", "event", "known_sd", "dispersion"])
@settings(max_examples=2)
@given(power=st.integers(-6, 6).filter(bool), seed=st.integers(0, 100))
def test_conclusions_are_free_of_units_and_of_the_order_of_rows(name, power, seed):
    columns = {"dispersion": ["y"]}.get(name, ["y", "se", "catch", "dose", "limit", "time"])
    rows, unit = ROWS.sample(frac=1, random_state=seed), 10.0**power
    other = quick(star(name, rows.assign(**{x: rows[x] * unit for x in columns})))
    usual = fitted(name).predict(ROWS, "mean")
    gaps = (other.predict(ROWS, "mean")["q50"] / unit - usual["q50"]) / usual["sd"]
    assert gaps.abs().max() < 0.35
    slope = other.summary().loc["x", "mean"] / (unit if name in ("known_sd", "dispersion") else 1)
    assert slope == pytest.approx(fitted(name).summary().loc["x", "mean"], rel=2e-3)


@settings(max_examples=3)
@given(power=st.integers(-3, 5).filter(bool), seed=st.integers(0, 100))
def test_a_pattern_is_free_of_the_unit_of_length_and_of_the_order_of_points(power, seed):
    unit, usual = 10.0**power, quick(pattern()).summary()
    other = pattern(
        points=unit * POINTS.sample(frac=1, random_state=seed),
        region=shapely.transform(REGION, lambda xy: unit * xy),
        covariates=COVARIATES.assign(east=unit * COVARIATES.east, north=unit * COVARIATES.north),
        cell_size=0.05 * unit,
    )
    found = quick(other).summary()
    np.testing.assert_allclose(found.loc["height"], usual.loc["height"], rtol=1e-4)
    shift = usual.loc["Intercept", "mean"] - found.loc["Intercept", "mean"]
    assert shift == pytest.approx(2 * np.log(unit), abs=1e-4)


def test_the_order_of_the_parts_does_not_matter():
    a, b = star("known_sd"), star("suppressed", terms=[ps.Shared("a:iid_group")])
    first, second = (quick(ps.Joint(x)).summary() for x in ({"a": a, "b": b}, {"b": b, "a": a}))
    assert ((first["mean"] - second["mean"]) / first["sd"]).abs().max() < 0.05


# Bad input

_HOLE = pd.DataFrame({"east": [0.5], "north": [0.5]}, index=["lake"])
_GAPS = COVARIATES.assign(height=COVARIATES.height.where(COVARIATES.east < 0.8))
_SHARING = {"terms": [ps.Shared("a:iid_grop")]}
BAD = {
    "lake.* outside the region": lambda: pattern(points=pd.concat([POINTS, _HOLE])),
    "'height' are missing at .*% of the region": lambda: pattern(covariates=_GAPS),
    "'height' are missing at": lambda: pattern(covariates=_GAPS.dropna()),
    "'height' must be known over the whole region": lambda: pattern(covariates=None),
    "cell_size must be a positive": lambda: pattern(cell_size=0),
    "cells of a point process": lambda: pattern(points=pattern().data),
    "'four', 'none' are in the wrong order": lambda: star("suppressed", between=("four", "none")),
    "two columns": lambda: star("below", between="limit"),
    "not both": lambda: star("below", event="ended"),
    "event 'n' must be 1": lambda: star("event", event="n"),
    "takes no censored": lambda: star("tweedie", event="ended"),
    "category 'good'": lambda: star("ordinal", ROWS[ROWS.grade != "good"]),
    "category 2": lambda: star("ordinal", ROWS.assign(grade=1 + 2 * (ROWS.x > 0))),
    "zeros= is for": lambda: star("tweedie", zeros="~ z"),
    "zero_terms= is for hurdle": lambda: star("zero_inflated_poisson", zero_terms=[GROUPS]),
    "known sd 'z'": lambda: star("known_sd", known_sd="z"),
    "no dispersion to model": lambda: star("suppressed", dispersion="~ z"),
    "cannot be called 'a:b'": lambda: ps.Joint({"a": star("event"), "a:b": star("event")}),
    "cannot be called 'zeros'": lambda: ps.Joint({"a": star("event"), "zeros": star("event")}),
    "two or more": lambda: ps.Joint({"a": star("event")}),
    "'a:iid_grop'.*'a:iid_group'": lambda: ps.Joint(
        {"a": star("event"), "b": star("event", **_SHARING)}
    ),
    "put it in a Joint": lambda: quick(star("event", **_SHARING)),
    "'size:sd'": lambda: joint().replace(priors={"size:sd": PC(1, 0.1)}),
    "'sise'": lambda: joint().replace(data=joint().data.replace("size", "sise")),
    "Give part=, or a column": lambda: fitted("joint").predict(ROWS),
    "'cuont'.*'count'": lambda: fitted("joint").predict(part="cuont"),
    "'zero'.*'zeros'": lambda: fitted("hurdle_gamma").predict(part="zero"),
    "part= is for": lambda: fitted("tweedie").predict(part="zeros"),
    "A surface is of one part": lambda: fitted("marked").surface(),
    "weights= takes": lambda: fitted("tweedie").total(weights=[1, 2]),
    "'yeer'": lambda: fitted("tweedie").total(by="yeer"),
    "sum to zero": lambda: fitted("tweedie").total(weights=0, average=True),
    "points.* no rows": lambda: pattern(points=POINTS[:0], terms=[FIELD]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ps.InputError, match=message):
        BAD[message]()

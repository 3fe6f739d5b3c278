"""What a study measures, against closed forms and against doing it by hand."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import pyspatial as ps
from pyspatial.priors import Fixed, HalfNormal, Normal
from pyspatial.study.measures import average
from tests.study.small import (
    GROUPED,
    QUICK,
    TRUTH,
    design,
    grouped,
    line,
    mixed,
    serially,
    value,
)


@pytest.fixture(scope="module")
def both():
    study = mixed(3)
    return study, serially(study)


def test_measures_match_the_closed_form():
    prior_sd, data = 0.3, design().assign(test=np.arange(12) == 11)
    model = line("y ~ x - 1", data, coefficients=Normal(0, prior_sd))
    scenario = ps.Scenario({"x": 0.8}, holdout="test")
    table = serially(ps.Study(model, {"s": scenario}, {"laplace": QUICK}, 150)).table()

    information = (data["x"][:11] ** 2).sum()
    variance = 1 / (information + prior_sd**-2)
    bias, spread = -0.8 * variance / prior_sd**2, variance * np.sqrt(information)
    reach = 1.959964 * np.sqrt(variance)
    exact = {
        ("x", "bias"): bias,
        ("x", "mean"): 0.8 + bias,
        ("x", "rmse"): np.hypot(bias, spread),
        ("x", "coverage"): np.diff(stats.norm.cdf([-reach, reach], bias, spread))[0],
        ("prediction", "rmse"): np.sqrt(1 + bias**2 + spread**2),
    }
    for which, expected in exact.items():
        row = value(table, *which)
        assert abs(row["value"] - expected) < 3.5 * row["mc_error"]
        assert row["n"] == 150
    assert value(table, "x", "width")["value"] == pytest.approx(2 * reach, rel=1e-3)
    assert value(table, "x", "bias")["mc_error"] == pytest.approx(spread / 150**0.5, rel=0.2)


@pytest.mark.parametrize("root", [False, True])
def test_the_monte_carlo_error_is_the_spread_between_studies(root):
    studies = np.random.default_rng(0).normal(0.5, 1, (2000, 100)) ** 2
    found = pd.DataFrame([average(values, root) for values in studies])
    assert found["mc_error"].mean() == pytest.approx(found["value"].std(), rel=0.06)


def test_the_table_is_what_the_fits_give_by_hand(both):
    study, results = both
    table, rows = results.table(), []
    for i in range(2):
        fast, exact = (study.fit("groups", i, "STAR", method) for method in ("laplace", "hmc"))
        new = study.data("groups", i).query("y.isna()")
        assert len(new) == 3
        truth = study._simulate("groups", i)
        effect, predicted = exact.effect("iid_g"), exact.predict(new)
        rows.append(
            {
                ("x", "bias"): exact.summary().loc["x", "mean"] - 0.5,
                ("iid_g", "rmse"): ((effect["mean"] - truth.latent["iid_g"]) ** 2).mean(),
                ("iid_g", "difference"): (effect - fast.effect("iid_g"))["mean"].abs().mean(),
                ("x", "difference"): abs(exact.summary() - fast.summary()).loc["x", "mean"],
                ("prediction", "bias"): (predicted["mean"] - truth.complete["y"]).mean(),
                ("prediction", "width"): (predicted["q97.5"] - predicted["q2.5"]).mean(),
                ("dic", "mean"): exact.criteria()["dic"],
            }
        )
    for which in rows[0]:
        expected = np.mean([row[which] for row in rows]) ** (0.5 if "rmse" in which else 1)
        assert value(table, *which, method="hmc")["value"] == pytest.approx(expected)
    assert value(table, "x", "difference")[["versus", "n"]].tolist() == ["laplace", 2]


def test_a_replicate_does_not_depend_on_the_rest_of_the_study():
    alone = serially(ps.Study({"a": line()}, {"s": TRUTH}, {"laplace": QUICK}, 2)).estimates
    models, scenarios = {"a": line(), "b": grouped()}, {"first": TRUTH, "s": TRUTH}
    among = serially(ps.Study(models, scenarios, {"other": QUICK, "laplace": QUICK}, 3)).estimates
    chosen = among.query("model == 'a' and method == 'laplace' and replicate < 2")
    pd.testing.assert_frame_equal(chosen.query("scenario == 's'").reset_index(drop=True), alone)
    assert chosen["estimate"].is_unique
    reseeded = ps.Study({"a": line()}, {"s": TRUTH}, {"laplace": QUICK}, 2, seed=1)
    assert not serially(reseeded).estimates["estimate"].isin(alone["estimate"]).any()


def test_failed_and_flagged_fits_are_counted_and_shown():
    def spoil(data, rng):
        return data.assign(y=[np.inf, 1.0, data["y"]][rng.integers(3)])

    scenarios = {"some": ps.Scenario(TRUTH, alter=spoil)}
    scenarios["all"] = ps.Scenario(TRUTH, alter=lambda data, rng: data.assign(y=np.inf))
    study = ps.Study(line(), scenarios, {"laplace": QUICK}, 12)
    kinds = [study.data("some", i)["y"] for i in range(12)]
    failed, flagged = sum(y[0] == np.inf for y in kinds), sum(y[0] == 1 for y in kinds)
    assert failed and flagged and failed + flagged < 12

    results = serially(study)
    counts = [[12 - failed - flagged, flagged, failed, 0], [0, 0, 12, 0]]
    assert results.counts().to_numpy().tolist() == counts
    row = value(results.table(), "x", "bias")
    assert row[["n", "flagged", "failed"]].tolist() == [12 - failed, flagged, failed]
    assert value(results.table(flagged=False), "x", "bias")["n"] == 12 - failed - flagged
    assert value(results.table(), "fit", "failed", scenario="all")["value"] == 1
    assert "all / STAR / laplace: 12 failed" in repr(results)
    assert "infinite" in repr(results) and "same value" in repr(results)
    legend = results.plot("bias").legends[0].get_texts()[0].get_text()
    assert f"{flagged} flagged, {12 + failed} failed" in legend


def test_criteria_prefer_the_true_model_and_only_compare_like_with_like():
    models = {"line": line(), "flat": line("y ~ 1")}
    scenarios = {"steep": TRUTH | {"x": 4.0}}
    criteria = ["dic", "log_marginal_likelihood"]
    table = serially(ps.Study(models, scenarios, {"laplace": QUICK}, 4, criteria=criteria)).table()
    for name in criteria:
        assert [value(table, name, "preferred", model=x)["value"] for x in models] == [1, 0]

    models = {"raw": line(), "logged": line("log(y) ~ x")}
    scenario = ps.Scenario(TRUTH | {"Intercept": 50.0}, holdout=0.25)
    study = ps.Study(models, {"s": scenario}, {"laplace": QUICK}, 2, criteria=["dic"])
    table = serially(study).table()
    assert value(table, "dic", "preferred", model="raw")["n"] == 0
    assert value(table, "prediction", "rmse", model="logged")["value"] < 1  # on its own scale


def test_a_parameter_with_no_true_value_has_no_bias():
    models = {"line": line(), "grouped": grouped()}
    table = serially(ps.Study(models, {"s": TRUTH}, {"laplace": QUICK}, 2)).table()
    assert set(table.query("quantity == 'iid_g_sd'")["measure"]) == {"mean", "width"}
    assert set(table.query("quantity == 'iid_g'")["measure"]) == {"width"}


def test_missing_responses_of_the_design_stay_hidden_and_are_predicted():
    data = design().assign(y=np.r_[np.nan, np.arange(1.0, 12)])
    study = ps.Study(line("log(y) ~ x", data), {"s": TRUTH}, {"laplace": QUICK}, 2)
    assert study.data("s", 0)["y"].isna().tolist() == data["y"].isna().tolist()
    assert value(serially(study).table(), "prediction", "rmse")["n"] == 2


def test_maximum_likelihood_has_wald_intervals():
    priors = {"level_sd": HalfNormal(1), "level_initial": Normal(0, 1)}
    model = ps.DLM("y ~ x", design(30).assign(t=range(30), x=np.sin(range(30))), time="t")
    model = model.replace(priors=priors)
    methods = {"ml": {"models": ["level"]}, "laplace": QUICK}
    models = {"level": model, "line": line(data=model.data)}
    study = ps.Study(models, {"s": ps.Scenario({"x": 1, "sigma": 1}, holdout=0.1)}, methods, 2)
    results, fit = serially(study), study.fit("s", 1, "level", "ml")
    row = results.estimates.query("method == 'ml' and quantity == 'x'").iloc[1]
    assert row["width"] == pytest.approx(2 * 1.959964 * fit.summary().loc["x", "se"])
    assert not results.counts()["failed"].any() and len(results.counts()) == 3
    assert value(results.table(), "level", "difference")["n"] == 2


def test_every_measure_is_plotted_with_its_error(both):
    results = both[1]
    assert {"bias", "rmse", "coverage", "width", "difference", "seconds"} <= set(results.measures)
    for measure in results.measures:
        pyplot.close(results.plot(measure))
    (panel,) = results.plot("rmse", ["prediction"]).axes
    row = value(results.table(), "prediction", "rmse", method="laplace")
    ends = panel.containers[0][2][0].get_segments()[0][:, 1]
    assert ends == pytest.approx(row["value"] + np.array([-2, 2]) * row["mc_error"])
    with pytest.raises(ps.InputError, match="Did you mean 'rmse'"):
        results.plot("rms")


def test_labels_stay_text(tmp_path):
    study = ps.Study({"=1+1": line()}, {"../$x_$": TRUTH}, {"<b>x</b>": QUICK}, 2)
    results = serially(study, tmp_path / "out")
    results.plot("bias").savefig(io.BytesIO())
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert set(pd.read_csv(tmp_path / "out" / "table.csv")["model"]) == {"'=1+1"}
    results.report(tmp_path / "study.html")
    for page in (results._repr_html_(), (tmp_path / "study.html").read_text(encoding="utf-8")):
        assert "&lt;b&gt;x" in page and "<b>x" not in page


def test_a_forgotten_parameter_is_named():
    with pytest.warns(ps.InputWarning, match="no value for 'sigma'"):
        ps.Study(ps.STAR("y ~ x", design()), {"s": {"Intercept": 0, "x": 1}})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"models": []}, "models takes a dict"),
        ({"scenarios": TRUTH}, "scenarios takes a dict"),
        ({"scenarios": {"s": {"xx": 1}}}, "scenario 's': Unknown parameter 'xx'"),
        ({"scenarios": {"s": ps.Scenario(GROUPED, holdout="x")}}, "true or false"),
        ({"scenarios": {"s": ps.Scenario(GROUPED, holdout=0.99)}}, "leaves no row"),
        ({"scenarios": {"s": ps.Scenario(GROUPED, alter=lambda data, rng: data[1:])}}, "the rows"),
        (
            {
                "scenarios": {
                    "s": ps.Scenario(
                        alter=lambda x, _: x.assign(y=np.random.default_rng().random())
                    )
                }
            },
            "only the rng",
        ),
        ({"models": {"a": grouped(), "b": line("g ~ x", sigma=Fixed(1))}}, "the same column"),
        ({"methods": ["lapalce"]}, "Did you mean 'laplace'"),
        ({"methods": ["ml"]}, "method for STAR"),
        ({"methods": {"hmc": {"chain": 1}}}, "Did you mean 'chains'"),
        ({"methods": {"hmc": {"chains": 0}}}, "chains must be"),
        ({"methods": {"laplace": {"seed": 1}}}, "Unknown option"),
        ({"methods": {"laplace": {"models": ["b"]}}}, "Unknown model 'b'"),
        ({"replicates": 0}, "replicates must be"),
        ({"criteria": ["DIC"]}, "Unknown criterion"),
    ],
)
def test_mistakes_are_refused_before_any_fit(changes, message):
    with pytest.raises(ps.InputError, match=message):
        ps.Study(**{"models": grouped(), "scenarios": {"s": GROUPED}} | changes)


def test_a_term_that_sums_to_zero_has_no_bias():
    model = ps.STAR("y ~ 1", design(), terms=[ps.RW1("x", name="curve")])
    truth = {"Intercept": 1.0, "sigma": 0.5, "curve_sd": 1.0}
    table = serially(ps.Study(model, {"s": truth}, {"laplace": QUICK}, 2)).table()
    assert value(table, "curve", "bias")["value"] == 0 < value(table, "curve", "rmse")["value"]

"""Every model class behaves alike, on good input and on awkward input."""

import io
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pytest
import tomli_w

import pyspatial as ps
from pyspatial.cli.main import main
from pyspatial.io.spec import describe
from pyspatial.reports.glossary import MEANINGS
from tests.assessment.cases import CLASSES, simulated

COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5"]
CRITERIA = ["dic", "p_d", "waic", "elpd_loo", "log_score", "log_marginal_likelihood"]
OPTIONS = {"hmc": {"chains": 2, "draws": 200}, "laplace": {"draws": 400}}
pytestmark = [
    pytest.mark.parametrize("name", CLASSES),
    pytest.mark.filterwarnings("ignore::pyspatial.FitWarning"),
]


@cache
def model_of(name):
    """With labelled rows, one of which has no response."""
    model = simulated(name)
    if name == "CopulaRegression":  # near a unit root, single draws rule the predictive moments
        model = model.replace(priors={"ar1": ps.priors.Uniform(-0.9, 0.9)})
    data = model.data.rename(index="row {}".format)
    return model.replace(data=data.assign(y=data["y"].mask(data.index == "row 5")))


def fit_of(model, method="laplace"):
    return model.fit(method, seed=1, **OPTIONS[method])


@cache
def fitted(name, method="laplace"):
    return fit_of(model_of(name), method)


@pytest.mark.parametrize("method", OPTIONS)
def test_every_call_works_and_survives_saving(name, method, tmp_path):
    fit, new = fitted(name, method), model_of(name).data[7:2:-1]
    summary = fit.summary()
    assert list(summary) == COLUMNS + ["ess_bulk", "r_hat"] * (method == "hmc")
    assert set(summary.index) <= set(fit.model.priors)
    assert abs(summary["mean"]["x"] - 0.5) < 4 * summary["sd"]["x"]
    for kind in ("response", "mean", "linear"):
        table = fit.predict(new, kind, exceeds=1.0)
        assert list(table) == [*COLUMNS, "exceeds"] and table.index.equals(new.index)
        # Of so few draws, one may rule the moments of a skewed response, which are then withheld.
        assert np.isfinite(table if kind == "linear" else table.iloc[:, 2:]).all(axis=None)
        assert np.isfinite(table).all(axis=1).mean() > 0.5
    assert fit.predict(new, draws=True).shape == (*fit._fitted.result.shape, 5)
    assert (
        list(fit.criteria().index)[:6] == CRITERIA
        and np.isfinite(fit.criteria()[CRITERIA[:5]]).all()
    )
    assert np.isfinite(fit.criteria()["log_marginal_likelihood"]) or method == "hmc"
    assert fit.check().ok == (not fit.check().problems)
    assert set(fit.check().diagnostics) <= set(MEANINGS)
    assert fit.plot().axes
    fit.report(tmp_path / "fit.html", plots=["posterior"])
    assert name in (tmp_path / "fit.html").read_text(encoding="utf-8")

    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    assert type(loaded) is type(fit) and str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    pd.testing.assert_series_equal(loaded.criteria(), fit.criteria())


def test_both_engines_give_arviz_the_same_variables(name):
    exact, fast = fitted(name, "hmc").idata, fitted(name).idata
    for group in (
        "posterior",
        "posterior_predictive",
        "log_likelihood",
        "observed_data",
        "constant_data",
    ):
        a, b = ({x: data[group][x].dims for x in data[group].data_vars} for data in (exact, fast))
        assert a == b and a
    assert {"method", "seed", "seconds", "pyspatial_version"} <= set(fast.attrs)
    assert exact.attrs["stan_program_version"] >= 1 and "diverging" in exact["sample_stats"]
    assert "row 5" not in fast["log_likelihood"]["observation"]
    assert len(az.summary(fast, var_names=["coefficients"], kind="stats")) == len(
        model_of(name)._bound.coefficients.names
    )


def test_the_command_line_gives_the_same_fit(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = model_of(name)
    model.data.to_csv("data.csv", index=False)
    settings = {
        "data": "data.csv",
        "fit": {"method": "laplace", "seed": 1, "laplace": OPTIONS["laplace"]},
    }
    graphs = []
    description = describe(model._bound, lambda x: graphs.append(x.tolist()) or f"@{len(graphs)}")
    text = tomli_w.dumps(inline(description, graphs) | settings)
    (tmp_path / "model.toml").write_text(text, encoding="utf-8")
    monkeypatch.setattr(ps.Fit, "report", lambda fit, path, new: None)  # slow, and tested above
    assert main(["fit", "model.toml", "--out", "."]) == (0 if fitted(name).check().ok else 3)
    capsys.readouterr()
    assert main(["predict", "laplace.nc", "--kind", "mean"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(found[COLUMNS], fitted(name).predict(kind="mean"), rtol=1e-6)


def inline(item, arrays):
    """A description with its long arrays written out, as in a model file."""
    if isinstance(item, dict):
        return (
            arrays[int(item["array"][1:]) - 1]
            if "array" in item
            else {x: inline(y, arrays) for x, y in item.items()}
        )
    return [inline(x, arrays) for x in item] if isinstance(item, list) else item


def test_shuffled_rows_other_units_and_other_column_types_change_no_conclusion(name):
    model, fit = model_of(name), fitted(name)
    data = model.data.assign(x=1e6 + 1e3 * model.data["x"]).sample(frac=1, random_state=1)
    if model._bound.layout.coords:
        data = data.assign(u=5e5 + 1e3 * data["u"], v=4e6 + 1e3 * data["v"])
    factor, shift = (1e6, 1e12) if model._bound.family.name == "gaussian" else (1, 0)
    data = data.assign(y=shift + factor * data["y"]).astype(
        {"x": "double[pyarrow]", "y": "Float64"}
    )
    other = fit_of(
        model.replace(formula="`my y` ~ دما", data=data.rename(columns={"x": "دما", "y": "my y"}))
    )
    a, b = fit.predict(kind="mean"), other.predict(kind="mean")
    assert b.index.equals(data.index)
    error = 4.5 * np.sqrt(2 / min(400, fit.check().diagnostics.get("importance_ess", 400)))
    assert np.abs(((b["mean"] - shift) / factor - a["mean"]) / a["sd"]).max() < error
    ours, theirs = fit.summary().loc["x"], other.summary().loc["دما"] * 1e3 / factor
    assert theirs[["mean", "sd"]].tolist() == pytest.approx(
        ours[["mean", "sd"]].tolist(), abs=error * ours["sd"]
    )


def test_one_row_is_predicted_as_among_many(name):
    fit, new = fitted(name), model_of(name).data[3:8].assign(x=2.0)
    pd.testing.assert_frame_equal(fit.predict(new[2:3]), fit.predict(new)[2:3], rtol=1e-6)


def test_bad_covariates_and_names_are_refused_in_the_same_words(name):
    model = model_of(name)
    holed = model.data.assign(x=model.data["x"].mask(model.data.index == "row 2"))
    for changes, message in [
        ({"data": holed}, "'x' is missing or infinite in row 'row 2'"),
        ({"formula": "y ~ x + I(2 * x)"}, "collinear"),
        ({"formula": "y ~ {__import__('os')}"}, "not allowed"),
        ({"priors": {"nothing": ps.priors.Fixed(1)}}, "Valid choices: .*'x'"),
    ]:
        with pytest.raises(ps.InputError, match=message):
            model.replace(**changes)
    assert len(model.replace(data=holed, missing="drop").data) == len(holed) - 1
    with pytest.raises(ps.InputError, match="'x' is missing or infinite in row 'row 2'"):
        fitted(name).predict(holed)


def test_a_label_with_markup_stays_text_in_plots(name):
    label = "<b>$x_$</b>"
    model = model_of(name).replace(
        formula=f"`{label}` ~ x", data=model_of(name).data.rename(columns={"y": label})
    )
    fit = type(fitted(name))(model, fitted(name)._fitted.result)
    for figure in (fit.plot(), fit.plot("predictive")):
        figure.canvas.draw()  # as mathematics, the label would fail to parse
    assert figure.axes[0].get_xlabel() == label.replace("$", r"\$")

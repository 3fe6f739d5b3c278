"""Predictions, against dense conditioning and ratios of rectangle probabilities."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyspatial as ps
from pyspatial.components.families.catalogue import make_family
from pyspatial.models.copula.margins import mean_given_score
from tests.models.copula import small


def split(family, kind, n=24, **options):
    """A fit at known parameters without the last three rows, those rows, and the whole model."""
    whole, truth = small.simulated(family, kind, n, **options)
    fit = small.fixed_at(whole.replace(data=whole.data[:-3]), truth)
    return fit, whole.data[-3:].drop(columns="y"), whole, truth


@pytest.mark.parametrize("kind", small.CORRELATIONS)
def test_gaussian_conditioning(kind):
    fit, new, whole, truth = split("gaussian", kind)
    cells, law = 0.7**2 * small.matrix(whole, truth), small.distribution(whole, truth)
    weights = np.linalg.solve(cells[:-3, :-3], cells[:-3, -3:]).T
    mean = law.mean()[-3:] + weights @ (whole.data.y - law.mean())[:-3]
    covariance = cells[-3:, -3:] - weights @ cells[:-3, -3:]
    table = fit.predict(new, plug_in=True)
    assert table["mean"].to_numpy() == pytest.approx(mean, abs=1e-6)
    assert table["sd"].to_numpy() ** 2 == pytest.approx(np.diag(covariance), abs=1e-6)
    for conditional, centre, spread in (
        (True, mean, covariance),
        (False, law.mean()[-3:], cells[-3:, -3:]),
    ):
        draws = fit.predict(new, draws=True, conditional=conditional).to_numpy()[0]
        white = np.linalg.solve(np.linalg.cholesky(spread), (draws - centre).T)
        assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(1000)
        assert np.abs(np.cov(white) - np.eye(3)).max() < 4 * np.sqrt(2 / 1000)


def test_a_count_given_counts():
    model, truth = small.simulated("binomial", "ar1", 6)
    data, row = model.data.assign(m=3, y=[3, 3, 2, 3, 1, 3]), int(np.argmax(model.data.t == 2))
    masses = [
        small.log_likelihood(
            model.replace(data=data.assign(y=data.y.mask(data.index == row, k))), truth
        )
        for k in range(4)
    ]
    masses = special.softmax(masses)
    fit = small.fixed_at(model.replace(data=data.assign(y=data.y.drop(row))), truth)
    table = fit.predict(exceeds=2, plug_in=True).loc[row]
    assert table["exceeds"] == pytest.approx(masses[3], abs=0.04)
    assert fit.predict(kind="mean").loc[row, "mean"] == pytest.approx(masses @ range(4), abs=0.03)
    marginal = small.distribution(fit.model, truth).mean()
    assert abs(masses @ range(4) - marginal[row]) > 0.2
    assert fit.predict()["mean"].drop(row).to_numpy() == pytest.approx(np.delete(marginal, row))


@pytest.mark.parametrize("family", small.EVERY_MARGIN)
@pytest.mark.parametrize("eta", [-1.0, 2.0, 8.0])
def test_conditional_mean(family, eta):
    margin = make_family(family).suited_to(np.arange(1.0, 5), [])
    margin = margin.at(small.EVERY_MARGIN[family][1] | {"zeros": 1.0}, 7.0)
    z = special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    eta = np.array(eta / 4 if margin.link.name == "logit" else eta)
    slow = margin.quantile(1.2 + 0.6 * z, eta).mean()
    assert mean_given_score(margin, np.array([1.2]), 0.6, eta) == pytest.approx(slow, rel=3e-3)


@pytest.mark.parametrize("kind", ["exchangeable", "arma", "exponential", "crossed"])
def test_other_rows_change_no_prediction(kind):
    model = small.simulated("poisson", kind, 40)[0]
    fit, new = model.replace(data=model.data[:-2]).fit("laplace", seed=1, draws=60), model.data[-2:]
    far = new[:1].assign(t=500, g=999, h=77, sx=1e3).set_axis([99])
    both = fit.predict(pd.concat([far, new[::-1]]))
    pd.testing.assert_frame_equal(both.loc[new.index[:1]], fit.predict(new[:1]), rtol=1e-6)
    marginal = fit.predict(far, conditional=False)
    assert both.loc[99].to_numpy()[2:] == pytest.approx(marginal.to_numpy()[0, 2:])
    doubled = fit.predict(far[["x", "e"]].assign(e=2 * far.e), "mean", conditional=False)
    assert doubled["mean"].item() == pytest.approx(2 * marginal["mean"].item())


def test_forecasts():
    model, truth = small.simulated("gaussian", "ar1")
    data = model.data.assign(t=pd.date_range("2001-01-31", periods=40, freq="ME")[model.data.t])
    last, future = data.loc[data.t.idxmax()], pd.DataFrame({"x": [0.0] * 3})
    expected = 0.4 + 0.7 ** np.arange(1, 4) * (last.y - 0.4 - 0.5 * last.x)
    table = small.fixed_at(model.replace(data=data), truth).forecast(3, future)
    assert list(table.index) == [last.t + pd.offsets.MonthEnd(k) for k in (1, 2, 3)]
    assert table["mean"].to_numpy() == pytest.approx(expected)
    fit = small.fixed_at(
        model.replace(data=data.sort_values("t"), correlation=ps.ARMA(1, 0)), truth
    )
    assert fit.forecast(3, future)["mean"].to_numpy() == pytest.approx(expected)
    with pytest.raises(ps.InputError, match="future values of 'x'"):
        fit.forecast(3)


def test_rows_keep_counting_across_the_parts_of_a_long_table(monkeypatch):
    model, truth = small.simulated("gaussian", "ar1")
    fit = small.fixed_at(model.replace(correlation=ps.ARMA(1, 0)), truth)
    monkeypatch.setattr("pyspatial.core.batches._VALUES_AT_ONCE", 2000)
    sd = fit.forecast(5, pd.DataFrame({"x": [0.0] * 5}), plug_in=True)["sd"]
    assert sd.to_numpy() == pytest.approx(0.7 * np.sqrt(1 - 0.49 ** np.arange(1, 6)))


def test_maximum_likelihood_predictions_carry_the_standard_errors():
    fit = small.simulated("poisson", "exchangeable", 60)[0].fit("ml", seed=1)
    table = fit.predict(pd.DataFrame({"x": [0.0], "e": [1.0]}), "linear")
    assert table.iloc[0, :2].to_numpy() == pytest.approx(fit.summary().iloc[0, :2], rel=1e-3)


def test_simulated_censoring_is_like_that_of_the_data():
    model, truth = small.simulated("weibull", "independent", 2000, censor=True)
    data = model.simulate(truth, seed=5)
    assert data.seen.mean() == pytest.approx(model.data.seen.mean(), abs=0.04)
    assert stats.ks_2samp(data.y, model.data.y).pvalue > 0.001


@pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
@pytest.mark.parametrize(
    ("method", "options", "kind"),
    [
        ("ml", {}, "crossed"),
        ("laplace", {"draws": 50}, "exponential"),
        ("hmc", {"chains": 1, "draws": 30, "warmup": 60}, "arma"),
    ],
)
def test_save_and_load(method, options, kind, tmp_path):
    model = small.simulated("weibull", kind, 40, censor=True, dispersion="~ x")[0]
    model = model.replace(data=model.data.assign(y=model.data.y.drop(3)))
    fit = model.fit(method, seed=1, **options)
    fit.save(tmp_path / "fit.nc")
    loaded, new = ps.load(tmp_path / "fit.nc"), small.frame(6, 1).assign(t=range(60, 66))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    pd.testing.assert_series_equal(loaded.residuals(), fit.residuals())
    pd.testing.assert_series_equal(loaded.criteria(), fit.criteria())
    if method == "ml":
        assert loaded.wald_test("x") == fit.wald_test("x")
    else:
        assert loaded.idata["predictions"]["y"].shape[-1] == 1

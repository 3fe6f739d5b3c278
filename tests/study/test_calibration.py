"""The calibration test itself, and then each model class under it."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import signal, stats

import pyspatial as ps
from pyspatial.models.latent.star import BoundSTAR
from pyspatial.priors import Fixed, Normal
from pyspatial.study.uniformity import band, counts_below, p_value
from tests.study.instances import INSTANCES, calibration
from tests.study.small import grouped, line

QUIET = {"workers": 1, "progress": False}
EXACT = QUIET | {"method": "laplace", "draws": 400}


def test_the_p_value_is_exact():
    n, size = 5, 4
    every = np.array(list(itertools.product(range(size), repeat=n)))
    counts, share = (every[..., None] < np.arange(1, size)).sum(1), np.arange(1, size) / size
    tails = np.minimum(stats.binom.cdf(counts, n, share), stats.binom.sf(counts - 1, n, share))
    least = tails.min(axis=1)
    for i in range(0, len(every), 37):
        assert p_value(every[i], size) == pytest.approx(np.mean(least <= least[i] * (1 + 1e-9)))


def test_the_band_holds_uniform_ranks_and_agrees_with_the_p_value():
    low, high = band(200, 100, 0.05)
    samples = np.random.default_rng(0).integers(100, size=(20_000, 200))
    counts = np.array([counts_below(ranks, 100) for ranks in samples])
    outside = ((counts < low) | (counts > high)).any(axis=1)
    assert outside.mean() == pytest.approx(0.05, abs=0.006)
    for i in [*np.flatnonzero(outside)[:15], *range(15)]:
        assert (p_value(samples[i], 100) <= 0.05) == outside[i]


@pytest.fixture(scope="module")
def right():
    return ps.calibrate(line(), replicates=100, **EXACT)


def test_an_exact_posterior_passes(right):
    assert right.passed and list(right.table.index) == ["Intercept", "x", "log_likelihood"]
    assert right.table.loc["Intercept", "shrinkage"] == pytest.approx(12 / 13, abs=0.04)
    assert "100 replicates, 0 failed" in repr(right)


@pytest.mark.parametrize(
    ("truth", "finding"),
    [
        ({"sigma": Fixed(2.0)}, "posterior too narrow"),
        ({"sigma": Fixed(0.2)}, "posterior too wide"),
        ({"Intercept": Normal(4, 1)}, "posterior too low"),
    ],
)
def test_a_wrong_likelihood_or_prior_fails(truth, finding):
    found = ps.calibrate(line(), replicates=200, truth=line(**truth), **EXACT)
    assert found.verdict == "failed" and not found
    assert found.table.loc["Intercept", "finding"] == finding


def engine_that_gives(monkeypatch, draws):
    fit = BoundSTAR.fit_laplace

    def altered(self, run, *, draws=None, make=draws):
        result = fit(self, run, draws=draws)
        result.draws["coefficients"] = make(result.draws["coefficients"], run.rng)
        return result

    monkeypatch.setattr(BoundSTAR, "fit_laplace", altered)


def test_an_engine_that_ignores_the_data_fails(monkeypatch):
    engine_that_gives(monkeypatch, lambda draws, rng: rng.standard_normal(draws.shape))
    table = ps.calibrate(line(), replicates=50, **EXACT).table
    assert list(table.index[table["finding"] != "uniform"]) == ["log_likelihood"]


def test_default_priors_are_held_fixed(monkeypatch):
    model, seen = ps.STAR("y ~ x", line().simulate(seed=1)), []
    fit = ps.STAR.fit
    monkeypatch.setattr(
        ps.STAR, "fit", lambda self, *a, **k: seen.append(self.priors) or fit(self, *a, **k)
    )
    ps.calibrate(model, replicates=2, **EXACT)
    assert seen == [model.priors] * 2


def test_slow_chains_are_lengthened_and_then_flagged(monkeypatch):
    fit, rho = BoundSTAR.fit_hmc, 0.0

    def sticky(self, run, sampling):
        result = fit(self, run, sampling)
        result.draws["coefficients"] = signal.lfilter(
            [1 - rho], [1, -rho], result.draws["coefficients"], axis=1
        )
        return result

    monkeypatch.setattr(BoundSTAR, "fit_hmc", sticky)
    fits = []
    for rho in (0.0, 0.85, 0.9999):  # noqa: B007
        fits.append(ps.calibrate(grouped(), "hmc", 1, chains=1, draws=500, **QUIET).fits.iloc[0])
    assert [x["status"] for x in fits] == ["ok", "ok", "flagged"]
    assert 500 == fits[0]["draws"] < fits[1]["draws"] < fits[2]["draws"] == 8000


def test_failed_fits_or_few_replicates_cannot_pass(monkeypatch):
    assert ps.calibrate(line(), replicates=5, **EXACT).verdict == "inconclusive"
    engine_that_gives(monkeypatch, lambda x, rng: x * (np.nan if rng.random() < 0.1 else 1))
    found = ps.calibrate(line(), replicates=70, **EXACT)
    failed = found.fits["status"] == "failed"
    assert found.verdict == "inconclusive" and f"{failed.sum()} failed" in repr(found)
    assert found.ranks["x"].isna().equals(failed)


def test_a_calibration_resumes_from_its_folder(right, tmp_path):
    for replicates in (2, 4):
        found = ps.calibrate(line(), replicates=replicates, folder=tmp_path, **EXACT)
    assert found.ranks.equals(right.ranks[:4])
    with pytest.raises(ps.InputError, match="different study"):
        ps.calibrate(grouped(), replicates=2, folder=tmp_path, **EXACT)


def test_plots(right):
    bars = right.plot().axes[0].containers[0]
    assert [x.get_height() for x in bars] == np.bincount(right.ranks["Intercept"] // 10).tolist()
    curve = right.plot("ecdf").axes[1].lines[-1].get_ydata()
    assert curve[50] == pytest.approx((right.ranks["x"] < 50).mean() - 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "ml"}, "method to calibrate"),
        ({"method": "laplace", "draws": 50}, "at least 99"),
        ({"level": 1}, "level"),
        ({"chain": 1}, "Did you mean 'chains'"),
        ({"truth": "poisson"}, "takes a model"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ps.InputError, match=message):
        ps.calibrate(line(), **arguments)


def by_hmc(name):
    """CALIBRATION_FOLDER shares the fits with scripts/benchmarks/calibration.py."""
    shared = os.environ.get("CALIBRATION_FOLDER")
    folder = Path(shared, f"{name}_hmc") if shared else None
    found = calibration(name, "hmc", 200, folder=folder, progress=False)
    assert not (found.fits["status"] == "failed").any(), found
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", INSTANCES)
def test_hmc_is_calibrated(name):
    found = by_hmc(name)
    assert found.passed, found
    assert found.table.loc["log_likelihood", "n"] == 200
    assert found.table["shrinkage"].filter(regex="(^|:)x$").iloc[0] > 0.3  # the data matter


@pytest.mark.slow
def test_hmc_with_a_wrong_likelihood_is_not():
    found = by_hmc("wrong")
    assert found.verdict == "failed" and found.table.loc["x", "finding"] == "posterior too narrow"

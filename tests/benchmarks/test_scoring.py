"""How the trust benchmark judges a fit, and what it keeps."""

import os
from contextlib import closing

import pytest

import pyspatial as ps
from scripts.benchmarks.promise import exact, grid, load, references, scoring, sources, tally
from scripts.benchmarks.promise.worker import Worker

NAME = "level-gaussian-datasets.Nile"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("promise")


@pytest.mark.parametrize("kind", ["parameter", "effect", "prediction", "forecast"])
@pytest.mark.parametrize("column", ["mean", "sd"])
def test_an_error_in_any_quantity_is_caught(folder, kind, column):
    model, reference = load(NAME, folder)
    row = reference.index[reference.kind == kind][-1]
    reference.loc[row, column] += 0.35 * reference.sd[row]
    result = scoring.score(grid.pair_of(NAME), model, reference, "laplace")
    assert result["outcome"] == "wrong and passes"
    assert result["detail"].startswith(kind)


@pytest.mark.parametrize(
    "name",
    [
        "trend_waves_ar4-gaussian-datasets.USAccDeaths",
        "trend_seasonal_ar3-gaussian-datasets.UKgas",
        "level_two_ar1-gaussian-datasets.Nile",
        "rw2_ar1-gaussian-datasets.Nile",
        "damped-gaussian-datasets.Nile",
        "slopes-gaussian-HLMdiag.radon",
        "varying_on_map-gaussian-shared.eire",
        "sar-gaussian-shared.eire",
        "type4-gaussian-shared.ohio_lung",
        "car_ar1-gaussian-shared.ohio_lung",
        "same_phi-gaussian-shared.ohio_lung",
        "anisotropy-gaussian-shared.elevation",
        "barrier-gaussian-shared.elevation",
    ],
)
def test_the_reference_and_the_library_mean_the_same_model(name):
    """With only `sigma` free the integration is easy, so a difference is one of definitions."""
    pair = grid.pair_of(name)
    fixed = {
        key: ps.priors.Fixed(prior.quantile(0.2 if key.endswith("_sd") else 0.7))
        for key, prior in pair.model().priors.items()
        if key != "sigma" and exact.priors.kind_of(prior) == "parameter"
    }
    model = pair.model(fixed)
    reference = exact.posterior(pair, model.priors, effort=0.3)
    assert scoring.score(pair, model, reference, "laplace")["excess"] < 0.5


def test_an_exception_is_a_crash(folder):
    result = scoring.score(grid.pair_of(NAME), *load(NAME, folder), "no such method")
    assert result["outcome"] == "crash"


def test_a_dead_process_is_a_crash_and_the_run_goes_on():
    with closing(Worker()) as worker:
        assert worker.result_of(os._exit, 1)["outcome"] == "crash"
        assert worker.result_of(abs, -2) == 2


@pytest.mark.parametrize(
    ("right", "texts", "outcome"),
    [
        (True, ["The default prior of x is overruled."], "right, prior named"),
        (True, ["Separation: x can fit some responses perfectly."], "right, separation named"),
        (True, ["The range of spde, 9, is near the mesh's extent."], "right, mesh named"),
        (True, ["The default prior of x is overruled.", "Too irregular."], "false alarm"),
        (False, ["The default prior of x is overruled."], "wrong and passes"),
        (False, ["Too irregular."], "wrong and flagged"),
    ],
)
def test_a_problem_of_the_model_says_nothing_of_the_computation(right, texts, outcome):
    assert scoring.outcome_of(right, {scoring.topic_of((x, "")) for x in texts}) == outcome


def test_a_run_resumes_with_no_new_fit(folder, monkeypatch):
    first = tally.results([NAME], folder)
    assert first[NAME]["outcome"] == "right and passes"
    monkeypatch.delattr(Worker, "result_of")
    assert tally.results([NAME], folder) == first


def test_a_rough_reference_is_not_counted(folder, monkeypatch):
    monkeypatch.setattr(references, "LARGEST_ERROR", 1e-4)
    assert tally.results([NAME], folder) == {NAME: {"outcome": tally.UNCOUNTED}}


def test_a_reference_that_is_ruled_by_a_bound_is_counted_apart(folder, monkeypatch):
    monkeypatch.setattr(references, "LARGEST_EDGE_CHANGE", -1)
    assert "1 whose sds are ruled by" in tally.counts(tally.results([NAME], folder))


def test_other_priors_need_another_reference(folder):
    pair = grid.pair_of(NAME)
    load(NAME, folder)
    other = pair.model({"sigma": ps.priors.PC(1, 0.5)})
    assert references.reference_of(pair, pair.model(), folder, compute=False) is not None
    assert references.reference_of(pair, other, folder, compute=False) is None


def test_copies_of_a_table_are_in_one_half():
    assert sources.half_of("mlmRev.bdf") == sources.half_of("nlme.bdf")
    halves = [sources.half_of(source) for source in sources.titles()]
    assert 0.45 < halves.count("tuning") / len(halves) < 0.55

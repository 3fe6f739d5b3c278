"""Draws that wait until they are read, and work that is kept or shared, change no result."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from pyspatial.inference.laplace import joint, nested
from tests.simulated import small_model


def fitted(family="poisson", seed=1):
    return small_model("besag", family).fit("laplace", seed=seed)


def assert_same_draws(first, second):
    assert list(first) == list(second)
    for name, values in first.items():
        np.testing.assert_array_equal(values, second[name])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_summaries_and_checks_need_no_latent_draws_and_no_seed(family, monkeypatch):
    monkeypatch.setattr(joint, "fill_draws", None)
    first, second = fitted(family), fitted(family, seed=2)
    assert repr(first) and first.check().problems == second.check().problems
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    pd.testing.assert_series_equal(first.criteria(), second.criteria())
    for name in first._fitted.effect_names:
        pd.testing.assert_frame_equal(first.effect(name), second.effect(name))


def test_draws_are_the_same_whenever_and_by_whichever_thread_they_are_read():
    early, late, shared = dict(fitted()._fitted.result.draws), fitted(), fitted()._fitted.result
    late.cpo(refits=1)
    assert_same_draws(early, pickle.loads(pickle.dumps(late))._fitted.result.draws)
    with ThreadPoolExecutor(3) as pool:
        for draws in pool.map(dict, [shared.draws] * 3):
            assert_same_draws(early, draws)


def test_draws_that_were_interrupted_are_made_again_alike(monkeypatch):
    expected, draws = dict(fitted()._fitted.result.draws), fitted()._fitted.result.draws

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(joint, "further_points", interrupt)
        draws["coefficients"]
    assert_same_draws(expected, draws)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_kept_factors_give_what_new_ones_do(family, monkeypatch):
    anew = fitted(family)._fitted.result
    monkeypatch.setattr(nested, "_WORTH_KEEPING", 0.0)
    kept = fitted(family)._fitted.result
    for name, values in anew.marginals.items():
        np.testing.assert_allclose(kept.marginals[name], values, rtol=1e-7, atol=1e-9)


def test_a_first_summary_leaves_slow_imports_alone():
    code = (
        "import sys, pyspatial as ps\n"
        "model = ps.DLM('flow ~ 1', ps.datasets.load('nile'), time='year', terms=[ps.Trend()])\n"
        "model.fit('laplace', seed=1).summary()\n"
        "assert not {'scipy.stats', 'xarray', 'arviz', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

"""An sd that rests on the few draws of a small mode is noticed."""

import numpy as np
import pytest

from pyspatial.core.check import check_sds, sd_errors
from pyspatial.core.result import Result


def with_a_small_mode(rng, draws, columns=1):
    shape = 1, draws, columns
    return rng.normal(size=shape) * np.where(rng.random(shape) < 0.01, 12, 1)


def test_the_stated_error_of_an_sd_is_its_spread_between_runs():
    draws = with_a_small_mode(np.random.default_rng(1), 8000, 300)
    sds = draws.std(axis=(0, 1))
    stated = np.sqrt(np.mean(sd_errors(draws, chains=False) ** 2))
    assert stated == pytest.approx(sds.std() / sds.mean(), rel=4 / np.sqrt(2 * 300))


@pytest.mark.parametrize(("draws", "rough"), [(2000, True), (60_000, False)])
def test_a_small_mode_fails_the_check_until_there_are_enough_draws(draws, rough):
    rng, result = np.random.default_rng(1), Result(attrs={"method": "laplace"})
    scalars = {"Intercept": with_a_small_mode(rng, draws)[..., 0], "x": rng.normal(size=(1, draws))}
    check_sds(result, scalars, {})
    assert ["the sd of 'Intercept' rough" in x.what for x in result.problems] == [True] * rough

"""BLAS runs on one thread inside the package, and on the user's number outside it."""

import os
import sys
from contextlib import contextmanager

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import ThreadpoolController

from pyspatial.threads import one_blas_thread
from tests.assessment.cases import CLASSES, simulated

BLAS = ThreadpoolController().select(user_api="blas")
CALLS = ["criteria", "predict", "predictive_checks", "plot", "sample_prior"]
OWN_CALLS = ["outliers", "cross_validate", "predict_field", "residuals", "cpo"]


def threads():
    return {pool.num_threads for pool in BLAS.lib_controllers}


@pytest.fixture(autouse=True)
def two_threads():
    with BLAS.limit(limits=2):
        if threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        yield


@contextmanager
def threads_in_algebra():
    """The thread counts at every call into the `linalg` of numpy, scipy or pyspatial."""
    seen = set()

    def watch(frame, event, _):
        if event == "call" and f"{os.sep}linalg{os.sep}" in frame.f_code.co_filename:
            seen.update(threads())

    sys.setprofile(watch)
    try:
        yield seen
    finally:
        sys.setprofile(None)


@pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
@pytest.mark.parametrize("name", CLASSES)
def test_a_fit_and_its_calls_use_one_thread(name):
    model = simulated(name)
    with threads_in_algebra() as seen:
        fit = model.fit("laplace", seed=1, draws=100)
    assert seen == {1}
    for call in [*CALLS, *(x for x in OWN_CALLS if hasattr(fit, x))]:
        options = {"refit": False} if (name, call) == ("GLG", "cross_validate") else {}
        with threads_in_algebra() as seen:
            getattr(fit, call)(**options)
        assert seen <= {1}, call
    assert threads() == {2}


def test_the_setting_returns_after_an_error():
    with pytest.raises(KeyboardInterrupt), one_blas_thread():
        raise KeyboardInterrupt
    assert threads() == {2}


def test_overlapping_fits_keep_the_limit_until_the_last_ends():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}

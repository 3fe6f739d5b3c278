"""`client=` changes no number. The workers here are threads, which still unpack all they use."""

import importlib
import pickle
import sys
import time

import pytest

import pyspatial as ps
from pyspatial import remote
from pyspatial.cluster import each_result
from pyspatial.errors import warn
from tests.cluster.calls import MODELS, QUICK_CALLS, assert_same_with, fitted

distributed = pytest.importorskip("distributed")
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp"}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL) as local,
        distributed.Client(local, set_as_default=False) as connection,
    ):
        yield connection


@pytest.mark.parametrize("name", QUICK_CALLS)
def test_the_numbers_are_the_same(client, name, monkeypatch):
    assert_same_with(client, name, monkeypatch)


def test_results_keep_their_order_and_warnings_arrive_once(client, monkeypatch):
    def work(item):
        time.sleep(0.02 * (item % 2))
        warn("Mind this.", ps.FitWarning)
        return item**2

    monkeypatch.setattr("pyspatial.cluster._IN_FLIGHT", 3)
    with pytest.warns(ps.FitWarning, match="Mind this") as caught:
        assert list(each_result(work, range(8), client)) == [x**2 for x in range(8)]
    assert len(caught) == 1


def test_an_error_is_that_of_the_first_task_to_have_one(client):
    with pytest.raises(ps.InputError, match=r"^Without fold \d: Unknown option") as there:
        ps.cross_validate(MODELS["dlm"](), 3, seed=1, drawz=5, client=client)
    with pytest.raises(ps.InputError) as here:
        ps.cross_validate(MODELS["dlm"](), 3, seed=1, drawz=5)
    assert str(here.value) == str(there.value)


def test_what_takes_no_client_says_so(client):
    fit = fitted("dlm")
    with pytest.raises(ps.InputError, match="one piece"):
        fit.predict(draws=True, client=client)
    with pytest.raises(ps.InputError, match="refits nothing"):
        fit.sensitivity(client=client)
    for call in (fit.predict, fit.total):
        with pytest.raises(ps.InputError, match="takes a Dask client"):
            call(client=2)
    with distributed.Client(client.scheduler.address, set_as_default=False) as closed:
        pass
    with pytest.raises(ps.InputError, match="closed"):
        fit.predict(client=closed)


def test_a_worker_of_another_version_refuses():
    refusal, _ = remote.entry_point()("0.0", "run", b"", b"")
    assert remote.release() in refusal and "the driver has 0.0" in refusal


def test_a_function_from_a_file_beside_the_script_is_sent_whole(tmp_path, monkeypatch):
    (tmp_path / "beside.py").write_text("STEP = 3\ndef add(x):\n    return x + STEP\n")
    with monkeypatch.context() as changed:
        changed.syspath_prepend(tmp_path)
        message = remote.packed(importlib.import_module("beside").add)
        del sys.modules["beside"]
    assert pickle.loads(message)(1) == 4

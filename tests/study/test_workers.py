"""One table, wherever the fits run and whatever is killed. Tests kill only what they started."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import pyspatial as ps
from pyspatial import cluster
from pyspatial.study import runner
from pyspatial.study.folder import Folder
from tests.study.small import QUICK, TRUTH, assert_same, line, mixed, serially

distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
ROOT = Path(__file__).parents[2]
REPLICATES = 24
# With no __main__ guard, as users write scripts.
DRIVER = f"""
import sys
from tests.study.small import mixed

where = {{"client": sys.argv[2]}} if sys.argv[2:] else {{"workers": 2}}
mixed({REPLICATES}).run(sys.argv[1], **where)
"""


@pytest.fixture(scope="module")
def serial():
    results = serially(mixed(REPLICATES))
    assert not results.counts()["failed"].any()
    return results


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as local,
        distributed.Client(local, set_as_default=False) as connection,
    ):
        yield connection


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def after_the_third_fit(monkeypatch, action):
    write, written = Folder.write, []

    def watched(self, key, record):
        write(self, key, record)
        written.append(key)
        if len(written) == 3:
            action()

    monkeypatch.setattr(Folder, "write", watched)
    return written


def local_workers():
    return [x for x in psutil.Process().children() if "study.worker" in " ".join(_command(x))]


def _command(process):
    with suppress(psutil.Error):
        return process.cmdline()
    return []


@contextmanager
def killed_driver(tmp_path, *arguments):
    """Yields the folder of a driver that was killed part way, and the processes that it had."""
    script, folder = tmp_path / "driver.py", tmp_path / "out"
    script.write_text(DRIVER)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen([sys.executable, script, folder, *arguments], env=environment) as driver:
        try:
            wait_until(lambda: driver.poll() or len(list(folder.glob("fits/*/0*"))) >= 3)
            children = psutil.Process(driver.pid).children()
        finally:
            driver.kill()
    assert 0 < ps.Study.load(folder).counts()["pending"].sum() < REPLICATES
    yield folder, children


def test_local_processes_with_one_killed(serial, tmp_path, monkeypatch):
    written = after_the_third_fit(monkeypatch, lambda: local_workers()[0].kill())
    assert_same(mixed(REPLICATES).run(tmp_path, workers=2, progress=False), serial)
    assert len(written) == REPLICATES + 2 and not local_workers()


@pytest.mark.slow
def test_a_cluster_by_client_and_by_address(serial, client, monkeypatch):
    assert len(set(client.run(os.getpid).values()) - {os.getpid()}) == 2
    with distributed.get_task_stream(client) as stream:
        assert_same(mixed(REPLICATES).run(client=client, progress=False), serial)
    assert len({task["worker"] for task in stream.data}) == 2
    monkeypatch.setattr(cluster, "_IN_FLIGHT", 5)
    assert_same(mixed(REPLICATES).run(client=client.scheduler.address, progress=False), serial)
    assert client.status == "running"


@pytest.mark.slow
def test_a_cluster_whose_driver_is_killed(serial, client, tmp_path):
    with killed_driver(tmp_path, client.scheduler.address) as (folder, _):
        kept = {path: path.stat().st_mtime_ns for path in folder.glob("fits/*/0*")}
        assert_same(mixed(REPLICATES).run(folder, client=client, progress=False), serial)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.mark.slow
def test_a_cluster_whose_worker_is_killed(serial, client, tmp_path, monkeypatch):
    victim = psutil.Process(min(client.run(os.getpid).values()))
    assert victim in psutil.Process().children(recursive=True)
    monkeypatch.setattr(cluster, "_IN_FLIGHT", 8)  # so that work remains when the worker dies
    after_the_third_fit(monkeypatch, victim.kill)
    assert_same(mixed(REPLICATES).run(tmp_path, client=client, progress=False), serial)
    wait_until(lambda: not victim.is_running())


@pytest.mark.slow
def test_local_workers_end_with_their_driver(serial, tmp_path):
    with killed_driver(tmp_path) as (folder, workers):
        assert len(workers) == 2
        wait_until(lambda: not any(map(_command, workers)))
        assert_same(serially(mixed(REPLICATES), folder), serial)


def crashing():
    """A study in which one replicate ends any process but this one."""
    driver = os.getpid()
    fatal = ps.Study(line(), {"s": TRUTH}).data("s", 1)["y"][0]

    def alter(data, rng):
        return os._exit(9) if data["y"][0] == fatal and os.getpid() != driver else data

    return ps.Study(line(), {"s": ps.Scenario(TRUTH, alter=alter)}, {"laplace": QUICK}, 3)


@pytest.mark.slow
@pytest.mark.parametrize("on_dask", [False, True])
def test_a_fit_that_always_kills_its_worker_is_counted(on_dask, tmp_path, request):
    where = {"client": request.getfixturevalue("client")} if on_dask else {"workers": 2}
    fits = crashing().run(tmp_path, progress=False, **where).fits
    assert fits["status"].tolist() == ["ok", "failed", "ok"] and "died" in fits["message"][1]
    assert set(serially(crashing(), tmp_path).fits["status"]) == {"ok"}


def test_workers_that_cannot_start_stop_the_study(monkeypatch):
    monkeypatch.setattr("pyspatial.study.local._START", "raise SystemExit(7)")
    with pytest.raises(ps.FitError, match="could not start"):
        mixed(3).run(workers=2)


def test_bad_places_to_run(monkeypatch):
    study = mixed(3, alter=lambda data, rng: data)
    for where, message in (
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "client": True}, "not both"),
        ({"client": True}, "takes a Dask client"),
    ):
        with pytest.raises(ps.InputError, match=message):
            study.run(**where)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ps.InputError, match=r"dask\[distributed\]"):
        study.run(client=True)
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    assert runner._packed(mixed(3))
    with pytest.raises(ps.InputError, match="cloudpickle"):
        study.run(workers=2)

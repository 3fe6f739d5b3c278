"""The recipe for several machines, run as the manual gives it. Tests kill only what they began."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.cluster import each_result
from tests.cluster.calls import CALLS, assert_same_with, fitted
from tests.study.small import assert_same, design, mixed, serially
from tests.study.test_study_file import LINE, STUDY

distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
import dask  # noqa: E402

from tests.cluster.machines import ROOT, Machines, kill  # noqa: E402

pytestmark = pytest.mark.slow
SHORT_WAITS = {"distributed.comm.timeouts.connect": "10s"}
SCRIPT = """
import sys
import pyspatial as ps
from outliers import add_one

model = ps.STAR("flow ~ 1", ps.datasets.load("nile"))
scenario = ps.Scenario({"Intercept": 900, "sigma": 150}, alter=add_one)
study = ps.Study(model, {"spoilt": scenario}, ["laplace"], replicates=3, seed=1)
there, here = study.run(client=sys.argv[1]), study.run(workers=1)
assert not there.counts()["failed"].any() and there.estimates.equals(here.estimates)
"""
BESIDE = "def add_one(data, rng):\n    return data.assign(flow=data.flow + 900 * (data.index < 1))"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with Machines(tmp_path_factory.mktemp("machines")) as machines:
        for name in ("first", "second"):
            machines.add_worker(name)
        with distributed.Client(machines.address, set_as_default=False) as connection:
            connection.wait_for_workers(2, timeout=300)
            yield connection


def drive(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYSPATIAL_BACKEND": "embedded"}
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True)


def test_the_workers_share_no_folder(client):
    def folders():
        import tempfile

        import pyspatial

        return [os.getcwd(), tempfile.gettempdir(), pyspatial.__file__, str(Path.home())]

    first, second = client.run(folders).values()
    assert all("first" in x for x in first) and all("second" in x for x in second)


@pytest.mark.parametrize("name", CALLS)
def test_the_numbers_are_the_same(client, name, monkeypatch):
    assert_same_with(client, name, monkeypatch)


def test_a_few_tasks_use_every_worker(client):
    def work(_):
        import time

        time.sleep(3)
        return os.getpid(), len(large)

    large = os.urandom(30_000_000)
    assert len(set(each_result(work, range(2), client.scheduler.address))) == 2


def test_a_study(client, monkeypatch):
    monkeypatch.setenv("PYSPATIAL_BACKEND", "embedded")
    assert_same(mixed(6).run(client=client, progress=False), serially(mixed(6)))


def test_a_study_file_by_the_command(client, tmp_path):
    design().to_csv(tmp_path / "design.csv", index=False)
    design(20).to_csv(tmp_path / "large.csv", index=False)
    (tmp_path / "line.toml").write_text(f'data = "design.csv"{LINE}')
    (tmp_path / "study.toml").write_text(STUDY)
    command = "-m", "pyspatial", "study", "study.toml"
    drive(tmp_path, *command, "--scheduler", client.scheduler.address)
    drive(tmp_path, *command, "--workers", "1", "--out", "here")
    there, here = (pd.read_csv(tmp_path / x / "estimates.csv") for x in ("study_results", "here"))
    pd.testing.assert_frame_equal(there, here, check_exact=True)


def test_a_script_with_a_file_beside_it(client, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "outliers.py").write_text(BESIDE)
    drive(tmp_path, "script.py", client.scheduler.address)


def test_a_package_that_the_workers_lack_is_named(client):
    with pytest.raises(ps.InputError, match="No module named 'tests"):
        list(each_result(design, [3], client))


def test_a_worker_that_dies_once_changes_nothing(client):
    victim = min(client.run(os.getpid).values())

    def work(item):
        return os._exit(9) if os.getpid() == victim else item

    assert list(each_result(work, range(20), client)) == list(range(20))
    assert victim not in client.run(os.getpid).values()


def test_a_task_that_kills_every_worker_is_an_error(client):
    with pytest.raises(ps.FitError, match="workers in turn died.*memory"):
        list(each_result(os._exit, [9], client))


def with_another_line(package):
    with (package / "errors.py").open("a") as file:
        file.write("# from another commit\n")


@pytest.mark.parametrize(
    ("worker", "message"),
    [
        ({"edit": with_another_line}, r"has pyspatial \S+ \(source \w+\), and the driver has"),
        ({"edit": lambda package: (package / "remote.py").unlink()}, "another version"),
        ({"installed": False}, "has no pyspatial"),
    ],
)
def test_a_worker_without_this_version_is_an_error(worker, message, tmp_path):
    with Machines(tmp_path) as machines:
        machines.add_worker("other", **worker)
        for call in (fitted("dlm").predict, mixed(2).run):
            with pytest.raises(ps.InputError, match=f"{message}.*same versions"):
                call(client=machines.address)


def test_a_cluster_that_loses_its_last_worker_is_an_error(tmp_path, monkeypatch, capsys):
    with Machines(tmp_path) as machines:
        machines.add_worker("only", "--no-nanny")
        with distributed.Client(machines.address, set_as_default=False) as connection:
            connection.wait_for_workers(1, timeout=300)
            monkeypatch.setattr("pyspatial.cluster._PATIENCE_SECONDS", 5)
            with pytest.raises(ps.FitError, match="no workers for 5 seconds"):
                list(each_result(os._exit, [9], connection))
    assert "Waiting for one" in capsys.readouterr().err


def test_a_cluster_that_loses_its_scheduler_is_an_error(tmp_path, monkeypatch):
    with Machines(tmp_path) as machines, dask.config.set(SHORT_WAITS):
        machines.add_worker("only")
        monkeypatch.setattr("pyspatial.cluster._IN_FLIGHT", 1)
        results = each_result(abs, range(5), machines.address)
        next(results)
        kill(machines.scheduler)
        with pytest.raises(ps.FitError, match="scheduler still runs"):
            list(results)

"""The cmdstanpy path, with a real CmdStan executable. Only the C++ build is a stand-in."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import pyspatial as ps
from pyspatial.results.convergence import ess_of_mean
from pyspatial.stan.cmdstan import CmdStan
from pyspatial.stan.interface import STATISTICS, Sampling
from pyspatial.stan.library import Program
from pyspatial.stan.sampler import choose_backend, sample
from tests.stan.real_cmdstan import EXECUTABLE, FOLDER, INSTALLATION, SOURCE, STANC

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="the stand-in for make is a shell script"
)
PROGRAM = Program("prophet", 1, SOURCE.read_text())
TIMES = np.linspace(0, 1, 30)
DATA = {
    "T": 30, "K": 2, "S": 1, "t": TIMES, "cap": np.zeros(30), "t_change": [0.5], "tau": 0.05,
    "y": 1 + TIMES + 0.1 * np.random.default_rng(1).normal(size=30),
    "X": np.column_stack([np.sin(9 * TIMES), np.cos(9 * TIMES)]),
    "sigmas": [1.0, 1.0], "trend_indicator": 0, "s_a": [1.0, 1.0], "s_m": [0.0, 0.0],
}  # fmt: skip


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A CmdStan whose `make` slowly copies the compiled program, and logs that it did."""
    home, make = tmp_path / INSTALLATION.name, tmp_path / "make"
    (home / "bin").mkdir(parents=True)
    (home / "bin" / "stanc").symlink_to(STANC)
    (home / "makefile").write_text("CMDSTAN_VERSION := 2.37.0\n")
    steps = ["#!/bin/sh", "for target; do :; done", f'echo build >> "{tmp_path}/builds"', "sleep 1"]
    make.write_text("\n".join([*steps, f'cp "{EXECUTABLE}" "$target"']))
    make.chmod(0o755)
    libraries = next(FOLDER.rglob("libtbb.so*")).parent, *FOLDER.parents[1].glob("prophet.libs")
    settings = {
        "CMDSTAN": home,
        "MAKE": make,
        "PYSPATIAL_CACHE": tmp_path / "my cache",
        "PYSPATIAL_BACKEND": "auto",
    }
    for name, value in (settings | {"LD_LIBRARY_PATH": ":".join(map(str, libraries))}).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr("pyspatial.stan.sampler.load_program", lambda name: PROGRAM)
    return tmp_path


def run(backend, **options):
    def start(rng):
        return {
            "k": rng.normal(),
            "m": 0.0,
            "delta": np.zeros(1),
            "sigma_obs": 1.0,
            "beta": np.zeros(2),
        }

    sampling = Sampling(
        chains=2, backend=backend, **({"draws": 500, "target_accept": 0.9} | options)
    )
    return sample(
        "prophet",
        DATA,
        start,
        ("k", "beta", "sigma_obs"),
        sampling,
        np.random.default_rng(1),
        False,
    )


def test_both_back_ends_give_the_same_posterior_and_one_build_serves(installed):
    compiled, embedded = run("auto"), run("embedded")
    assert compiled.attrs["backend"] == "cmdstan (2.37.0)"
    assert compiled.statistics.keys() == embedded.statistics.keys() == set(STATISTICS.values())
    assert all(values.shape == (2, 500) for values in compiled.statistics.values())
    for name, draws in compiled.variables.items():
        assert draws.shape == embedded.variables[name].shape
        a, b = (x.reshape(2, 500, -1) for x in (draws, embedded.variables[name]))
        error = a.std((0, 1)) * np.sqrt(1 / ess_of_mean(a) + 1 / ess_of_mean(b))
        assert np.all(np.abs(a.mean((0, 1)) - b.mean((0, 1))) < 4 * error)
    np.testing.assert_array_equal(run("cmdstan").variables["k"], compiled.variables["k"])
    assert (installed / "builds").read_text() == "build\n"


def start_process(call):
    code = "from tests.stan.test_backends import *; import pyspatial.stan.sampler as sampler; "
    code += f"sampler.load_program = lambda name: PROGRAM; {call}"
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        start_new_session=True,
        stderr=subprocess.DEVNULL,
    )


def test_two_processes_and_an_empty_cache_make_one_build(installed):
    processes = [start_process("CmdStan().executable(PROGRAM)") for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    assert (installed / "builds").read_text() == "build\n"
    built = [path for path in (installed / "my cache").iterdir() if path.suffix != ".lock"]
    assert [path.read_bytes() == EXECUTABLE.read_bytes() for path in built] == [True]


def test_ctrl_c_during_a_build_leaves_no_process_and_no_file(installed):
    process = start_process(
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); run('cmdstan')"
    )
    while not (installed / "builds").exists() and process.poll() is None:
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait() == -signal.SIGINT
    time.sleep(1.5)
    assert [
        path.name for path in (installed / "my cache").iterdir() if path.suffix != ".lock"
    ] == []


def test_a_failed_build_and_a_missing_cmdstan_are_explained(installed, monkeypatch):
    (installed / "make").write_text("#!/bin/sh\necho no compiler\nexit 2\n")
    with pytest.raises(ps.FitError, match="(?s)no compiler.*backend='embedded'"):
        CmdStan().executable(PROGRAM)
    (installed / INSTALLATION.name / "makefile").write_text("CMDSTAN_VERSION := 2.30.0\n")
    assert choose_backend().description().startswith("embedded")
    with pytest.raises(ps.InputError, match="older than 2.37.*install_cmdstan"):
        choose_backend("cmdstan")

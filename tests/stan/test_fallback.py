"""A CmdStan that does not work. These tests make their own, and need no real one."""

import os

import numpy as np
import pytest

import pyspatial as ps
from pyspatial.inference.stan.sampler import choose_backend
from tests.stan.test_backends import PROGRAM, run, start

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the stand-in for make is a shell script")
SHORT = {"warmup": 30, "draws": 10}
MAKES = {
    "no compiler": "echo no compiler; exit 2",
    "a missing library": r"printf '#!/bin/sh\nexit 127\n' > $target; chmod +x $target",
    "another processor": "echo garbage > $target; chmod +x $target",
    "not executable": "touch $target",
}


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "stanc").write_text("#!/bin/sh\necho {}\n")
    (tmp_path / "bin" / "stanc").chmod(0o755)
    (tmp_path / "makefile").write_text("CMDSTAN_VERSION := 2.37.0\n")
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    monkeypatch.setenv("MAKE", str(tmp_path / "make"))
    monkeypatch.setenv("PYSPATIAL_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("PYSPATIAL_BACKEND", raising=False)
    monkeypatch.setattr("pyspatial.inference.stan.sampler.load_program", lambda name: PROGRAM)
    return tmp_path


def write_make(home, last_step):
    steps = ["#!/bin/sh", "for target; do :; done", f'echo build >> "{home}/builds"', last_step]
    (home / "make").write_text("\n".join(steps))
    (home / "make").chmod(0o755)


def assert_falls_back(cause):
    with pytest.warns(RuntimeWarning, match=f"(?s)embedded Stan is used.*{cause}"):
        found = run("auto", **SHORT)
    assert found.attrs["backend"].startswith("embedded")
    np.testing.assert_equal(found.variables, run("embedded", **SHORT).variables)


def test_an_unbuilt_cmdstan_is_passed_over_unless_it_was_asked_for(home):
    (home / "bin" / "stanc").unlink()
    assert_falls_back("(not built|missing binaries)")
    with pytest.raises(ps.InputError, match="cannot be used"):
        run("cmdstan")


@pytest.mark.parametrize("fault", MAKES)
def test_a_failing_cmdstan_is_tried_once_and_replaced(home, fault):
    write_make(home, MAKES[fault])
    for _ in range(2):
        assert_falls_back("could not")
    assert (home / "builds").read_text() == "build\n"


def test_no_make_and_an_unwritable_cache_are_no_crash(home, monkeypatch):
    assert_falls_back("could not build")
    monkeypatch.setenv("PYSPATIAL_CACHE", str(home / "makefile" / "cache"))
    assert_falls_back("PYSPATIAL_CACHE")


def test_a_cmdstan_that_was_asked_for_is_never_replaced(home, monkeypatch):
    write_make(home, MAKES["no compiler"])
    monkeypatch.setenv("PYSPATIAL_BACKEND", "cmdstan")
    with pytest.raises(ps.FitError, match="no compiler"):
        run("auto")


def test_a_fault_of_the_model_is_not_blamed_on_cmdstan(home, recwarn):
    write_make(home, MAKES["a missing library"])
    with pytest.raises(ps.FitError, match="could not sample"):
        run("auto", lambda rng: start(rng) | {"sigma": -1.0})
    assert not recwarn


def test_having_no_cmdstan_needs_no_message(home, monkeypatch, recwarn):
    monkeypatch.delenv("CMDSTAN")
    monkeypatch.setenv("HOME", str(home))
    assert choose_backend().description().startswith("embedded") and not recwarn

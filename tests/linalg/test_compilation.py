"""The cache of compiled kernels, on a small copy of the package with kernels of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyspatial
from pyspatial.linalg import compilation

PACKAGE = Path(pyspatial.__file__).parent
HEAD = "from pyspatial.linalg.compilation import kernel\n"
MODULES = {
    "constants": "SCALE = 2\n",
    "inner": HEAD + "from pyspatial import constants\n@kernel\n"
    "def inner(x): return constants.SCALE * x\n",
    "outer": HEAD + "from pyspatial.inner import (\n    inner,\n)\n@kernel\n"
    "def outer(x): return inner(x) + 1\n",
    "unrelated": "",
}


@pytest.fixture
def package(tmp_path):
    (tmp_path / "pyspatial" / "linalg").mkdir(parents=True)
    shutil.copy(PACKAGE / "linalg" / "compilation.py", tmp_path / "pyspatial" / "linalg")
    for name, text in (MODULES | {"__init__": ""}).items():
        (tmp_path / "pyspatial" / f"{name}.py").write_text(text)
    return tmp_path / "pyspatial"


def run(package):
    """The value of outer(10) in a new process, and that process's messages."""
    code = "from pyspatial.outer import outer; print(outer(10))"
    environment = {name: x for name, x in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=package.parent,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return int(done.stdout), done.stderr


def test_a_kernel_is_compiled_again_only_when_a_module_that_it_reaches_changes(package):
    compiling = "pyspatial: compiling numerical kernels, once.\n"
    assert run(package) == (21, compiling)
    (package / "unrelated.py").write_text("SCALE = 5\n")
    assert run(package) == (21, "")
    first = set(package.glob("__pycache__/*"))
    (package / "constants.py").write_text("SCALE = 3\n")
    assert run(package) == (31, compiling)
    second = set(package.glob("__pycache__/*"))
    assert len(first) == len(second) and not first & second


def double(x):
    return 2 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, in a process that has said nothing yet."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    compilation._say_once.cache_clear()
    return tmp_path / "cache"


@pytest.mark.parametrize("part", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(folder, part):
    compilation.kernel(double)(1)
    (damaged,) = folder.rglob(f"*.{part}")
    damaged.write_bytes(damaged.read_bytes()[:30])
    for hits in (0, 1):
        kernel = compilation.kernel(double)
        assert kernel(4) == 8 and kernel.stats.cache_hits.total() == hits


def test_with_no_folder_to_write_in_kernels_still_run(folder, monkeypatch, capsys):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr("os.makedirs", refuse)
    assert compilation.kernel(double)(4) == compilation.kernel(double)(4) == 8
    assert capsys.readouterr().err.count("Set NUMBA_CACHE_DIR") == 1


def test_a_folder_that_fails_after_the_import_is_no_crash(folder, capsys):
    kernel = compilation.kernel(double)
    shutil.rmtree(folder)
    folder.touch()  # a file in a folder's place stops even root
    assert kernel(4) == 8 and "Set NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_no_kernel_uses_the_cache_of_numba_itself():
    assert not [x.name for x in PACKAGE.rglob("*.py") if "cache=True" in x.read_text("utf-8")]

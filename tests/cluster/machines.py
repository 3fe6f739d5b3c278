"""The manual's recipe for several machines, as processes that share nothing but loopback sockets.

Each has its own working, home and temporary folder, and a worker its own copy of the package.
"""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
_NAMING_FOLDERS = "NUMBA_CACHE", "XDG_", "MPLCONFIG", "PYSPATIAL_", "DASK_"
# Without this a process would find the package in this clone.
_WITHOUT_CLONE = """
import sys

class Absent:
    def find_spec(self, name, path=None, target=None):
        if name == "pyspatial":
            raise ModuleNotFoundError("No module named 'pyspatial'")

sys.meta_path.insert(0, Absent())
"""


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


class Machines(ExitStack):
    """A scheduler, which has no pyspatial, and the workers that are added. All end on exit."""

    def __init__(self, folder):
        super().__init__()
        self._folder = folder

    def __enter__(self):
        super().__enter__()
        options = "--host", "127.0.0.1", "--port", "0"
        self.scheduler = self._start("head", False, "scheduler", *options, "--no-dashboard")
        log = self._folder / "head" / "log"
        self.address = wait_until(lambda: re.search(r"Scheduler at: +(\S+)", log.read_text()))[1]
        return self

    def add_worker(self, name, *options, installed=True, edit=None):
        """`edit` changes the worker's copy of the package."""
        if installed:
            package = self._folder / name / "installed" / "pyspatial"
            shutil.copytree(ROOT / "pyspatial", package)
            for bundled in ("stan_models", "data"):
                shutil.copytree(ROOT / bundled, package / bundled)
            if edit:
                edit(package)
        recipe = self.address, "--nworkers", "1", "--nthreads", "1", "--no-dashboard"
        return self._start(name, installed, "worker", *recipe, "--host", "127.0.0.1", *options)

    def _start(self, name, installed, *command):
        home = self._folder / name
        (home / "installed").mkdir(parents=True, exist_ok=True)
        if not installed:
            (home / "installed" / "sitecustomize.py").write_text(_WITHOUT_CLONE)
        environment = {x: os.environ[x] for x in os.environ if not x.startswith(_NAMING_FOLDERS)}
        environment |= dict.fromkeys(["HOME", "USERPROFILE", "TMPDIR", "TEMP"], str(home))
        environment |= {"PYTHONPATH": str(home / "installed"), "PYSPATIAL_BACKEND": "embedded"}
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *command, "--dashboard-address", "127.0.0.1:0"],
            cwd=home,
            env=environment,
            stdout=self.enter_context((home / "log").open("w")),
            stderr=subprocess.STDOUT,
        )
        self.callback(kill, process)
        return process


def kill(process):
    """With the processes that it started."""
    if process.poll() is None:
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        for child in children:
            with suppress(psutil.NoSuchProcess):
                child.kill()
    process.wait()

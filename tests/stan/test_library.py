"""The manifest, and the reference compiler's view of every program."""

import subprocess

import pytest

from pyspatial.inference.stan.library import FOLDER, load_program, program_names, read_manifest
from tests.stan.real_cmdstan import cmdstan


def test_the_manifest_lists_every_program_as_it_is():
    recorded = {name: entry["sha256"] for name, entry in read_manifest().items()}
    current = {name: load_program(name).sha256 for name in program_names()}
    assert recorded == current, "A program changed: run scripts/update_manifest.py."


@pytest.mark.parametrize("name", program_names())
def test_stanc_accepts_the_program_without_warnings(name, tmp_path):
    command = [
        cmdstan().path / "bin" / "stanc",
        f"--include-paths={FOLDER}",
        f"--o={tmp_path / 'out.hpp'}",
        FOLDER / f"{name}.stan",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")

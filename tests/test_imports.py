"""Imports point one way, and `import pyspatial` loads nothing heavy."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pyspatial

PACKAGE = Path(pyspatial.__file__).parent
BASE = {"arrays", "errors", "progress", "resources", "threads"}
# What each part may import, besides itself and the base.
ALLOWED = {
    "linalg": set(),
    "geometry": {"linalg"},
    "components": {"geometry", "linalg"},
    "results": {"components", "geometry"},
    "stan": {"components", "linalg"},
    "inference": {"components", "results"},
    "laplace": {"components", "inference", "linalg", "results"},
    "models": {"components", "geometry", "inference", "linalg", "laplace", "stan", "results"},
    "assessment": {"components", "geometry", "results", "models"},
    "io": {"components", "geometry", "results", "datasets"},
}
# Methods that hand over to a later part when they are called.
HAND_OVERS = {
    "geometry/mesh.py": {"results"},
    "geometry/graph_files.py": {"io"},
    "results/fit.py": {"io", "assessment"},
    "results/report/blocks.py": {"io"},
    "results/report/fits.py": {"assessment"},
}


def imported(node):
    """The modules of the package that the code imports when it runs, as lists of names."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom) and node.module.startswith("pyspatial."):
        yield node.module.split(".")[1:]
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


def imports_in(part):
    for path in (PACKAGE / part).rglob("*.py"):
        for module in imported(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(PACKAGE).as_posix(), module


@pytest.mark.parametrize("part", ALLOWED)
def test_a_part_imports_only_those_below_it(part):
    allowed = {part} | BASE | ALLOWED[part]
    assert not [
        (x, module[0])
        for x, module in imports_in(part)
        if module[0] not in allowed | HAND_OVERS.get(x, set())
    ]


def test_no_model_imports_another():
    pairs = {
        (path.split("/")[1], module[1])
        for path, module in imports_in("models")
        if module[0] == "models"
    }
    assert not {
        (own, other) for own, other in pairs if other not in (own, "base", "latent", "modes")
    }


def test_importing_the_package_loads_no_dependency_and_every_name_resolves():
    code = "import sys, pyspatial; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert all(getattr(pyspatial, name) for name in pyspatial.__all__)

"""Wheels for every platform, and an example in new environments, from a wheel and a git URL."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = """
import sys
import arviz as az
import pyspatial as ps

assert "site-packages" in ps.__file__ and az.__version__.startswith(sys.argv[1])
gas = ps.datasets.load("uk_gas")
model = ps.DLM("log10(gas) ~ 1", gas, time="date", terms=[ps.Trend(order=2), ps.Seasonal(4)])
exact = model.fit("hmc", seed=1)
fast = model.fit("laplace", seed=1)
print(ps.compare_methods(exact, fast))
fast.forecast(12)
with az.rc_context({"plot.max_subplots": 500}):
    az.plot_trace(exact.idata)
for fit in (exact, fast):
    az.summary(fit.idata), az.loo(fit.idata), az.plot_trace(fit.idata, var_names=["sigma"])
fast.report("report.html")
fast.save("fit.nc")
assert ps.load("fit.nc").forecast(12).equals(fast.forecast(12))
"""
EXTRAS = """
import distributed, geopandas, pandas as pd, shapely
import pyspatial as ps

table = pd.DataFrame({"area": list("abcd"), "y": [0.3, 1.1, 1.9, 3.4]})
table.to_excel("areas.xlsx", index=False)
data = ps.read_table("areas.xlsx")
assert data.to_dict("list") == table.to_dict("list")

squares = [shapely.box(i, 0, i + 1, 1) for i in range(4)]
geopandas.GeoDataFrame(table, geometry=squares, crs=3857).to_file("areas.gpkg")
graph = ps.Graph.from_polygons(geopandas.read_file("areas.gpkg"), "area")
assert graph.adjacency.sum(axis=1).tolist() == [1, 2, 2, 1]

model = ps.STAR("y ~ 1", data, terms=[ps.Besag("area", graph)])
truth = {"Intercept": 1.0, "sigma": 0.5, "besag_area_sd": 1.0}
study = ps.Study(model, {"line": truth}, {"laplace": {"method": "laplace"}}, replicates=3)
with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
    results = study.run(client=client)
assert not results.counts()["failed"].any()
pd.testing.assert_frame_equal(results.estimates, study.run(workers=1).estimates)
"""


# uv's name for each platform, and whether pymetis has wheels for it.
PLATFORMS = {
    "x86_64-pc-windows-msvc": False,
    "aarch64-apple-darwin": True,
    "x86_64-apple-darwin": True,
    "aarch64-manylinux_2_28": False,
    "x86_64-manylinux_2_28": True,
}


@pytest.mark.slow
@pytest.mark.parametrize("version", ["3.11", "3.12", "3.13", "3.14"])
@pytest.mark.parametrize("platform", PLATFORMS)
def test_every_dependency_has_a_wheel(platform, version):
    """By uv, since pip's --platform reads environment markers as those of the machine it is on."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    target = "--python-platform", platform, "--python-version", version
    done = subprocess.run(
        [sys.executable, "-m", "uv", "pip", "compile", "-", "--only-binary", ":all:", *target],
        input="\n".join(project["dependencies"]),
        env=os.environ | {"UV_SYSTEM_CERTS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert ("pymetis==" in done.stdout) == PLATFORMS[platform]


def interpreter(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = [*pyenv.glob(f"versions/{version}.*/bin/python"), shutil.which(f"python{version}")][0]
    return found or pytest.skip(f"Python {version} is absent")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "source", "resolution", "arviz"),
    [
        ("3.11", "wheel", "lowest-direct", "0.23"),
        ("3.11", "git", "highest", "0.23"),
        ("3.12", "wheel", "highest", "1."),
        ("3.13", "git", "highest", "1."),
        ("3.14", "wheel", "highest", "1."),
    ],
)
def test_the_example_runs_from_a_read_only_install(tmp_path, version, source, resolution, arviz):
    def run(*command):
        environment = os.environ | {"MPLBACKEND": "Agg", "UV_SYSTEM_CERTS": "1"}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    uv, python = (sys.executable, "-m", "uv"), tmp_path / "env" / "bin" / "python"
    run(*uv, "venv", "--python", interpreter(version), "env")
    install = *uv, "pip", "install", "--quiet", "--python", python, "--link-mode", "copy"
    lowest = resolution != "highest"
    if lowest:
        wanted = "-r", ROOT / "pyproject.toml", "--extra=excel", "--extra=geo", "--extra=dask"
        run(*install, "--only-binary", ":all:", "--resolution", resolution, *wanted)
    if source == "wheel":
        run(*uv, "build", "--quiet", "--wheel", "--out-dir", "dist", ROOT)
    run(
        *install, next(tmp_path.glob("dist/*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    )
    package = next(tmp_path.glob("env/lib/*/site-packages/pyspatial"))
    run("chmod", "-R", "a-w", package)
    assert "Verdict: agree" in run(python, "-c", EXAMPLE, arviz)
    if lowest:
        run(python, "-c", EXTRAS)
    assert "latent_gaussian" in run(python.with_name("pyspatial"), "doctor")
    run("chmod", "-R", "u+w", package)

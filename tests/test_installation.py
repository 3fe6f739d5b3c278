"""The design's example, in new environments outside the checkout, from a wheel and a git URL."""

import os
import shutil
import subprocess
import sys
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
az.plot_trace(exact.idata)
for fit in (exact, fast):
    az.summary(fit.idata), az.loo(fit.idata), az.plot_trace(fit.idata, var_names=["sigma"])
fast.report("report.html")
fast.save("fit.nc")
assert ps.load("fit.nc").forecast(12).equals(fast.forecast(12))
"""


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
    if resolution != "highest":
        run(
            *install,
            "--only-binary",
            ":all:",
            "--resolution",
            resolution,
            "-r",
            ROOT / "pyproject.toml",
        )
    if source == "wheel":
        run(*uv, "build", "--quiet", "--wheel", "--out-dir", "dist", ROOT)
    run(
        *install, next(tmp_path.glob("dist/*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    )
    package = next(tmp_path.glob("env/lib/*/site-packages/pyspatial"))
    run("chmod", "-R", "a-w", package)
    assert "Verdict: agree" in run(python, "-c", EXAMPLE, arviz)
    assert "latent_gaussian" in run(python.with_name("pyspatial"), "doctor")
    run("chmod", "-R", "u+w", package)

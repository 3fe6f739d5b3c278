"""Every program, compiled against Stan's C++ library, gives what the embedded back end gives.

The library and its stanc come from the httpstan wheel. Unlike stanli, it checks every size and
index, and reads the very JSON that CmdStan is sent.
"""

import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from cmdstanpy import write_stan_json

import pyspatial as ps
from pyspatial.priors import Fixed, Uniform
from pyspatial.stan import sampler
from pyspatial.stan.embedded import embedded_model
from pyspatial.stan.library import load_program, program_names
from tests.assessment.cases import simulated
from tests.models.copula import small
from tests.models.space_time import plain
from tests.simulated import CASES, FAMILY_VALUES, rows, small_model

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def changed(name, **arguments):
    return simulated(name).replace(**arguments)


def copula(*arguments, **options):
    return small.simulated(*arguments, **options)[0]


def repeated(name):
    model = simulated(name)
    return model.replace(
        data=model.data.iloc[[0, 1, *range(len(model.data))]].eval("x = x.cumsum()")
    )


MODELS = {
    **{f"latent {x}": partial(small_model, x) for x in CASES},
    **{f"latent {x} counts": partial(small_model, x, "poisson") for x in ("trend", "ar")},
    **{f"latent {x}": partial(small_model, "iid", x) for x in FAMILY_VALUES},
    "no terms": lambda: ps.STAR("size ~ x", rows(), family="poisson"),
    "no fixed effects": lambda: ps.STAR("y ~ 0", rows(), terms=[ps.IID("group")]),
    **{f"copula {x}": partial(copula, "poisson", x) for x in small.CORRELATIONS},
    **{f"copula {x} margin": partial(copula, x) for x in small.MARGINS},
    **{f"censored {x}": partial(copula, x, censor=True) for x in ("gaussian", "weibull")},
    "copula dispersion": partial(copula, "beta", dispersion="~ x"),
    **{f"space-time {x}": partial(plain.case, x) for x in plain.CASES},
    **{f"glg {x}": partial(changed, "GLG", mixing=x) for x in (True, False, "noise")},
    "glg anisotropic": partial(changed, "GLG", anisotropy=True),
    "glg closed form": partial(changed, "GLG", formula="y ~ 0", priors={"smoothness": Fixed(1.5)}),
    "glg repeats": partial(repeated, "GLG"),
    "skew": partial(changed, "SkewSGLMM"),
    "skew threshold": partial(changed, "SkewSGLMM", priors={"threshold": Uniform(-1, 1)}),
    "skew gaussian": partial(changed, "SkewSGLMM", formula="y ~ 0", skew=False, family="gaussian"),
    "skew repeats": partial(repeated, "SkewSGLMM"),
}


class Intercepted(Exception):
    pass


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    root = tmp_path_factory.mktemp("stan")
    install = ["uv", "pip", "install", "--no-deps", "--python", sys.executable, "--target", root]
    subprocess.run([sys.executable, "-m", *install, "httpstan>=4.13"], check=True)
    stan = root / "httpstan"

    @cache
    def build(name):
        (folder := root / name).mkdir()
        (folder / "program.stan").write_text(load_program(name).source, encoding="utf-8")
        subprocess.run([stan / "stanc", "program.stan"], cwd=folder, check=True)
        flags = ["-std=c++17", "-w", "-D_REENTRANT", "-I.", f"-I{stan / 'include'}"]
        links = [f"-L{stan / 'lib'}", f"-Wl,-rpath,{stan / 'lib'}", "-ltbb", "-pthread"]
        source = Path(__file__).with_name("density.cpp")
        subprocess.run(["g++", *flags, source, *links, "-o", "density"], cwd=folder, check=True)
        return folder / "density"

    return build


def job_of(model, monkeypatch):
    def intercept(backend, job):
        raise Intercepted(job)

    monkeypatch.setattr(sampler, "_run", intercept)
    with pytest.raises(Intercepted) as caught:
        model.fit("hmc", seed=1, chains=3)
    return caught.value.args[0]


@pytest.mark.parametrize("case", MODELS)
def test_densities_and_gradients_agree(case, compiled, monkeypatch, tmp_path):
    job = job_of(MODELS[case](), monkeypatch)
    paths = [tmp_path / f"{i}.json" for i in range(4)]
    for path, values in zip(paths, [job.data, *job.inits], strict=True):
        write_stan_json(str(path), values)
    done = subprocess.run([compiled(job.program.name), *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    theirs = np.loadtxt(done.stdout.splitlines())
    model = embedded_model(job.program, job.data)
    ours = np.array([np.append(*model.log_prob_grad(model.unconstrain(x))) for x in job.inits])
    assert np.ptp(ours[:, 0] - theirs[:, 0]) < 1e-5
    np.testing.assert_allclose(ours[:, 1:], theirs[:, 1:], rtol=1e-5, atol=1e-5)


def test_the_cases_cover_every_program(monkeypatch):
    firsts = ["latent trend", "latent iid", "copula ar1", "space-time level", "glg False", "skew"]
    assert sorted(job_of(MODELS[x](), monkeypatch).program.name for x in firsts) == program_names()

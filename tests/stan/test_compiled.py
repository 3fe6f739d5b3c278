"""Every program, built by CmdStan, gives what the embedded back end gives.

Unlike stanli, Stan's C++ library checks every size and index. Builds stay in the user's cache.
"""

from functools import partial

import numpy as np
import pytest
from cmdstanpy import CmdStanModel

import pyspatial as ps
from pyspatial.core.convergence import ess_of_mean
from pyspatial.inference.stan import sampler
from pyspatial.inference.stan.embedded import embedded_model
from pyspatial.inference.stan.library import program_names
from pyspatial.priors import Fixed, Uniform
from tests.assessment.cases import CLASSES, simulated
from tests.models.copula import small
from tests.models.latent import responses
from tests.models.space_time import plain
from tests.simulated import CASES, FAMILY_VALUES, rows, small_model
from tests.stan.real_cmdstan import cmdstan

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
    **{
        f"latent {x}": responses.MODELS[x]
        for x in ("dispersion", "known_sd", "event", "below", "suppressed", "pattern", "marked")
    },
    "no terms": lambda: ps.STAR("size ~ x", rows(), family="poisson"),
    "no fixed effects": lambda: ps.STAR("y ~ 0", rows(), terms=[ps.IID("group")]),
    **{f"copula {x}": partial(copula, "poisson", x) for x in small.CORRELATIONS},
    **{f"copula {x} margin": partial(copula, x) for x in small.MARGINS},
    **{
        f"censored {x}": partial(copula, x, censor=True)
        for x in ("gaussian", "weibull", "student_t")
    },
    "copula dispersion": partial(copula, "beta", dispersion="~ x"),
    "copula dispersion and df": partial(copula, "student_t", dispersion="~ x"),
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


def job_of(model, monkeypatch):
    def intercept(backend, job):
        raise Intercepted(job)

    monkeypatch.setattr(sampler, "_run", intercept)
    with pytest.raises(Intercepted) as caught:
        model.fit("hmc", seed=1, chains=3)
    return caught.value.args[0]


@pytest.mark.parametrize("case", MODELS)
def test_densities_and_gradients_agree(case, monkeypatch):
    job = job_of(MODELS[case](), monkeypatch)
    compiled = CmdStanModel(exe_file=cmdstan().executable(job.program))
    theirs = np.vstack([compiled.log_prob(x, job.data, sig_figs=17) for x in job.inits])
    model = embedded_model(job.program, job.data)
    ours = np.array([np.append(*model.log_prob_grad(model.unconstrain(x))) for x in job.inits])
    assert np.ptp(ours[:, 0] - theirs[:, 0]) < 1e-5
    np.testing.assert_allclose(ours[:, 1:], theirs[:, 1:], rtol=1e-5, atol=1e-5)


def test_the_cases_cover_every_program(monkeypatch):
    firsts = ["latent trend", "latent iid", "copula ar1", "space-time level", "glg False", "skew"]
    assert sorted(job_of(MODELS[x](), monkeypatch).program.name for x in firsts) == program_names()


@pytest.mark.parametrize("name", CLASSES)
def test_whole_fits_agree(name):
    model, used = simulated(name), cmdstan().description()
    compiled, embedded = (model.fit("hmc", seed=1, backend=x) for x in ("cmdstan", "embedded"))
    assert compiled.idata.attrs["backend"] == used
    assert compiled.check().ok
    assert compiled.idata.posterior.sizes == embedded.idata.posterior.sizes
    for variable, draws in compiled.idata.posterior.items():
        both = draws.values, embedded.idata.posterior[variable].values
        a, b = (x.reshape(*x.shape[:2], -1) for x in both)
        error = np.sqrt(a.var((0, 1)) / ess_of_mean(a) + b.var((0, 1)) / ess_of_mean(b))
        assert np.all(np.abs(a.mean((0, 1)) - b.mean((0, 1))) <= 4.5 * error), variable

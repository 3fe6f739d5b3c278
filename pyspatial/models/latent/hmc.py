"""HMC for a latent Gaussian model, in coordinates that its Laplace fit suggests."""

import warnings
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.errors import FitError, FitWarning, require_flags
from pyspatial.inference.surrogate import normal_points
from pyspatial.laplace.nested import FAILURES, Nested
from pyspatial.laplace.system import System
from pyspatial.models.base import Run
from pyspatial.results.result import Result
from pyspatial.stan.interface import Samples, Sampling
from pyspatial.stan.latent import latent_data, require_size
from pyspatial.stan.parts import LARGE, Guide
from pyspatial.stan.sampler import sample

_DISPERSION = 1.5  # of the parameters' starting values, in posterior sds


def laplace_guide(
    system: System, rng: np.random.Generator, wanted: bool
) -> tuple[Guide, dict[str, Array] | None]:
    """A guide for the latent vector, and draws of the parameters; without a fit, None."""
    model, parameters = system.model, system.model.parameters
    require_flags(guide=wanted)
    if wanted:
        try:
            nested = Nested(system)
            found = nested.design().integration
            u = normal_points(found.mode, 1000) if found.problems() else found.draw(rng, 1000)[0]
            at = nested.approximations(np.median(u, axis=0)[None])[0]
            curvature = np.maximum(at.curvature, 0)
            pull = at.slope + curvature * (at.eta - model.predictor.offset)
            return Guide(at.setting.theta, curvature, pull), parameters.values(u)
        except (FitError, *FAILURES):
            message = "The Laplace fit failed, so HMC runs without its guidance (guide=False)."
            warnings.warn(message, FitWarning, stacklevel=5)
    silence = np.zeros(len(model.y))
    return Guide(model.theta(parameters.values(parameters.initial())), silence, silence), None


def dispersed(rng: np.random.Generator, data: dict[str, Any]) -> dict[str, Array]:
    return {"theta_raw": _DISPERSION * rng.standard_normal(data["n_free"])}


def as_result(system: System, samples: Samples, theta: Array, latent: Array) -> Result:
    """`theta` and `latent` have shape (chain, draw, ...)."""
    model = system.model
    effects = model.effects(latent.reshape(-1, latent.shape[2]).T).T
    draws = model.split(effects.reshape(*latent.shape[:2], -1))
    names = model.parameters.names
    draws |= {name: theta[..., names.index(name)] for name in model.parameters.free_names}
    return Result(draws=draws, statistics=samples.statistics, attrs=samples.attrs)


def sample_latent(system: System, run: Run, sampling: Sampling, guide: bool) -> Result:
    model = system.model
    require_size(model)
    found, draws = laplace_guide(system, run.rng, guide)
    data = latent_data(model, found) | model.parameters.stan_data(draws)
    guided = draws is not None

    def start(rng: np.random.Generator) -> dict[str, Array]:
        return dispersed(rng, data) | {
            "raw": rng.standard_normal(data["n_raw"]) * (1 if guided else 0.1)
        }

    # In guided coordinates every scale is already near 1, and estimating them only adds noise.
    settled = guided and LARGE not in data["part_kind"]
    tuning: Any = {"warmup": 150, "metric": "unit_e"} if settled else {"warmup": 750}
    keep = ("theta", "latent")
    samples = sample(
        "latent_gaussian", data, start, keep, sampling, run.rng, run.progress, **tuning
    )
    latent = samples.variables["latent"]
    result = as_result(system, samples, samples.variables.get("theta", latent[..., :0]), latent)
    result.attrs["guided"] = guided
    return result

"""The exact posterior, by Stan."""

from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.models.base import Run
from pyspatial.models.skew.laplace import Posterior
from pyspatial.models.skew.stan_data import stan_data, stan_parameters
from pyspatial.models.skew.target import Target
from pyspatial.results.result import Result
from pyspatial.stan.interface import Sampling
from pyspatial.stan.sampler import sample

_GUIDE_BUDGET = 20


def sample_posterior(target: Target, run: Run, sampling: Sampling) -> tuple[Result, Array, Array]:
    """A result with the scalar parameters, then draws of the field at the sites and of z."""
    data = stan_data(target, Posterior(target, "auto", _GUIDE_BUDGET, run.progress), run.rng)

    def start(rng: np.random.Generator) -> dict[str, Any]:
        """The guide's coordinates are near standard normal, so these starts are dispersed."""
        return {
            "theta_raw": rng.uniform(-2, 2, data["n_free"]),
            "z_raw": rng.uniform(-2, 2, data["n_coefficients"]),
            "field_raw": rng.standard_normal(data["n_sites"]),
        }

    keep = ("theta", "z", "e")
    samples = sample("skew_sglmm", data, start, keep, sampling, run.rng, run.progress)
    theta = samples.variables["theta"]
    names = stan_parameters(target).names
    draws = {name: theta[..., names.index(name)] for name in target.parameters.free_names}
    z = samples.variables.get("z", theta[..., :0])
    z = z.reshape(*theta.shape[:2], data["n_coefficients"])
    result = Result(draws, statistics=samples.statistics, attrs=samples.attrs)
    return result, theta[..., :1] * samples.variables["e"], z

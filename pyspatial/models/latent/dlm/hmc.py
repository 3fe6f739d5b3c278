"""HMC for a Gaussian DLM: Stan samples the parameters alone, and the states are drawn after."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pyspatial.arrays import Array
from pyspatial.components.terms.state_space import AutoregressiveStates
from pyspatial.core.result import Result
from pyspatial.core.run import Run, Sampling
from pyspatial.inference.laplace.approximation import at_mode
from pyspatial.inference.laplace.nested import Nested, in_stacks
from pyspatial.inference.laplace.system import System
from pyspatial.inference.stan.modes import Plan
from pyspatial.inference.stan.sampler import sample
from pyspatial.models.latent.dlm.joined import Joined
from pyspatial.models.latent.hmc import as_result, over_modes
from pyspatial.progress import progress_bar

_MOST_STATES = 24  # past this the filter's cubic cost exceeds that of sampling the states
_SMALLEST_SHARE = 3e-3  # of an sd's median; a smaller sd gives the same states, less precisely


def suits_the_filter(joined: Joined) -> bool:
    few = joined.size + joined.latent.dense_size <= _MOST_STATES
    return few and bool(joined.latent.parameters.free)


def filter_data(joined: Joined) -> dict[str, Any]:
    """The data of dlm.stan, but for those of the parameters."""
    parameters, fixed = joined.latent.parameters, joined.latent.dense_size
    values, names = parameters.values(parameters.initial()), parameters.names
    pairs = zip(joined.terms, joined.starts, strict=False)
    runs = [(term, start) for term, start in pairs if isinstance(term, AutoregressiveStates)]
    return {
        "N": len(joined.y),
        "n_states": joined.size + fixed,
        "y": joined.y,
        "steps": np.diff(joined.times, prepend=0),
        "F": np.hstack([joined.loadings, joined.covariates]),
        "G_known": block_diag(joined.transition(values), np.eye(fixed)),
        "initial_sd": np.append(
            joined.initial_covariance(values).diagonal() ** 0.5, np.ones(fixed)
        ),
        "noise_sd": [names.index(x) + 1 if x else 0 for x in [*joined.noise_sds, *[None] * fixed]],
        "n_ar": len(runs),
        "ar_state": np.array([start + 1 for _, start in runs], int),
        "ar_order": np.array([len(term.partial) for term, _ in runs], int),
        "ar_theta": np.array([names.index(term.partial[0]) + 1 for term, _ in runs], int),
    }


def _floored(system: System, theta: Array) -> Array:
    is_sd = [member.is_sd for member in system.model.parameters]
    floors = _SMALLEST_SHARE * np.median(theta, axis=(0, 1))
    return np.where(is_sd, np.maximum(theta, floors), theta)


def _draw_states(system: System, theta: Array, run: Run) -> Array:
    """One latent vector from its exact conditional for each row of `theta`."""
    centre = at_mode(system, system.precision.at(np.median(theta, axis=0))).mean
    latent, streams = np.empty((len(theta), len(centre))), run.rng.spawn(len(theta))

    def draw(own: slice) -> None:
        rows = range(len(theta))[own]
        at = at_mode(system, system.precision.at(theta[own]), np.tile(centre, (len(rows), 1)))
        for member, k in enumerate(rows):
            latent[k] = at.mean[member] + at.covariance[member].sample(streams[k], 1)[:, 0]
        advance(len(rows))

    with progress_bar("Drawing states", len(theta), run.progress) as advance:
        in_stacks(system, draw, len(theta))
    return latent


def sample_filtered(
    system: System, joined: Joined, run: Run, sampling: Sampling, guide: bool
) -> Result:
    def runner(plan: Plan, nested: Nested | None) -> Result:
        scalars, starts = plan.for_stan(system.model.parameters, guided=nested is not None)
        tuning: Any = {"warmup": 500} if nested is None else {"warmup": 150, "metric": "unit_e"}
        job = (
            "dlm",
            filter_data(joined) | scalars,
            lambda _: {"theta_raw": next(starts)},
            ("theta",),
        )
        samples = sample(*job, sampling, run.rng, run.progress, thin=plan.thin, **tuning)
        theta = samples.variables["theta"]
        floored = _floored(system, theta)
        latent = _draw_states(system, floored.reshape(-1, theta.shape[2]), run)
        result = as_result(system, samples, theta, latent.reshape(*theta.shape[:2], -1))
        result.draws["_drawn:sigma"] = floored[..., 0]
        return result

    return over_modes(system, runner, run, sampling, guide, may_lengthen=True)

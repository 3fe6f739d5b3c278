"""From either engine's draws of the covariance parameters and lambda to a whole result."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.result import Result
from pyspatial.core.run import Run
from pyspatial.geometry.kernels import MaternCorrelation
from pyspatial.models.glg.evidence import FEWEST_DRAWS, bridge, integrated_likelihood, log_joint
from pyspatial.models.glg.kriging import krige_log_mixing, mixing_from_normals
from pyspatial.models.glg.likelihood import Likelihood
from pyspatial.models.glg.observations import Observations
from pyspatial.models.glg.priors import CovarianceParameters
from pyspatial.progress import progress_bar

EVIDENCE_ERROR = "log_marginal_likelihood_mcse"


def likelihoods(
    data: Observations, values: Mapping[str, Array], log_mixing: Array | None
) -> Iterator[Likelihood]:
    """One for each draw of the covariance parameters in `values`."""
    for i, row in enumerate(np.column_stack([*values.values()]).tolist()):
        theta = dict(zip(values, row, strict=True))
        yield Likelihood(data, theta, None if log_mixing is None else log_mixing[i])


class Regressions(NamedTuple):
    """For each draw, the log-likelihood is constant - (-gamma, 1)' squares (-gamma, 1) / 2."""

    constants: Array
    squares: Array

    def draw(self, prior: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """gamma from its conditional, and the log-likelihood there."""
        equations = self.squares + prior
        factors = np.linalg.cholesky(equations[:, :-1, :-1])
        half = np.linalg.solve(factors, equations[:, :-1, -1:])
        gamma = np.linalg.solve(factors.mT, half + rng.standard_normal(half.shape))[..., 0]
        contrast = np.column_stack([-gamma, np.ones(len(gamma))])
        return gamma, self.constants - np.einsum(
            "si,sij,sj->s", contrast, self.squares, contrast
        ) / 2


def _values(result: Result, parameters: CovarianceParameters, samples: int) -> dict[str, Array]:
    values = {name: np.full(samples, value) for name, value in parameters.fixed.items()}
    return values | {name: result.draws[name].ravel() for name in parameters.free_names}


def add_effects(
    result: Result,
    regressions: Regressions,
    log_mixing: Array | None,
    data: Observations,
    parameters: CovarianceParameters,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> None:
    """Add the coefficients, lambda for every row, and DIC."""
    values = _values(result, parameters, shape[0] * shape[1])
    gamma, conditional = regressions.draw(data.prior, rng)
    result.draws = {"coefficients": data.coefficients(gamma).reshape(*shape, -1), **result.draws}
    if log_mixing is not None:
        result.draws["mixing"] = np.exp(_by_row(data, values, log_mixing, rng)).reshape(*shape, -1)
    u = parameters.unconstrain(values).reshape(len(gamma), len(parameters.free))
    typical = None if log_mixing is None else log_mixing.mean(axis=0)
    at_mean = Likelihood(data, parameters.values(u.mean(axis=0)), typical).at(gamma.mean(axis=0))
    p_d = 2 * (at_mean - conditional.mean())
    result.criteria |= {"dic": float(2 * p_d - 2 * at_mean), "p_d": float(p_d)}


def complete(
    result: Result,
    log_mixing: Array | None,
    data: Observations,
    parameters: CovarianceParameters,
    shape: tuple[int, int],
    run: Run,
) -> Result:
    """Add the effects and, after HMC, the marginal likelihood."""
    samples, columns = shape[0] * shape[1], data.columns.shape[1]
    values, integrated = _values(result, parameters, samples), np.empty(samples)
    regressions = Regressions(np.empty(samples), np.empty((samples, columns, columns)))
    white = np.empty((samples, 0 if log_mixing is None else len(data.sites)))
    with progress_bar("Drawing coefficients", samples, run.progress) as advance:
        for i, given in enumerate(likelihoods(data, values, log_mixing)):
            regressions.constants[i], regressions.squares[i] = given.constant, given.squares
            integrated[i], white[i] = given.integrated, given.white_mixing
            advance(1)
    add_effects(result, regressions, log_mixing, data, parameters, shape, run.rng)

    u = parameters.unconstrain(values).reshape(samples, len(parameters.free))
    points = np.hstack([u, white]).reshape(*shape, -1)
    if not points.size:
        result.criteria["log_marginal_likelihood"] = float(integrated[0])
        result.diagnostics[EVIDENCE_ERROR] = 0.0
    elif result.statistics and shape[1] >= FEWEST_DRAWS and samples > 4 * points.shape[2]:

        def log_density(points: Array) -> Array:
            logs = [integrated_likelihood(data, parameters, point) for point in points]
            return log_joint(parameters, points, np.array(logs))

        known = log_joint(parameters, points, integrated.reshape(shape))
        estimate, result.diagnostics[EVIDENCE_ERROR] = bridge(points, known, log_density, run.rng)
        result.criteria["log_marginal_likelihood"] = estimate
    return result


def _by_row(
    data: Observations, values: Mapping[str, Array], log_mixing: Array, rng: np.random.Generator
) -> Array:
    """log lambda for every row, drawn from its conditional at sites with no response."""
    unseen = data.unobserved_sites
    extra = rng.standard_normal((len(log_mixing), len(unseen)))
    if data.noise_mixing:
        extra = np.log(mixing_from_normals(values["tail"][:, None], extra))
    elif len(unseen):
        cross, among = (
            MaternCorrelation(data.metric, each, unseen) for each in (data.sites, unseen)
        )
        for i, given in enumerate(likelihoods(data, values, log_mixing)):
            conditional = krige_log_mixing(given, cross(given.theta))
            extra[i] = conditional.draw(among(given.theta), extra[i])
    return np.hstack([log_mixing, extra])[:, data.site_of_any_row]

"""The approximate posterior of a GLG model.

log lambda is integrated out by Laplace's method, and the covariance parameters numerically. Pilot
draws then measure the error of Laplace's integral, which corrects the fit and informs its check.
Without mixing only the numerical integration remains.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from pyspatial.arrays import Array
from pyspatial.core.result import Problem, Result
from pyspatial.core.run import Run
from pyspatial.errors import FitError, require_choice
from pyspatial.inference.driver import METHODS, integrate
from pyspatial.inference.evidence import Evaluations, Evidence, trading_starts
from pyspatial.inference.integration import Integration
from pyspatial.inference.visited import Visited
from pyspatial.models.glg.likelihood import Likelihood
from pyspatial.models.glg.mixing_mode import MixingDraw, MixingMode, MixingPosterior
from pyspatial.models.glg.observations import Observations
from pyspatial.models.glg.priors import CovarianceParameters
from pyspatial.progress import progress_bar

_PILOT_DRAWS, _PILOT_MOVES, _MOVES = 160, 4, 2
_PROBES = 4
_STEP = 1e-3
_NEWTON_COST = 15  # of the mode of log lambda, in likelihoods
_USE_HMC = "Use fit('hmc')."
_MOST_SHIFT, _MOST_SPREAD, _LEAST_ACCEPTANCE = 0.5, 1.25, 0.7


class Marginal(Evidence):
    """The likelihood of the covariance parameters. Without mixing, coefficients are the probes."""

    parameters: CovarianceParameters

    def __init__(self, data: Observations, parameters: CovarianceParameters) -> None:
        self.data, self.parameters, self.mixing = data, parameters, "tail" in parameters.names
        self._modes, sites = Visited(), len(data.sites)
        self._probes = 0 if self.mixing else min(_PROBES, data.columns.shape[1] - 1)
        self.cost = (2e-4 + 3e-8 * sites**2 + 2e-11 * sites**3) * (_NEWTON_COST**self.mixing)

    def starts(self) -> list[Array]:
        """Outliers can be put down to noise, to a rough field or to lambda: a mode for each."""
        parameters, distance = self.parameters, self.data.median_distance
        sigma = max(self.data.residual_sd, parameters["sigma"].initial() / 1000)
        usual = parameters.changed("sigma", start=sigma)
        noisy = usual.changed("nugget_ratio", start=2.0)
        rough = usual.changed("range", start=distance / 10)
        if not self.mixing:
            trades = trading_starts(parameters, usual.initial(), np.inf)
            return [noisy.initial(), rough.initial(), *trades[1:]]
        heavy = parameters.changed("sigma", start=sigma / 3).changed("tail", start=2.0)
        heavy = heavy.changed("range", start=distance / 4).changed("smoothness", start=1.5)
        return [each.initial() for each in (usual, heavy, noisy)]

    def _mode(self, u: Array, near: MixingMode | None, tolerance: float) -> MixingMode:
        return MixingPosterior(self.data, self.parameters.values(u)).mode(near, tolerance)

    def _at(self, u: Array, near: MixingMode | None) -> Evaluations:
        try:
            if self.mixing:
                mode = self._mode(u, near, 1e-4)
                return Evaluations.without_probes(np.array([mode.log_integral]))
            given, probes = Likelihood(self.data, self.parameters.values(u)), self._probes
        except np.linalg.LinAlgError:
            return Evaluations.failed(self._probes)
        variances = np.sum(given.gamma_root[:probes] ** 2, axis=1)
        return Evaluations(
            np.array([given.integrated]), given.gamma[None, :probes], variances[None]
        )

    def evaluate(self, points: Array) -> Evaluations:
        return Evaluations.joined(map(self._at, points, self._modes.nearest(points)))

    def gradients(self, points: Array) -> tuple[Array, Array]:
        if not self.mixing:
            return super().gradients(points)
        values, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        for k, (u, near) in enumerate(zip(points, self._modes.nearest(points), strict=True)):
            with suppress(np.linalg.LinAlgError):
                mode = self._mode(u, near, 1e-10)
                for j, step in enumerate(_STEP * np.eye(len(u))):
                    high, low = (self._mode(x, mode, 1e-10) for x in (u + step, u - step))
                    gradients[k, j] = (high.log_integral - low.log_integral) / (2 * _STEP)
                values[k] = mode.log_integral
                self._modes.add(u, mode)
        return values, gradients

    def draw(self, points: Array, moves: int, run: Run) -> list[MixingDraw]:
        draws = []
        with progress_bar("Drawing lambda", len(points), run.progress) as advance:
            for u, near in zip(points, self._modes.nearest(points), strict=True):
                try:
                    given = MixingPosterior(self.data, self.parameters.values(u))
                    draws.append(given.draw(given.mode(near, 1e-2), moves, run.rng))
                except np.linalg.LinAlgError:
                    raise FitError(f"The Laplace approximation broke down. {_USE_HMC}") from None
                advance(1)
        return draws


def _log_ratio_slopes(features: Array, before: Array, after: Array) -> Array:
    """Of the log ratio of the true integral over lambda to Laplace's, on `features`.

    It is the offset that best tells draws of the approximation from draws of the truth: Bennett's
    estimate, as a logistic regression.
    """

    def loss(slopes: Array) -> tuple[float, Array]:
        margins = np.array([features @ slopes - before, after - features @ slopes])
        misfit, shrunk = special.expit(-margins), np.append(0, slopes[1:])
        value = shrunk @ shrunk - special.log_expit(margins).sum()
        return value, 2 * shrunk + (misfit[1] - misfit[0]) @ features

    return optimize.minimize(loss, np.zeros(features.shape[1]), jac=True).x


def _correct(
    marginal: Marginal, integration: Integration, run: Run
) -> tuple[Integration, dict[str, float]]:
    """Tilt the parameters' posterior by that ratio, found from two rounds of pilot draws."""
    cloud, weights = integration.cloud, integration.cloud_weights
    mean = weights @ cloud
    sd = np.sqrt(weights @ (cloud - mean) ** 2)

    def features(u: Array) -> Array:
        z = ((u - mean) / sd).clip(-3.5, 3.5)
        return np.column_stack([np.ones(len(u)), z, np.sqrt(1 + z**2)])

    corrected, pilot, draws = integration, cloud[:0], []
    for _ in range(2):
        points = corrected.draw(run.rng, _PILOT_DRAWS)[0]
        pilot = np.vstack([pilot, points])
        draws += [each[1:] for each in marginal.draw(points, _PILOT_MOVES, run)]
        before, after, acceptance = np.maximum(np.transpose(draws), -1e3)
        slopes = _log_ratio_slopes(features(pilot), before, after)
        log_weights = np.log(weights) + features(cloud) @ slopes
        corrected = replace(
            integration,
            cloud_weights=special.softmax(log_weights),
            log_evidence=integration.log_evidence + float(special.logsumexp(log_weights)),
        )
    return corrected, {
        "laplace_shift": float(np.max(abs(corrected.cloud_weights @ cloud - mean) / sd, initial=0)),
        "laplace_spread": float(np.ptp(np.quantile(after, [0.25, 0.75])) / 1.35),
        "laplace_acceptance": float(acceptance.mean()),
    }


def _problems(figures: dict[str, float]) -> list[Problem]:
    causes = []
    if (shift := figures["laplace_shift"]) > _MOST_SHIFT:
        causes.append(
            f"Laplace's method misplaces a parameter by {shift:.1f} sd before correction."
        )
    spread, acceptance = figures["laplace_spread"], figures["laplace_acceptance"]
    if spread > _MOST_SPREAD or acceptance < _LEAST_ACCEPTANCE:
        causes.append("The posterior of log lambda is far from normal.")
    return [Problem(what, _USE_HMC) for what in causes]


def approximate_posterior(
    data: Observations, parameters: CovarianceParameters, run: Run, draws: int, method: str
) -> tuple[Result, Array | None]:
    """The free covariance parameters, and log lambda by site if there is mixing."""
    require_choice("integration", method, METHODS)
    with np.errstate(all="ignore"):
        marginal = Marginal(data, parameters)
        integration = integrate(marginal, method)
        result = Result(diagnostics=integration.diagnostics(), problems=integration.problems())
        if marginal.mixing:
            integration, figures = _correct(marginal, integration, run)
            result.diagnostics |= figures
            result.problems += _problems(figures)
        points = integration.draw(run.rng, draws)[0]
        log_mixing = None
        if marginal.mixing:
            log_mixing = np.array([each.log_mixing for each in marginal.draw(points, _MOVES, run)])
    values = parameters.values(points)
    result.draws = {name: values[name][None] for name in parameters.free_names}
    result.marginals = integration.marginals()
    result.criteria["log_marginal_likelihood"] = integration.log_evidence
    result.attrs["integration"] = method
    return result, log_mixing

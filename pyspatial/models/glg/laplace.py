"""The approximate posterior of a GLG model.

log lambda is integrated out by Laplace's method, and the covariance parameters numerically. Pilot
draws then measure the error of Laplace's integral, which corrects the fit and informs its check.
Without mixing only the numerical integration remains.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from pyspatial.arrays import Array
from pyspatial.errors import FitError, require_choice
from pyspatial.inference.integration import METHODS, Integration, integrate
from pyspatial.inference.mode import Mode, find_mode, with_differences
from pyspatial.models.base import Run
from pyspatial.models.glg.likelihood import Likelihood
from pyspatial.models.glg.mixing_mode import MixingDraw, MixingPosterior, Peak
from pyspatial.models.glg.observations import Observations
from pyspatial.models.glg.priors import CovarianceParameters
from pyspatial.progress import progress_bar
from pyspatial.results.result import Problem, Result

_PILOT_DRAWS, _PILOT_MOVES, _MOVES = 160, 4, 2
_CHEAP_SITES = 200
_USE_HMC = "Use fit('hmc')."
_MOST_SHIFT, _MOST_SPREAD, _LEAST_ACCEPTANCE, _MOST_MISSED = 0.5, 1.25, 0.7, 0.1


class _Marginal:
    """The likelihood of the unconstrained covariance parameters."""

    def __init__(self, data: Observations, parameters: CovarianceParameters) -> None:
        self.data, self.parameters, self.mixing = data, parameters, "tail" in parameters.names
        self._near: Peak | None = None

    def _log_likelihood(self, u: Array, follow: bool = False) -> float:
        """With `follow`, precise enough to difference, and later searches start from here."""
        theta = self.parameters.values(u)
        try:
            if not self.mixing:
                return Likelihood(self.data, theta).integrated
            peak = MixingPosterior(self.data, theta).peak(self._near, 1e-10 if follow else 1e-4)
        except np.linalg.LinAlgError:
            return -math.inf
        self._near = peak if follow else self._near
        return peak.log_integral

    def __call__(self, points: Array) -> Array:
        return np.array([self._log_likelihood(u) for u in points])

    def climb(self, start: Array) -> Mode:
        def log_posterior(u: Array) -> float:
            return self._log_likelihood(u, follow=True) + self.parameters.log_prior(u)

        mode = find_mode(with_differences(log_posterior, 1e-3), start)
        log_posterior(mode.point)
        return mode

    def draw(self, points: Array, moves: int, run: Run) -> list[MixingDraw]:
        draws = []
        with progress_bar("Drawing lambda", len(points), run.progress) as advance:
            for u in points:
                try:
                    given = MixingPosterior(self.data, self.parameters.values(u))
                    draws.append(given.draw(given.peak(self._near, 1e-2), moves, run.rng))
                except np.linalg.LinAlgError:
                    raise FitError(f"The Laplace approximation broke down. {_USE_HMC}") from None
                advance(1)
        return draws


def _starts(data: Observations, parameters: CovarianceParameters) -> list[Array]:
    """Outliers can be put down to noise, to a rough field or to lambda, with a mode for each."""
    sigma = max(data.residual_sd, parameters["sigma"].initial() / 1000)
    usual = parameters.changed("sigma", start=sigma)
    if "tail" not in parameters.names:
        rough = usual.changed("range", start=data.median_distance / 10)
        return [usual.changed("nugget_ratio", start=2.0).initial(), rough.initial()]
    heavy = parameters.changed("sigma", start=sigma / 3).changed("tail", start=2.0)
    heavy = heavy.changed("range", start=data.median_distance / 4)
    return [usual.initial(), heavy.changed("smoothness", start=1.5).initial()]


def _missed_share(integration: Integration, others: list[Mode]) -> float:
    """Roughly, the share of the posterior at modes that the integration did not reach."""
    cloud, weights, missed = integration.cloud, integration.cloud_weights, [-math.inf]
    for mode in others if cloud.size else ():
        gaps = np.linalg.solve(np.linalg.cholesky(mode.covariance), (cloud - mode.point).T)
        reached = weights @ ((gaps**2).sum(axis=0) < len(gaps) + 2 * len(gaps) ** 0.5)
        share = special.expit(mode.log_mass - integration.log_evidence)
        missed.append(share - reached)
    return max(0.0, *missed)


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
    marginal: _Marginal, integration: Integration, run: Run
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
        log_weights = np.log(weights) + features(cloud) @ _log_ratio_slopes(
            features(pilot), before, after
        )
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
    if (missed := figures["missed_share"]) > _MOST_MISSED:
        causes.append(f"The fit leaves out a second mode with about {missed:.0%} of the posterior.")
    if (shift := figures.get("laplace_shift", 0)) > _MOST_SHIFT:
        causes.append(
            f"Laplace's method misplaces a parameter by {shift:.1f} sd before correction."
        )
    spread, acceptance = figures.get("laplace_spread", 0), figures.get("laplace_acceptance", 1)
    if spread > _MOST_SPREAD or acceptance < _LEAST_ACCEPTANCE:
        causes.append("The posterior of log lambda is far from normal.")
    return [Problem(what, _USE_HMC) for what in causes]


def approximate_posterior(
    data: Observations, parameters: CovarianceParameters, run: Run, draws: int, method: str
) -> tuple[Result, Array | None]:
    """The free covariance parameters, and log lambda by site if there is mixing."""
    require_choice("integration", method, METHODS)
    with np.errstate(all="ignore"):
        searches = [(_Marginal(data, parameters), start) for start in _starts(data, parameters)]
        found = [(marginal, marginal.climb(start)) for marginal, start in searches]
        (marginal, mode), *others = sorted(found, key=lambda each: -each[1].log_mass)
        cheap = len(data.sites) <= _CHEAP_SITES
        budget = 600 if cheap else 300  # the range's long tail takes many evaluations
        integration = integrate(marginal, parameters, mode, method, budget=budget, cheap=cheap)
        result = Result(diagnostics=integration.diagnostics(), problems=integration.problems())
        result.diagnostics["missed_share"] = _missed_share(integration, [x for _, x in others])
        if marginal.mixing:
            integration, figures = _correct(marginal, integration, run)
            result.diagnostics |= figures
        result.problems += _problems(result.diagnostics)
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

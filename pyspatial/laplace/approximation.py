"""A normal approximation of the latent vector given the parameters, at its mode."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.laplace.system import Covariance, Setting, System
from pyspatial.linalg.cholesky import NotPositiveDefinite

_MOST_FACTORISATIONS = 60


class NoMode(ArithmeticError):
    """Newton's method failed at these parameters."""


@dataclass
class Approximation:
    """Each log-likelihood term is replaced by a site: slope d - curvature d^2 / 2.

    Here d is the distance of the linear predictor from `eta`, its value at the latent `mean`.
    `third` is the cubic coefficient, times 6, that the site leaves out. `log_evidence` is the
    likelihood of the parameters.
    """

    system: System
    setting: Setting
    mean: Array
    eta: Array
    slope: Array
    curvature: Array
    third: Any = None
    log_evidence: float = np.nan
    converged: bool = True
    _covariance: Covariance | None = field(default=None, repr=False)
    _variances: tuple[Array, Array] | None = field(default=None, repr=False)

    @property
    def covariance(self) -> Covariance:
        if self._covariance is None:
            self._covariance = self.system.covariance(self.setting, self.curvature)
        return self._covariance

    @property
    def variances(self) -> tuple[Array, Array]:
        """Of the linear predictor, and of the effects."""
        if self._variances is None:
            self._variances = self.covariance.of_predictor, self.covariance.of_effects()
        return self._variances

    def release(self) -> None:
        """Free the factorisation. It is made again if needed."""
        self._covariance = None

    def log_likelihoods(self, eta: Array) -> Array:
        model = self.system.model
        return model.family.log_density(model.y, eta, self.setting.aux, model.trials)

    def pulled(self, pull: Array, step: Array | None = None) -> "Approximation":
        """With `pull` added to the slopes. `step` is the move of the mean, if it is known."""
        predictor = self.system.model.predictor
        step = self.covariance.solve(predictor.transposed(pull)) if step is None else step
        moved = predictor.linear(step)
        slope = self.slope + pull - self.curvature * moved
        return replace(self, mean=self.mean + step, eta=self.eta + moved, slope=slope)

    def imbalance(self) -> Array:
        """The gradient, at `mean`, of the log prior plus the sites."""
        prior = self.system.prior_times(self.setting, self.mean)
        return self.system.model.predictor.transposed(self.slope) - prior

    def rebalanced(self) -> "Approximation":
        """With the mean that the sites and the prior give."""
        return self.pulled(np.zeros(1), self.covariance.solve(self.imbalance()))

    def log_volume(self, prior_log_det: float) -> float:
        """The log integral of the prior times the sites."""
        form = self.system.prior_form(self.setting, self.mean)
        return (prior_log_det - self.covariance.log_det - form) / 2


def _expansion(system: System, setting: Setting, mean: Array) -> Approximation:
    model = system.model
    eta = model.predictor(mean)
    first, second, third = model.family.derivatives(model.y, eta, setting.aux, model.trials)
    return Approximation(system, setting, mean, eta, first, -second, third)


def _height(at: Approximation, mean: Array, eta: Array) -> float:
    return float(at.log_likelihoods(eta).sum() - at.system.prior_form(at.setting, mean) / 2)


def cold_start(system: System, setting: Setting) -> Array:
    """The latent mean if each response were a normal observation of its own linear predictor."""
    model = system.model
    rough = model.family.rough_predictor(model.y, model.trials)
    second = model.family.derivatives(model.y, rough, setting.aux, model.trials)[1]
    curvature = np.maximum(-second, 0)
    pull = model.predictor.transposed(curvature * (rough - model.predictor.offset))
    return system.covariance(setting, curvature).solve(pull)


def at_mode(
    system: System, setting: Setting, start: Array | None = None, tolerance: float = 1e-4
) -> Approximation:
    """The Laplace approximation, all but its `log_evidence`.

    Several steps share each factorisation. The last is made where no linear predictor is more
    than `tolerance` from the mode; the mean then takes that last step.
    """
    model = system.model
    if model.family.name == "gaussian":
        if start is not None:
            return _expansion(system, setting, start).rebalanced()
        zero = np.zeros(model.size + model.dense_size)  # from so far, a second step mends rounding
        return _expansion(system, setting, zero).rebalanced().rebalanced()
    at = _expansion(system, setting, cold_start(system, setting) if start is None else start)
    height = _height(at, at.mean, at.eta)
    for _ in range(_MOST_FACTORISATIONS):
        try:
            covariance, exact = at.covariance, True
        except NotPositiveDefinite:  # the beta likelihood is not concave far from its peak
            covariance, exact = system.covariance(setting, np.abs(at.curvature)), False
        previous = np.inf
        for repeat in range(6):
            step = covariance.solve(at.imbalance())
            moved = model.predictor.linear(step)
            size = np.abs(moved).max()
            if size < tolerance and exact and not repeat:
                return at.pulled(np.zeros(1), step)
            if (size < tolerance / 10 and repeat) or size > previous / 2:
                break
            share, previous = min(1.0, 4 / size), size
            while True:
                new = _height(at, at.mean + share * step, at.eta + share * moved)
                if new >= height - 1e-9 * (1 + abs(height)):
                    break
                share /= 3
                if not share * size > 1e-9:
                    raise NoMode
            at, height = _expansion(system, setting, at.mean + share * step), new
    raise NoMode


def with_evidence(at: Approximation, prior_log_det: float | None = None) -> Approximation:
    log_det = at.system.prior_log_det(at.setting)[0] if prior_log_det is None else prior_log_det
    at.log_evidence = at.log_volume(log_det) + float(at.log_likelihoods(at.eta).sum())
    return at


def skew_pull(at: Approximation) -> Array:
    """The change of the slopes that moves the mode to the mean, to first order."""
    return at.covariance.of_predictor * at.third / 2


def evidence_and_gradient(at: Approximation, u: Array) -> tuple[float, Array]:
    """The Laplace log likelihood of the parameters, and its exact gradient in u."""
    system, model, covariance = at.system, at.system.model, at.covariance
    log_det, log_det_slopes = system.prior_log_det(at.setting, slopes=True)
    value, variance = with_evidence(at, log_det).log_evidence, covariance.of_predictor
    # The mode moves with the parameters, and the curvatures with it.
    shift = np.zeros_like(at.mean)
    if model.family.name != "gaussian":
        shift = covariance.solve(model.predictor.transposed(skew_pull(at)))
        second = model.family.derivatives(model.y, at.eta, at.setting.aux, model.trials)[1]
        value += variance @ (second + at.curvature) / 2  # for the last step to the mode
    in_weights = -(system.forms(at.mean, at.mean + 2 * shift) + covariance.traces()) / 2
    table_slopes, aux_slopes = system.setting_slopes(u)
    gradient = table_slopes @ np.append(in_weights, log_det_slopes / 2)
    if aux_slopes.any():
        auxes = at.setting.aux * np.array([[1 + 1e-5], [1 - 1e-5]])
        first, second, _ = model.family.derivatives(model.y, at.eta, auxes, model.trials)
        totals = model.family.log_density(model.y, at.eta, auxes, model.trials).sum(axis=1)
        totals += second @ variance / 2 + first @ model.predictor.linear(shift)
        gradient += aux_slopes * (totals[0] - totals[1]) / (2e-5 * at.setting.aux)
    return value, gradient

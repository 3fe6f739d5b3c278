"""A normal approximation of the latent vector given the parameters, at its mode.

As in `system`, the parameters may be a stack.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.likelihood import Likelihoods
from pyspatial.core.precision import Setting
from pyspatial.inference.laplace.system import STEP, Covariance, Readings, System
from pyspatial.linalg.affine import Affine

_MOST_FACTORISATIONS = 60
_STEPS_PER_FACTORISATION = 6
_LONGEST_STEP = 4.0  # of a linear predictor; beyond it a quadratic says nothing about a link
_SHORTEST_STEP = 1e-9
_SHAPE_STEP, _RADIAN = 2e-4, 180 / np.pi  # longer than `STEP`, as a root has fewer digits


class NoMode(ArithmeticError):
    """The approximation fails at these parameters."""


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
    log_evidence: Any = None
    converged: Any = None
    _covariance: Covariance | None = field(default=None, repr=False)
    _variances: tuple[Array, Array] | None = field(default=None, repr=False)
    _likelihood: Likelihoods | None = field(default=None, repr=False)

    def __getitem__(self, which: Any) -> "Approximation":
        """Members of a stack."""
        own = self.mean, self.eta, self.slope, self.curvature, self.third
        parts: Any = (self.setting, *own, self.log_evidence, self.converged, self._covariance)
        parts = [x if x is None else x[which] for x in parts]
        part = Approximation(self.system, *parts)
        if self._variances is not None:
            part._variances = self._variances[0][which], self._variances[1][which]
        return part

    @classmethod
    def moved(cls, starts: Sequence["Approximation"], setting: Setting) -> "Approximation":
        """A stack with the sites of `starts`, under other parameters. It is not yet balanced."""
        sites = zip(*((x.mean, x.eta, x.slope, x.curvature) for x in starts), strict=True)
        mean, eta, slope, curvature = map(np.array, sites)
        system = starts[0].system.at(setting.theta)
        if system.model.scales:
            before, eta = eta, system.to_rows(mean) + system.model.predictor.offset
            slope = slope - curvature * (eta - before)
        return cls(system, setting, mean, eta, slope, curvature)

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
        self._covariance = self._likelihood = None

    @property
    def likelihood(self) -> Likelihoods:
        if self._likelihood is None:
            self._likelihood = self.system.model.given(self.setting.theta)
        return self._likelihood

    def pulled(
        self, pull: Any, step: Array | None = None, moved: Array | None = None
    ) -> "Approximation":
        """With `pull` added to the slopes. `step` and `moved` are what that does to the mean and to
        the linear predictor, if they are known.
        """
        step = self.covariance.solve(self.system.from_rows(pull)) if step is None else step
        moved = self.system.to_rows(step) if moved is None else moved
        slope = self.slope + pull - self.curvature * moved
        return replace(self, mean=self.mean + step, eta=self.eta + moved, slope=slope)

    def with_sites(self, slope: Array, curvature: Array) -> "Approximation":
        changed = replace(self, slope=slope, curvature=curvature, _covariance=None, _variances=None)
        return changed.rebalanced()

    def imbalance(self) -> Array:
        """The gradient, at `mean`, of the log prior plus the sites."""
        return self.system.from_rows(self.slope) - self.system.prior_times(self.setting, self.mean)

    def rebalanced(self) -> "Approximation":
        """With the mean that the sites and the prior give."""
        return self.pulled(0.0, self.covariance.solve(self.imbalance()))

    def log_volume(self, prior_log_det: Any) -> Any:
        """The log integral of the prior times the sites."""
        form = self.system.prior_form(self.setting, self.mean)
        return (prior_log_det - self.covariance.log_det - form) / 2


def _expansion(system: System, setting: Setting, mean: Array) -> Approximation:
    eta = system.to_rows(mean) + system.model.predictor.offset
    return _expansion_at(system, setting, system.model.given(setting.theta), mean, eta)


def _expansion_at(
    system: System, setting: Setting, likelihood: Likelihoods, mean: Array, eta: Array
) -> Approximation:
    first, second, third = likelihood.derivatives(eta)
    return Approximation(system, setting, mean, eta, first, -second, third, _likelihood=likelihood)


class _Place(NamedTuple):
    """A latent vector, its linear predictor, the prior precision times it, and its log density."""

    mean: Array
    eta: Array
    restraint: Array
    height: Array


def _place(at: Approximation, mean: Array, eta: Array) -> _Place:
    restraint = at.system.prior_times(at.setting, mean)
    height = at.likelihood.log_kernel(eta).sum(axis=-1) - np.vecdot(mean, restraint) / 2
    return _Place(mean, eta, restraint, height)


def _cold_start(system: System, setting: Setting) -> Array:
    """The latent mean if each response were a normal observation of its own linear predictor."""
    model = system.model
    rough = np.tile(model.likelihood.rough_predictor(), (len(setting.theta), 1))
    second = model.given(setting.theta).derivatives(rough)[1]
    curvature = np.maximum(-second, 0)
    pull = system.from_rows(curvature * (rough - model.predictor.offset))
    return system.covariance(setting, curvature).solve(pull)


def at_mode(
    system: System, setting: Setting, start: Array | None = None, tolerance: float = 1e-4
) -> Approximation:
    """The Laplace approximation, all but its `log_evidence`.

    A member of a stack that has no mode gets a mean of NaN; a single setting raises `NoMode`.
    """
    if setting.theta.ndim == 1:
        at = at_mode(system, setting[None], None if start is None else start[None], tolerance)
        if not np.isfinite(at.mean).all() or not np.isfinite(at.covariance.log_det[0]):
            raise NoMode
        return at[0]
    system = system.at(setting.theta)
    if not system.model.likelihood.is_normal:
        start = _cold_start(system, setting) if start is None else start
        return _by_newton(_expansion(system, setting, start), tolerance)
    if start is not None:
        return _expansion(system, setting, start).rebalanced()
    zero = np.zeros((len(setting.theta), system.model.size + system.model.dense_size))
    return _expansion(system, setting, zero).rebalanced().rebalanced()  # again, for rounding


def _by_newton(at: Approximation, tolerance: float) -> Approximation:
    """Several steps share each factorisation. The last is made where no linear predictor is more
    than `tolerance` from the mode; the mean then takes that last step.
    """
    system, setting = at.system, at.setting
    place = _place(at, at.mean, at.eta)
    failed = ~np.isfinite(place.height)
    for remaining in range(_MOST_FACTORISATIONS, -1, -1):
        covariance = at.covariance
        exact = np.isfinite(covariance.log_det)
        if not (exact | failed).all():  # not every likelihood is concave far from its peak
            curvature = np.where(exact[:, None], at.curvature, np.abs(at.curvature))
            covariance = system.covariance(setting, curvature)
        previous = np.inf
        for repeat in range(_STEPS_PER_FACTORISATION):
            step = covariance.solve(system.from_rows(at.slope) - place.restraint)
            moved = system.to_rows(step)
            sizes = np.abs(moved).max(axis=1, initial=0)
            failed |= ~np.isfinite(sizes + covariance.log_det)
            if not repeat:
                done = (sizes < tolerance) & exact & ~failed
                if (done | failed).all() or not remaining:
                    step[~done], moved[~done] = np.nan, np.nan
                    return at.pulled(0.0, step, moved)
            largest = sizes[~failed].max(initial=0)
            if (repeat and largest < tolerance / 10) or largest > previous / 2:
                break
            previous, sizes[failed] = largest, np.nan
            place = _line_search(at, place.height, step, moved, sizes)
            failed |= np.isnan(place.height)
            at = _expansion_at(system, setting, at.likelihood, place.mean, place.eta)
    raise AssertionError("the last pass returns")


def _line_search(
    at: Approximation, height: Array, step: Array, moved: Array, sizes: Array
) -> _Place:
    """The place along each step that is no lower than `height`, or else NaN."""
    shares = _LONGEST_STEP / np.maximum(sizes, _LONGEST_STEP)
    floor = height - 1e-9 * (1 + np.abs(height))  # rounding alone can lower it that much
    while True:
        new = _place(at, at.mean + shares[:, None] * step, at.eta + shares[:, None] * moved)
        if (higher := new.height >= floor).all() or not (
            lower := ~higher & np.isfinite(shares)
        ).any():
            return new
        shares[lower] /= 3
        shares[lower & (shares * sizes < _SHORTEST_STEP)] = np.nan


def with_evidence(at: Approximation, prior_log_det: Any = None) -> Approximation:
    log_det = at.system.precision.log_det(at.setting)[0] if prior_log_det is None else prior_log_det
    at.log_evidence = at.log_volume(log_det) + at.likelihood.log_density(at.eta).sum(axis=-1)
    at.converged = np.isfinite(at.log_evidence)
    return at


def skew_pull(at: Approximation) -> Array:
    """The change of the slopes that moves the mode to the mean, to first order."""
    return at.covariance.of_predictor * at.third / 2


def mean_corrected(at: Approximation) -> Approximation:
    """The simplified Laplace approximation's mean, from an approximation at the mode."""
    return at.pulled(skew_pull(at))


def evidence_and_gradient(at: Approximation, u: Array) -> tuple[Any, Array]:
    """The Laplace log likelihood of the parameters, and its exact gradient in u."""
    system, model, covariance = at.system, at.system.model, at.covariance
    log_det, log_det_slopes = system.precision.log_det(at.setting, slopes=True)
    value, variance = with_evidence(at, log_det).log_evidence, covariance.of_predictor

    # The mode moves with the parameters, and the curvatures with it.
    shift = np.zeros_like(at.mean)
    if not model.likelihood.is_normal:
        shift = covariance.solve(system.from_rows(skew_pull(at)))
        second = at.likelihood.derivatives(at.eta)[1]
        value = value + np.vecdot(variance, second + at.curvature) / 2  # for Newton's last step
    in_weights = _slopes_in_weights(at, at.setting, shift)
    in_setting = np.concatenate([in_weights, log_det_slopes / 2], axis=-1)
    setting_slopes, theta_slopes = system.setting_slopes(u)
    gradient = np.vecdot(setting_slopes, in_setting[..., None, :])

    def from_likelihood(theta: Array) -> Array:
        likelihood = model.given(theta)
        first, second, _ = likelihood.derivatives(at.eta)
        terms = likelihood.log_density(at.eta) + second * variance / 2 + first * moved
        return terms.sum(axis=-1, keepdims=True)

    moved, theta = system.to_rows(shift), at.setting.theta
    for j in model.own.values():
        if theta_slopes[..., j].any():
            size = np.abs(theta[..., [j]]) if model.parameters.members[j].lower == 0 else 1.0
            step = STEP * size * (np.arange(theta.shape[-1]) == j)
            change = from_likelihood(theta + step) - from_likelihood(theta - step)
            gradient += theta_slopes[..., j] * change / (2 * STEP * size)
    for j in system.precision.shapes:
        gradient += theta_slopes[..., j] * _slope_in_shape(at, j, shift)[..., None]
    for j, rows in zip(model.scales, model.by_scale[1:], strict=True):
        gradient += theta_slopes[..., j] * _slope_in_scale(at, rows, shift)[..., None]
    return value, gradient


def _slopes_in_weights(at: Approximation, setting: Setting, shift: Array) -> Array:
    """Of the evidence less the prior's log determinant, for the pieces of this `setting`."""
    precision = at.system.precision
    sides = (precision.whitened(setting, x) for x in (at.mean, at.mean + 2 * shift))
    return -(precision.forms(*sides) + at.covariance.traces(setting)) / 2


def _slope_in_shape(at: Approximation, j: int, shift: Array) -> Array:
    """Of the evidence, in the parameter at place j, which reshapes the pieces themselves."""
    theta, is_positive = at.setting.theta, at.system.model.parameters.members[j].lower >= 0
    step = _SHAPE_STEP * (theta[..., j] if is_positive else _RADIAN)
    heights = []
    for sign in (1, -1):
        moved = replace(at.setting, theta=theta.copy())
        moved.theta[..., j] += sign * step
        forms = np.vecdot(moved.weights, _slopes_in_weights(at, moved, shift))
        heights.append(forms + at.system.precision.log_det(moved)[0] / 2)
    return (heights[0] - heights[1]) / (2 * step)


def _slope_in_scale(at: Approximation, rows: Affine, shift: Array) -> Array:
    """Of the evidence, in a scale that adds `rows` to the linear predictor. `shift` is what turns a
    change of the gradient at the mode into one of the log determinant.
    """
    system, variance = at.system, at.covariance.of_predictor
    sums = (Readings(system.model.predictor.plus(sign, rows), system.analysis) for sign in (1, -1))
    covariance = np.subtract(*map(at.covariance.variances, sums)) / 4
    size = system.model.size
    change, of_shift = rows(at.mean.T[:size]).T, rows.linear(shift.T[:size]).T
    in_eta = at.slope + variance * at.third / 2 - at.curvature * system.to_rows(shift)
    return np.sum(in_eta * change + at.slope * of_shift - at.curvature * covariance, axis=-1)

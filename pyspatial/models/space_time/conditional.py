"""The exact Gaussian posterior of states and coefficients, given the other parameters."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.dense import LOG_2PI
from pyspatial.models.space_time.dynamics import Theta
from pyspatial.models.space_time.kalman import (
    Filter,
    Information,
    Repeats,
    Smoothed,
    diagonals,
    flip,
    inverse_root,
    product,
)
from pyspatial.models.space_time.panel import Panel

_VALUES_AT_ONCE = 3_000_000


class Latent(NamedTuple):
    """After any leading axes: (coefficients), (states, times, areas) and (times, areas).

    Where cells repeat, `errors` are the parts that the rows of a cell share.
    """

    coefficients: Array
    states: Array
    errors: Array


def sets_at_once(panel: Panel, columns: int = 0) -> int:
    """How many sets of parameters to filter together, with this many more columns."""
    height = panel.dynamics.size * panel.block[1]
    each = panel.seen.size * panel.dynamics.size * (height + panel.columns.shape[-1] + columns)
    if panel.repeats:
        each += panel.shape[0] * panel.width * (panel.width + panel.columns.shape[-1] + columns)
    return max(1, _VALUES_AT_ONCE // each)


def columns_at_once(panel: Panel) -> int:
    each = panel.shape[0] * max(panel.shape[1] * panel.dynamics.size, panel.width)
    return max(1, _VALUES_AT_ONCE // each)


def _outer_sum(left: Array, right: Array) -> Array:
    """The sum of left right' over times and columns."""
    first, second = (np.moveaxis(x, 1, 3).reshape(len(x), *x.shape[2:4], -1) for x in (left, right))
    return first @ flip(second)


class Conditional:
    """Results have one entry for each set in `theta` along their first axis.

    The filter whitens y and every column of the design alike, which leaves a small regression.
    Its coefficients, z, are the whitened fixed effects and then one for each hole.
    """

    def __init__(self, panel: Panel, theta: Theta) -> None:
        self.panel, self.theta, self._sets = panel, theta, len(theta.sd)
        self._spectra = panel.field.spectrum(theta.sd, theta.phi)
        self._repeats = None
        if (areas := panel.slot_areas) is not None:
            sd, phi = theta.sd[:, 0], theta.phi[:, 0]
            self._spectra[:, 0] = panel.field.shared_spectrum(sd, phi)
            self._repeats = Repeats(areas, panel.field.own_variance(sd, phi))
        covariances = panel.covariance(self._spectra)
        self._error = covariances[:, 0]
        self._filter = Filter(
            theta.transition,
            self._error,
            covariances[:, 1:],
            panel.dynamics.initial_sd,
            panel.loadings,
            panel.block_seen,
            self._repeats,
        )
        count, fixed = panel.columns.shape[-1], panel.coefficients.size
        white = self._filter.innovations(panel.columns[None], panel.start * (np.arange(count) == 0))
        white = white.reshape(self._sets, -1, count)
        gram = flip(white) @ white
        diagonals(gram)[:, 1 : 1 + fixed] += 1
        self.z_root = flip(inverse_root(gram[:, 1:, 1:]))
        self.z_mean = self.z_root @ (flip(self.z_root) @ gram[:, 1:, :1])
        residual = white[..., :1] - white[..., 1:] @ self.z_mean
        squares = np.sum(residual**2, axis=(1, 2))
        squares += np.sum(self.z_mean[:, :fixed] ** 2, axis=(1, 2))
        log_det = self._filter.log_det - 2 * np.log(diagonals(self.z_root)).sum(axis=1)
        self.log_likelihood: Array = -(len(panel.y) * LOG_2PI + log_det + squares) / 2

    def _residuals(self, of_y: Array, z: Array) -> Array:
        """For each column of z, that multiple of y less the design times z."""
        columns = self.panel.columns
        weights = np.concatenate([np.broadcast_to(of_y, (self._sets, 1, len(of_y))), -z], axis=1)
        flat = columns.reshape(-1, columns.shape[-1]) @ weights
        return flat.reshape(self._sets, *columns.shape[:-1], -1)

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        """The posterior mean, then the independent ways in which z may differ from it."""
        z = np.concatenate([self.z_mean, self.z_root], axis=-1)
        return 1.0 * (np.arange(z.shape[-1]) == 0), z

    @cached_property
    def _smoothed(self) -> Smoothed:
        of_y, z = self._directions
        return self._filter.smooth(self._residuals(of_y, z), self.panel.start * of_y)

    @cached_property
    def _information(self) -> Information:
        return self._filter.information(self.panel.dynamics.has_free_rho)

    def _by_cell(self, pulls: Array) -> Array:
        if not self._repeats:
            return pulls
        return np.stack([self._filter.total(t, x) for t, x in enumerate(pulls.swapaxes(0, 1))], 1)

    @cached_property
    def _own_score(self) -> Array:
        """Of the log-likelihood, in the variance of the errors that rows do not share."""
        precision = self._information.precision[:, :, 0][:, *self.panel.slots]
        return (np.sum(self._smoothed.pulls**2, axis=(1, 2, 3, 4)) - precision.sum(axis=1)) / 2

    @cached_property
    def _error_score(self) -> Array:
        """Of the log-likelihood, in the error's variance along each eigenvector."""
        pulls = self._by_cell(self._smoothed.pulls)
        return self.panel.along_eigenvectors(_outer_sum(pulls, pulls) - self._information.pulls) / 2

    def score(self) -> Theta:
        """The gradient of the log-likelihood. That in the transition needs a free rho."""
        panel, smoothed, information = self.panel, self._smoothed, self._information
        (blocks, size), states = panel.block, panel.dynamics.size
        shocks, shape = smoothed.shocks[:, 1:], (self._sets, blocks, states, size, states, size)
        noise = (_outer_sum(shocks, shocks) - information.shocks).reshape(shape) / 2
        by_noise = panel.along_eigenvectors(np.einsum("sbkikj->skbij", noise))
        by_spectra = np.concatenate([self._error_score[:, None], by_noise], axis=1)
        moves = _outer_sum(shocks, smoothed.states[:, :-1]) - information.shocks_by_states
        sd, phi = self.theta.sd, self.theta.phi
        unit = panel.field.spectrum(np.ones(1), phi)
        by_sd = 2 * sd * np.sum(by_spectra * unit, axis=-1)
        by_phi = sd**2 * np.sum(by_spectra * unit**2 * panel.field.values, axis=-1)
        if self._repeats:  # what a row's own variance gains, the shared spectrum loses
            by_log_own = self._repeats.variance * (self._own_score - self._error_score.sum(axis=1))
            by_sd[:, 0] += 2 * by_log_own / sd[:, 0]
            by_phi[:, 0] -= by_log_own / (1 + phi[:, 0])
        return Theta(by_sd, by_phi, np.einsum("sbkili->skl", moves.reshape(shape)))

    def left_out(self) -> Array:
        """The log density of each response given all the others."""
        panel = self.panel
        pulls = panel.by_response(self._smoothed.pulls)
        precision = panel.by_response(self._information.precision[..., None], variances=True)[:, 0]
        precision = np.maximum(precision - np.sum(pulls[:, 1:] ** 2, axis=1), 1e-15 * precision)
        return (np.log(precision) - LOG_2PI - pulls[:, 0] ** 2 / precision) / 2

    def error_squares(self) -> Array:
        """The posterior mean of the quadratic form in the density of the observed errors."""
        by_scale = np.sum(self._error_score * self._spectra[:, 0], axis=1)
        if self._repeats:
            by_scale += self._own_score * self._repeats.variance
        return len(self.panel.y) + 2 * by_scale

    def _latent(self, of_y: Array, z: Array, states: Array, errors: Array) -> Latent:
        panel, prior = self.panel, self.panel.coefficients
        coefficients = flip(prior.root @ z[:, : prior.size]) + np.outer(of_y, prior.mean)
        states = panel.by_area(states).copy()
        states[:, :, 0] -= (coefficients @ panel.centre)[..., None, None]
        return Latent(coefficients, states, panel.by_area(errors)[:, :, 0])

    def moments(self) -> tuple[Latent, Array, Array]:
        """The means, and the sds of the coefficients and of the states."""
        errors = product(self._error[:, None], self._by_cell(self._smoothed.pulls))
        latent = self._latent(*self._directions, self._smoothed.states, errors)
        variances = self.panel.by_area(self._filter.variances()[..., None], variances=True)[:, 0]
        return (
            Latent(*(each[:, 0] for each in latent)),
            np.linalg.norm(latent.coefficients[:, 1:], axis=1),
            np.sqrt(variances + np.sum(latent.states[:, 1:] ** 2, axis=1)),
        )

    def sample(self, rng: np.random.Generator, count: int) -> Latent:
        """Along a second axis: draws from the prior, plus the smoothed misfit of their data."""
        panel, kalman, times = self.panel, self._filter, self.panel.shape[0]
        scales = np.repeat(np.sqrt(self._spectra)[:, None], times, axis=1)
        scales[:, 0, 1:] = panel.dynamics.initial_sd[:, None]
        noise = scales[..., None] * rng.standard_normal((*scales.shape, count))
        errors, states = (panel.from_eigenvectors(x) for x in (noise[:, :, :1], noise[:, :, 1:]))
        z = self.z_mean + self.z_root @ rng.standard_normal((*self.z_root.shape[:2], count))
        of_y = np.ones(count)
        in_slots = errors
        if self._repeats:
            in_slots = np.stack([kalman.pick(t, errors[:, t]) for t in range(times)], axis=1)
            own = np.sqrt(self._repeats.variance).reshape(-1, 1, 1, 1, 1)
            in_slots += own * rng.standard_normal(in_slots.shape)
        misfit = self._residuals(of_y, z) - in_slots * panel.block_seen[:, None, :, None]
        for t in range(times):
            if t:
                states[:, t] += kalman.move(states[:, t - 1])
            misfit[:, t] -= kalman.observe(t, states[:, t])
        smoothed = kalman.smooth(misfit, panel.start * of_y)
        errors = errors + product(self._error[:, None], self._by_cell(smoothed.pulls))
        return self._latent(of_y, z, states + smoothed.states, errors)

"""A Gaussian DLM at known parameters, with an exactly diffuse start."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import linalg

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.terms.state_space import LinearStates, mean_path
from pyspatial.linalg.kalman import recursive_residuals, run_filter, smooth
from pyspatial.linalg.kalman_lanes import SideBySide
from pyspatial.models.latent.dlm.joined import Joined


def _system(joined: Joined, values: Mapping[str, float]) -> tuple[Array, Array, Array, Array]:
    """The transition, its noise, and the first states' means, by column, and covariance."""
    noise, covariance = joined.noise(values), joined.initial_covariance(values)
    known = [isinstance(x, LinearStates) for x in joined.terms for _ in x.noise_sds]
    flat = np.flatnonzero(known & (covariance.diagonal() > 0))
    squares = np.mean(joined.loadings**2, axis=0)
    size = values["sigma"] ** 2 + squares @ noise
    covariance[flat, flat] = size / np.where(squares > 0, squares, squares.max() or 1.0)[flat]
    mean = np.zeros((joined.size, len(flat) + joined.covariates.shape[1] + 1))
    mean[flat, np.arange(len(flat))] = -1
    return joined.transition(values), noise, mean, covariance


def _data(joined: Joined, flat: int) -> Array:
    return np.column_stack([np.zeros((len(joined.y), flat)), joined.covariates, joined.y])


class DiffuseLikelihood:
    """The sum of `Diffuse.log_densities` and no more, for each row of the free parameters."""

    def __init__(self, joined: Joined) -> None:
        self._joined, self._parameters = joined, joined.latent.parameters
        count = len(self._parameters.free)
        transition, _, mean, _ = _system(joined, self._values(np.full(count, 0.5)))
        known = np.array([isinstance(x, LinearStates) for x in joined.terms for _ in x.noise_sds])
        pattern = (transition != 0) | np.outer(~known, ~known)
        flat = mean.shape[1] - joined.covariates.shape[1] - 1
        self._filter = SideBySide(joined.times, joined.loadings, _data(joined, flat), pattern, flat)
        self._slopes = None
        if known.all():  # every parameter is then an sd, and a model is linear in their squares
            self._base = self._model(np.zeros(count))
            units = np.array([member.initial() for member in self._parameters.free])
            changes = np.array([self._model(row) - self._base for row in np.diag(units)])
            self._slopes = changes / units[:, None] ** 2

    def _values(self, free: Array) -> dict[str, float]:
        return self._parameters.fixed | dict(zip(self._parameters.free_names, free, strict=True))

    def _model(self, free: Array) -> Array:
        values = self._values(free)
        transition, noise, *first = _system(self._joined, values)
        return self._filter.model(transition, np.append(noise, values["sigma"] ** 2), *first)

    def __call__(self, free: Array) -> Array:
        if self._slopes is None:
            return self._filter.log_likelihoods(np.array([self._model(row) for row in free]))
        return self._filter.log_likelihoods(self._base + free**2 @ self._slopes)


class Diffuse:
    """The first states that are neither stationary nor fixed get a flat prior.

    They are carried as regressors. Any proper variance may be added to a flat prior, and one of
    the size of the noise keeps the filter regular when sigma is zero. The columns of the filter
    are those states, then the covariates, then the response.
    """

    def __init__(self, joined: Joined, values: Mapping[str, float]) -> None:
        self._joined, self._values = joined, values
        self._transition, self._noise, *self._first = _system(joined, values)
        self.flat = self._first[0].shape[1] - joined.covariates.shape[1] - 1
        self._data = _data(joined, self.flat)
        errors, self.variances = self._filtered(0)[:2]
        self._whitened = errors / np.sqrt(self.variances)[:, None]
        floors = 1e-9 * np.abs(self._whitened).max(axis=0)
        self._errors, self.ratios, self._triangle = recursive_residuals(
            self._whitened, self.flat, floors
        )

    def _filtered(self, times: int) -> tuple[Array, ...]:
        joined, variance = self._joined, float(self._values["sigma"] ** 2)
        arrays = joined.loadings, self._data, self._transition, *self._first
        loadings, data, transition, mean, covariance = map(np.ascontiguousarray, arrays)
        return run_filter(
            joined.times, loadings, data, variance, transition, self._noise, mean, covariance, times
        )

    @property
    def identified(self) -> bool:
        """Whether the data determine the flat states and the coefficients."""
        lengths = np.linalg.norm(self._whitened[:, :-1], axis=0)
        return bool(np.all(np.abs(self._factor.diagonal()[: len(lengths)]) > 1e-8 * lengths))

    @cached_property
    def _factor(self) -> Array:
        """The triangular factor of all the whitened columns."""
        size = self._errors.shape[1]
        rest = np.linalg.qr(np.vstack([self._errors, np.zeros((size, size))]), mode="r")
        return np.vstack([self._triangle, np.pad(rest, ((0, 0), (self.flat, 0)))])

    @cached_property
    def _estimates(self) -> Array:
        """Of the flat states, then of the whitened coefficients."""
        return linalg.solve_triangular(
            self._factor[:-1, :-1], self._factor[:-1, -1], check_finite=False
        )

    @property
    def coefficients(self) -> Array:
        return self._estimates[self.flat :] if self._joined.covariates.size else np.zeros(0)

    @property
    def coefficient_root(self) -> Array:
        """U, where U U' is the covariance of the whitened coefficients."""
        return np.linalg.inv(self._factor[self.flat : -1, self.flat : -1])

    def residuals(self, coefficients: Array | None = None) -> Array:
        """Standardised one-step errors; 0 for the rows that the flat states use up."""
        return self._errors @ np.append(
            -(self.coefficients if coefficients is None else coefficients), 1
        )

    def log_densities(self, coefficients: Array | None = None) -> Array:
        """Terms, one for each row, whose sum is Durbin and Koopman's diffuse log-likelihood."""
        used = self.ratios == 0
        log_ratios = np.log(np.where(used, 1, self.ratios))
        terms = (
            log_ratios
            - (np.log(2 * np.pi * self.variances) + self.residuals(coefficients) ** 2) / 2
        )
        if used.any():  # they hold what is left of the determinant
            rest = np.log(np.abs(self._triangle.diagonal())).sum() + log_ratios.sum()
            terms[used] = terms[used].mean() - rest / used.sum()
        return terms

    def smoothed(self, times: int) -> tuple[Array, Array]:
        joined = self._joined
        return smooth(joined.times, joined.loadings, self._transition, self._filtered(times))

    def read(
        self, states: tuple[Array, Array], times: Array, rows: Array, dense: Array
    ) -> tuple[Array, Array]:
        """The mean and variance of rows'x_t + dense'z, allowing for all that is estimated."""
        columns = np.einsum("ij,ijk->ik", rows, states[0][times])
        slopes = np.pad(dense, ((0, 0), (self.flat, 0))) - columns[:, :-1]
        spread = slopes @ np.linalg.inv(self._factor[:-1, :-1])
        variance = np.einsum("ij,ijk,ik->i", rows, states[1][times], rows).clip(0)
        return columns[:, -1] + slopes @ self._estimates, variance + (spread**2).sum(axis=1)

    def predict(
        self, times: Array, rows: Array, covariates: Array, coefficients: Coefficients
    ) -> tuple[Array, Array]:
        """The mean and variance of the linear predictor at any times from the first on."""
        joined, length = self._joined, max(self._joined.axis.size, times.max() + 1)
        covariates = covariates - joined.centre
        mean, variance = self.read(
            self.smoothed(length), times, rows, covariates @ coefficients.root
        )
        path = mean_path(self._transition, joined.initial_mean, length)[times]
        return mean + (rows * path).sum(axis=1) + covariates @ coefficients.mean, variance

    def filtered(self, row: Array) -> tuple[Array, Array]:
        """The mean and variance of row'x_t given the data up to t, at the estimated coefficients.

        Both are NaN until those data determine it.
        """
        joined, flat = self._joined, self.flat
        means, covariances = self._filtered(joined.axis.size)[3:]
        rest, columns = np.append(-self.coefficients, 1), row @ means
        lengths = np.linalg.norm(self._whitened[:, :flat], axis=0)
        regressors, slopes = self._whitened[:, :flat] / lengths, -columns[:, :flat] / lengths
        seen = np.searchsorted(joined.times, np.arange(joined.axis.size), side="right")

        def so_far(terms: Array) -> Array:
            return np.cumsum(np.insert(terms, 0, 0, axis=0), axis=0)[seen]

        scales, axes = np.linalg.eigh(so_far(regressors[:, :, None] * regressors[:, None, :]))
        pull = so_far(regressors * (self._whitened[:, flat:] @ rest)[:, None])
        along, pull = (np.einsum("ti,tij->tj", x, axes) for x in (slopes, pull))
        known = scales > 1e-12
        inverse = known / np.where(known, scales, 1)
        open_ = np.any(~known & (np.abs(along) > 1e-6 * np.abs(slopes).max(initial=0)), axis=1)
        mean = columns[:, flat:] @ rest + (along * inverse * pull).sum(axis=1)
        variance = (covariances @ row @ row).clip(0) + (along**2 * inverse).sum(axis=1)
        return np.where(open_, np.nan, mean), np.where(open_, np.nan, variance)

"""What follows from changing or removing one site: Bayes factors and leave-one-out prediction.

A change of lambda at one site changes the covariance by a matrix of rank two at most, so one
inverse gives the likelihood along every site's lambda, and quadrature integrates each out.
"""

from functools import cached_property

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.dense import invert_triangle, normal_log_density
from pyspatial.models.glg.kriging import product_moments
from pyspatial.models.glg.likelihood import Likelihood

_GRID = np.linspace(0, 1, 48)[:, None]
_REACH = 6  # prior sds


class OneSite:
    """For one draw of the parameters and lambda. The coefficients are integrated out."""

    def __init__(self, given: Likelihood) -> None:
        self._given = given

    @cached_property
    def _field(self) -> tuple[Array, Array, Array]:
        """At each site: the field's slope on the site's own mean, its mean and its variance."""
        covariance = self._given.field_covariance
        precision, score = self._given.precision_and_score
        gain = precision @ covariance
        left = covariance.diagonal() - np.einsum("ij,ij->j", covariance, gain)
        return gain.diagonal(), covariance @ score, np.maximum(left, 0)

    @cached_property
    def _prior(self) -> tuple[Array, Array]:
        """The prior mean and variance of each log lambda given the others."""
        given = self._given
        root, tail = invert_triangle(given.mixing_factor), given.theta["tail"]
        diagonal = np.einsum("ij,ij->j", root, root)
        pull = root.T @ (root @ (given.log_mixing + tail / 2))
        return given.log_mixing - pull / diagonal, tail / diagonal

    def log_ratio(self, log_mixing: Array) -> Array:
        """The change in log-likelihood when one site alone, each in turn, takes a new value."""
        given = self._given
        precision, score = given.precision_and_score
        own = precision.diagonal()
        if given.data.noise_mixing:
            change = given.noise * np.expm1(given.log_mixing - log_mixing)
            return (change * score**2 / (1 + change * own) - np.log1p(change * own)) / 2
        (slope, mean, variance), change = self._field, np.expm1((given.log_mixing - log_mixing) / 2)
        linear = 1 + change * slope
        determinant = linear**2 + change**2 * (own * variance)
        gain = change * (variance * score**2 - own * mean**2) + linear * (2 * score * mean)
        return (change * gain / determinant - np.log(determinant)) / 2

    @cached_property
    def _log_mean_ratio(self) -> Array:
        """That ratio, averaged over `_prior` on a grid that also covers the current value."""
        (mean, variance), current = self._prior, self._given.log_mixing
        low = np.minimum(mean, current) - _REACH * np.sqrt(variance)
        width = np.maximum(mean, current) + _REACH * np.sqrt(variance) - low
        grid = low + width * _GRID
        terms = self.log_ratio(grid) + normal_log_density(grid - mean, variance)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0) * width * _GRID[1])

    def log_bayes_terms(self) -> Array:
        """By site. The posterior mean of the exponential is the Bayes factor for lambda = 1."""
        return self.log_ratio(np.zeros(1)) - self._log_mean_ratio

    def left_out(self) -> tuple[Array, Array, Array]:
        """The mean, variance and log density of each observed row, given the other rows.

        Where a row is alone at its site, that site's lambda is integrated out as well.
        """
        given, data = self._given, self._given.data
        site, count, root = data.site, data.count[data.site], given.inverse_root
        solved = (root.T @ given.whitened)[site] / count[:, None]
        own = np.einsum("ij,ij->j", root, root)[site] / count**2
        if data.repeats:
            solved += data.deviations / given.nugget
            own += (1 - 1 / count) / given.nugget
        own -= ((solved[:, :-1] @ given.gamma_root) ** 2).sum(axis=1)
        error, variance = solved @ np.append(-given.gamma, 1) / own, 1 / own
        mean, log_density = data.y - error, normal_log_density(error, variance)
        if "tail" not in given.theta:
            return mean, variance, log_density
        if data.noise_mixing:
            variance += given.nugget * np.exp(given.theta["tail"]) - given.noise[site]
            return mean, variance, log_density + self._log_mean_ratio[site]

        alone = count == 1
        at, error, variance_given = site[alone], error[alone], variance[alone]
        slope, field_mean, field_variance = (each[at] for each in self._field)
        field_mean = field_mean - slope * error
        field_variance = field_variance + slope**2 * variance_given
        shift, spread = (self._prior[0] - given.log_mixing)[at], self._prior[1][at]
        new_mean, new_variance = product_moments(field_mean, field_variance, shift, spread)
        with_rest = slope * variance_given - field_variance
        mean[alone] += new_mean - field_mean
        variance[alone] += new_variance - field_variance
        variance[alone] += 2 * with_rest * np.expm1(spread / 8 - shift / 2)
        log_density[alone] += self._log_mean_ratio[at]
        return mean, variance, log_density

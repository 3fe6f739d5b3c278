"""The observed rows, reduced to what the likelihood needs."""

import numpy as np
from scipy import linalg

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.geometry.kernels import MaternCorrelation, Metric
from pyspatial.linalg.dense import cholesky


class Columns:
    """The observed `rows`, in a well-conditioned basis.

    `columns` holds orthonormal covariates, then the residual from a first regression. A vector
    gamma of coefficients on them has log prior -(-gamma, 1)' `prior` (-gamma, 1) / 2 plus
    `log_prior_constant`. With `flat`, that prior is zero.
    """

    def __init__(self, y: Array, coefficients: Coefficients, flat: bool) -> None:
        self.rows = np.flatnonzero(~np.isnan(y))
        self.y, self._coefficients = y[self.rows], coefficients
        self.design = coefficients.design.matrix[self.rows]
        self._change_basis(flat)

    def _change_basis(self, flat: bool) -> None:
        coefficients, size = self._coefficients, self._coefficients.size
        basis, triangle = np.linalg.qr(self.design @ coefficients.root)
        centred = self.y - self.design @ coefficients.mean
        self._to_white = linalg.solve_triangular(triangle, np.eye(size))
        noise = 0.0 if flat else np.std(self.y)
        ridge = np.eye(size) + noise**2 * self._to_white.T @ self._to_white
        start = np.linalg.solve(ridge, basis.T @ centred)
        self._white_start = self._to_white @ start
        self.columns = np.column_stack([basis, centred - basis @ start])
        root = np.column_stack([self._to_white, -self._white_start]) * (not flat)
        self.prior = root.T @ root
        self.log_prior_constant = -np.log(np.abs(np.diag(triangle))).sum()

    @property
    def residual_sd(self) -> float:
        return float(np.sqrt(np.mean(self.columns[:, -1] ** 2)))

    def coefficients(self, gamma: Array) -> Array:
        """The formula's coefficients."""
        return self._coefficients.values(self._white_start + gamma @ self._to_white.T)

    def gamma_of(self, coefficients: Array) -> Array:
        """The inverse of `coefficients`."""
        white = self._coefficients.whiten(coefficients) - self._white_start
        return linalg.solve_triangular(self._to_white, white.T).T

    def coefficient_root(self, gamma_root: Array) -> Array:
        """A square root of their covariance, from one of gamma's."""
        return self._coefficients.root @ self._to_white @ gamma_root


class Observations(Columns):
    """Those by site, for dense matrices.

    With `noise_mixing` lambda belongs to a row's noise, so each row counts as a site.
    """

    def __init__(
        self,
        y: Array,
        points: Array,
        point_of_row: Array,
        coefficients: Coefficients,
        metric: Metric,
        flat: bool = False,
        noise_mixing: bool = False,
    ) -> None:
        super().__init__(y, coefficients, flat)
        self.metric, self.noise_mixing = metric, noise_mixing
        if noise_mixing:
            points, point_of_row = points[point_of_row], np.arange(len(y))

        used, site = np.unique(point_of_row[self.rows], return_inverse=True)
        self._group(points[used], site)
        order = np.argsort(-self._suspicion(), kind="stable")
        self._group(self.sites[order], np.argsort(order)[site])
        self.mixed = np.ones(len(used))  # 0 holds a site's lambda at 1, to test that hypothesis
        self.correlation = MaternCorrelation(metric, self.sites, self.sites)

        # Sites with no response are numbered after the others.
        unused = np.setdiff1d(np.arange(len(points)), used)
        self.unobserved_sites = points[unused]
        self.site_of_any_row = np.argsort(np.concatenate([used[order], unused]))[point_of_row]

    def _group(self, sites: Array, site: Array) -> None:
        self.sites, self.site, self.count = sites, site, np.bincount(site)
        self.first_rows = self.rows[np.unique(site, return_index=True)[1]]
        self.means = np.column_stack([self.site_means(column) for column in self.columns.T])
        self.deviations = self.columns - self.means[site]
        self.within = self.deviations.T @ self.deviations
        self.repeats = len(site) - len(sites)
        self.distances = self.metric.distances(sites, sites)
        self.median_distance = float(np.median(self.distances[self.distances > 0]))

    def _suspicion(self) -> Array:
        """Rough leave-one-out residuals. A non-centred outlier mixes best when it comes first."""
        guess = np.exp(-2 * self.distances / self.median_distance) + 0.3 * np.eye(len(self.sites))
        precision = np.linalg.inv(guess)
        return np.abs(precision @ self.means[:, -1]) / np.sqrt(np.diag(precision))

    def site_means(self, values: Array) -> Array:
        return np.bincount(self.site, values) / self.count

    def mixing_factor(self, correlation: Array) -> Array:
        """The Cholesky factor of log lambda's correlation, given the field's."""
        return np.eye(len(correlation)) if self.noise_mixing else cholesky(correlation)

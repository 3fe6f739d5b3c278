"""A Gaussian approximation of the latent vector, by expectation propagation.

Each gate and each likelihood is replaced by a Gaussian EP site. Expanding them at the mode
(Laplace) is poor for a steep gate, so each is instead matched in mean and variance against its
cavity: the approximation with that one EP site removed. Factors are ordered gates, then rows. A
gate acts on e, and a row on its linear predictor less the offset.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.links import Probit
from pyspatial.linalg.dense import cholesky, invert_triangle, log_diagonal
from pyspatial.models.skew.density import Density

NODES, WEIGHTS = special.roots_hermitenorm(24)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
_LOG_LEBESGUE_WEIGHTS = np.log(WEIGHTS) + NODES**2 / 2
_MAX_SWEEPS = 200


@dataclass(frozen=True)
class EPSites:
    """The factors exp(shift x - precision x^2 / 2)."""

    precision: Array
    shift: Array

    @classmethod
    def rough(cls, density: Density) -> "EPSites":
        """No gates, and each likelihood expanded near its own maximum."""
        rows, flat = density.rows, np.zeros(density.size)
        eta = density.family.rough_predictor(rows.y)
        first, second, _ = density.family.derivatives(rows.y, eta)
        return cls(np.r_[flat, -second], np.r_[flat, first - second * (eta - rows.offset)])

    def towards(self, other: "EPSites", step: float) -> "EPSites":
        return EPSites(
            self.precision + step * (other.precision - self.precision),
            self.shift + step * (other.shift - self.shift),
        )


def _gate_cumulants(density: Density, mean: Array, variance: Array) -> Array:
    """The log mass and first four cumulants of each gate times a normal density."""
    spread = np.sqrt(1 + density.slope**2 * variance)
    z = (density.slope * mean - density.cut) / spread
    d1, d2, d3 = Probit().log_p_derivatives(z)
    d4 = -d3 * (z + 2 * d1) - 2 * d2 * (1 + d2)
    a = variance * density.slope / spread
    return np.array(
        [special.log_ndtr(z), mean + a * d1, variance + a**2 * d2, a**3 * d3, a**4 * d4]
    )


def row_cumulants(density: Density, mean: Array, variance: Array, start: Array) -> Array:
    """The same for each likelihood, by quadrature about the mode, which is sought from `start`."""
    rows, x = density.rows, start
    reach = math.inf if rows.family.is_normal else 1.0
    for _ in range(100):
        first, second, _ = density.family.derivatives(rows.y, rows.offset + x)
        sd = (1 / variance - second) ** -0.5
        step = (first - (x - mean) / variance) * sd**2
        x = x + np.clip(step, -reach, reach)
        if np.all(np.abs(step) < 0.05 * sd):
            break
    points = x + sd * NODES[:, None]
    log_mass = density.family.log_density(rows.y, rows.offset + points)
    log_mass += _LOG_LEBESGUE_WEIGHTS[:, None] - 0.5 * (points - mean) ** 2 / variance
    top = log_mass.max(axis=0)
    mass = np.exp(log_mass - top)
    total, *sums = (NODES ** np.arange(5)[:, None]) @ mass
    m1, m2, m3, m4 = np.array(sums) / total
    return np.array(
        [
            top + np.log(total * sd / np.sqrt(variance)),
            x + sd * m1,
            sd**2 * (m2 - m1**2),
            sd**3 * (m3 - 3 * m1 * m2 + 2 * m1**3),
            sd**4 * (m4 - 4 * m1 * m3 - 3 * m2**2 + 12 * m1**2 * m2 - 6 * m1**4),
        ]
    )


class Gaussian:
    """The Gaussian that some EP sites give. Its covariance is `root.T @ root`.

    With `profile`, z has no prior and is held at its best value, as maximum likelihood needs.
    """

    def __init__(self, density: Density, ep_sites: EPSites, profile: bool = False) -> None:
        self.density, self.ep_sites = density, ep_sites
        rows, n, sd = density.rows, density.size, density.field_sd
        precision, shift, design = ep_sites.precision, ep_sites.shift, rows.design
        weighted = precision[n:, None] * design
        by_site = rows.sum_by_site(np.column_stack([precision[n:], shift[n:], weighted]), n)
        joint = np.empty((n + design.shape[1],) * 2)
        joint[:n, :n] = density.precision
        joint[np.diag_indices(n)] += precision[:n] + sd**2 * by_site[:, 0]
        joint[:n, n:] = sd * by_site[:, 2:]
        joint[n:, :n] = joint[:n, n:].T
        joint[n:, n:] = design.T @ weighted + (1e-8 if profile else 1) * np.eye(design.shape[1])
        self.root = invert_triangle(cholesky(joint))
        linear = np.r_[shift[:n] + sd * by_site[:, 1], design.T @ shift[n:]]
        self.mean = self.root.T @ (self.root @ linear)
        if profile:
            self.root = self.root[:n]


class Approximation(Gaussian):
    """With each factor's marginal and cavity, and the cumulants of the factor times its cavity."""

    def __init__(self, density: Density, ep_sites: EPSites, profile: bool = False) -> None:
        super().__init__(density, ep_sites, profile)
        self.converged = False
        rows, n, sd = density.rows, density.size, density.field_sd
        precision, shift, design = ep_sites.precision, ep_sites.shift, rows.design
        field, z = self.mean[:n], self.mean[n:]
        self._gaussian_part = (
            density.half_log_det
            + log_diagonal(self.root)
            - 0.5 * (field @ density.precision @ field + (0 if profile else z @ z))
        )

        of_field = np.einsum("ij,ij->j", self.root[:, :n], self.root[:, :n])
        with_z = self.root[n:].T @ self.root[n:, n:]
        of_rows = sd**2 * of_field[rows.site]
        of_rows += np.einsum("ij,ij->i", design, 2 * sd * with_z[rows.site] + design @ with_z[n:])
        self.marginal_mean = np.r_[field, sd * field[rows.site] + design @ z]
        self.marginal_variance = np.r_[of_field, of_rows]
        kept = np.maximum(1 - precision * self.marginal_variance, 1e-14)
        self.cavity_variance = self.marginal_variance / kept
        pull = shift - precision * self.marginal_mean
        self.cavity_mean = self.marginal_mean - self.cavity_variance * pull
        self.tilted = _gate_cumulants(density, self.cavity_mean[:n], self.cavity_variance[:n])
        if len(rows.y):
            cavity = self.cavity_mean[n:], self.cavity_variance[n:]
            tilted_rows = row_cumulants(density, *cavity, self.marginal_mean[n:])
            self.tilted = np.hstack([self.tilted, tilted_rows])

    def mismatch(self) -> Array:
        """Between the marginal and the tilted moments, in units of the marginal's sd."""
        variance = self.marginal_variance
        gap = (self.tilted[1] - self.marginal_mean) / np.sqrt(variance)
        return np.r_[gap, 0.5 * np.log(self.tilted[2] / variance)]

    def matched(self) -> EPSites:
        mean, variance = self.tilted[1:3]
        precision = np.maximum(1 / variance - 1 / self.cavity_variance, 0)
        pull = (mean - self.cavity_mean) / self.cavity_variance
        return EPSites(precision, precision * mean + pull)

    def log_integral(self) -> float:
        """Of the density times Z. At convergence it is stationary in the EP sites."""
        gap = (self.marginal_mean - self.cavity_mean) ** 2 / self.cavity_variance
        widening = np.log(self.cavity_variance / self.marginal_variance)
        return float(self._gaussian_part + np.sum(self.tilted[0] + 0.5 * (gap + widening)))

    def correction(self) -> float:
        """The leading error of `log_integral`, from the cumulants that EP sites do not match.

        It is the sum over pairs of factors and l = 3, 4 of c_l c'_l rho^l / l!, with c the
        standardised cumulants and rho the correlation. A site's rows act at their mean design.
        """
        rows, n = self.density.rows, self.density.size
        counts = np.maximum(np.bincount(rows.site, minlength=n), 1)
        third, fourth = self.tilted[3] / self.tilted[2] ** 1.5, self.tilted[4] / self.tilted[2] ** 2
        blocks, pooled = [self.root[:, :n]], np.column_stack([third, fourth])
        if len(rows.y):
            design = rows.sum_by_site(rows.design, n) / counts[:, None]
            blocks.append(self.density.field_sd * blocks[0] + self.root[:, n:] @ design.T)
            pooled = np.vstack([pooled[:n], rows.sum_by_site(pooled[n:], n)])
        directions = np.hstack(blocks)
        directions = directions / np.linalg.norm(directions, axis=0)
        rho = directions.T @ directions
        power = rho * rho * rho
        total = (pooled[:, 0] @ power @ pooled[:, 0] - third @ third) / 12
        return float(total + (pooled[:, 1] @ (power * rho) @ pooled[:, 1] - fourth @ fourth) / 48)

    def sample(self, rng: np.random.Generator, draws: int, skewed: bool) -> Array:
        """Latent vectors, one a row. `skewed` bends them to the factors' third cumulants."""
        rows, n, sd = self.density.rows, self.density.size, self.density.field_sd
        deviation = self.root.T @ rng.standard_normal((len(self.root), draws))
        if skewed:
            field, variance = deviation[:n], self.marginal_variance[:, None]
            acted_on = np.vstack([field, sd * field[rows.site] + rows.design @ deviation[n:]])
            push = self.tilted[3][:, None] * (acted_on**2 - variance) / (6 * variance**3)
            on_field = push[:n] + sd * rows.sum_by_site(push[n:], n)
            deviation += self.root.T @ (self.root @ np.vstack([on_field, rows.design.T @ push[n:]]))
        return self.mean + deviation.T


def propagate(
    density: Density,
    start: EPSites | None = None,
    tolerance: float = 1e-3,
    profile: bool = False,
) -> Approximation:
    """Match every EP site at once, damping any oscillation, until the moments agree."""
    current = Approximation(density, start or EPSites.rough(density), profile)
    step, before = 1.0, None
    for _ in range(_MAX_SWEEPS):
        mismatch = current.mismatch()
        if np.abs(mismatch).max() < tolerance:
            current.converged = True
            break
        if before is not None:
            overshot = mismatch @ before < -0.25 * before @ before
            step = max(0.6 * step, 0.02) if overshot else min(1.1 * step, 1.0)
        before = mismatch
        current = Approximation(density, current.ep_sites.towards(current.matched(), step), profile)
    return current

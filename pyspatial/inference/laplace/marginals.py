"""Marginal posteriors of effects: mixtures, over the design, of skewed bell curves.

Each curve is a shifted log-normal with a given mean, sd and skewness. Unlike the skew-normal it
can have any skewness, and its distribution function is elementary.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.summaries import LEVELS

_BLOCK = 20_000


def _shape(skewness: Array) -> tuple[Array, Array]:
    """(w, a), such that the standardised value at the normal score z is expm1(a z - a^2/2) / w."""
    w = 2 * np.sinh(np.arcsinh(np.where(np.abs(skewness) < 1e-6, 1e-6, skewness) / 2) / 3)
    return w, np.sign(w) * np.sqrt(np.log1p(w**2))


@dataclass(frozen=True)
class Mixture:
    """`means` and `sds` have shape (points, effects). The points share each `skewness`."""

    weights: Array
    means: Array
    sds: Array
    skewness: Array

    def __getitem__(self, at: slice | Array) -> "Mixture":
        return Mixture(self.weights, self.means[:, at], self.sds[:, at], self.skewness[at])

    def moments(self) -> tuple[Array, Array, Array]:
        """Mean, sd and skewness."""
        mean = self.weights @ self.means
        gaps, variances = self.means - mean, self.sds**2
        sd = np.sqrt(self.weights @ (variances + gaps**2))
        third = gaps * (gaps**2 + 3 * variances) + self.skewness * variances * self.sds
        return mean, sd, self.weights @ third / np.maximum(sd, 1e-100) ** 3

    def cdf_and_density(self, x: Array) -> tuple[Array, Array]:
        """At one x for each effect."""
        (w, a), sds = _shape(self.skewness), self.sds + 1e-300
        with np.errstate(all="ignore"):
            inner = np.clip(w * (x - self.means) / sds, -1 + 1e-12, 1e100)
            z = np.log1p(inner) / a + a / 2
            density = np.exp(-(z**2) / 2) * (w / a / np.sqrt(2 * np.pi)) / (sds * (1 + inner))
        return self.weights @ special.ndtr(z), self.weights @ density

    def summary(self) -> Array:
        """`summaries.COLUMNS`, along the first axis."""
        starts = range(0, max(len(self.skewness), 1), _BLOCK)
        return np.hstack([self[start : start + _BLOCK].block_summary() for start in starts])

    def block_summary(self) -> Array:
        mean, sd, skewness = self.moments()
        (w, a), rows = _shape(skewness), [mean, sd]
        for z in special.ndtri(LEVELS):
            x = mean + sd * np.expm1(a * z - a**2 / 2) / w
            low, high = mean - 7 * sd, mean + 7 * sd  # by Chebyshev's inequality
            active = np.flatnonzero(sd > 1e-13 * np.abs(mean))
            for _ in range(40):  # Newton's method on normal scores, or else bisection
                if not len(active):
                    break
                now = x[active]
                cdf, density = (self if len(active) == len(x) else self[active]).cdf_and_density(
                    now
                )
                with np.errstate(all="ignore"):
                    score = special.ndtri(cdf)
                    new = now - (score - z) * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / density
                low[active] = np.where(score < z, now, low[active])
                high[active] = np.where(score < z, high[active], now)
                inside = (new >= low[active]) & (new <= high[active])
                x[active] = np.where(inside, new, (low[active] + high[active]) / 2)
                active = active[~inside | (np.abs(score - z) > 0.02)]
            rows.append(x)
        return np.array(rows)

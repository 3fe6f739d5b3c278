"""The likelihood of each row as a function of its linear predictor, under the default links."""

import numpy as np
from scipy import special

DISCRETE = ("poisson", "binomial", "negative_binomial")
OWN_PARAMETER = {
    "gaussian": "sigma",
    "negative_binomial": "dispersion",
    "beta": "precision",
    "gamma": "shape",
    "weibull": "shape",
}
# Exponents are cut here, where a likelihood is zero for every purpose but is still finite.
LARGEST_EXPONENT = 100.0
# A precision or shape beyond this has no prior mass, and rounding would make false modes there.
LARGEST_PRECISION = 1e9


def _exp(x):
    return np.exp(np.minimum(x, LARGEST_EXPONENT))


class Likelihood:
    """`own` is the family's parameter. It broadcasts against `eta`, whose last axis is the rows."""

    def __init__(self, family, rows):
        self.family, self.y = family, rows.y.to_numpy(float)
        self.trials = rows.trials.to_numpy(float) if "trials" in rows else 1.0

    def own(self, values, count):
        return values.get(OWN_PARAMETER.get(self.family), np.ones(count))

    def guess(self):
        """A linear predictor near each response."""
        if self.family == "binomial":
            return special.logit((self.y + 0.5) / (self.trials + 1))
        if self.family == "beta":
            return special.logit(self.y)
        if self.family == "gaussian":
            return self.y
        return np.log(self.y + 0.5 * (self.family in ("poisson", "negative_binomial")))

    def constant(self, own):
        """The part of each log density that is free of the linear predictor but not of `own`."""
        y, cut = self.y, np.where(own < LARGEST_PRECISION, 0, -np.inf)
        match self.family:
            case "gaussian":
                return -np.log(own) + 0 * y
            case "negative_binomial":
                size = 1 / own
                return y * np.log(own) - special.betaln(size, y + 1) - np.log(size + y)
            case "beta":
                return special.gammaln(own) + own * np.log1p(-y) + cut
            case "gamma":
                return own * np.log(own) - own - special.gammaln(own) + cut + 0 * y
            case "weibull":
                return np.log(own) + cut + 0 * y
        return 0 * own * y

    def kernel(self, eta, own):
        """The rest of each log density, and its slope."""
        y = self.y
        match self.family:
            case "gaussian":
                return -(((y - eta) / own) ** 2) / 2, (y - eta) / own**2
            case "poisson":
                mean = _exp(eta)
                return y * eta - mean, y - mean
            case "binomial":
                odds = _exp(eta)
                softplus = np.maximum(np.log1p(odds), eta)
                return y * eta - self.trials * softplus, y - self.trials * odds / (1 + odds)
            case "negative_binomial":
                excess, total = own * _exp(eta), y + 1 / own
                value = y * np.minimum(eta, LARGEST_EXPONENT) - total * np.log1p(excess)
                return value, y - total * excess / (1 + excess)
            case "beta":
                a, b = own / (1 + _exp(-eta)), own / (1 + _exp(eta))
                value = a * special.logit(y) - special.gammaln(a) - special.gammaln(b)
                return value, a * b / own * (special.logit(y) - special.psi(a) + special.psi(b))
            case "gamma":
                gap = np.log(y) - eta
                ratio = _exp(gap)
                return own * (gap - ratio + 1), own * (ratio - 1)
        gap = own * (np.log(y) - eta)
        power = _exp(gap)
        return gap - power, own * (power - 1)

    def curvature(self, eta, own):
        """A positive stand-in for minus the second derivative. It only steers proposals."""
        match self.family:
            case "gaussian":
                return own**-2.0 + 0 * eta
            case "poisson":
                return _exp(eta)
            case "binomial":
                return self.trials * special.expit(eta) * special.expit(-eta)
            case "negative_binomial":
                excess = own * _exp(eta)
                return (self.y + 1 / own) * excess / (1 + excess) ** 2
            case "beta":
                mean = special.expit(eta)
                return own * mean * (1 - mean) + (mean**2 + (1 - mean) ** 2) / 2
            case "gamma":
                return own * _exp(np.log(self.y) - eta)
        return own**2 * _exp(own * (np.log(self.y) - eta))

    def tails(self, eta, own):
        """P(Y < y) and P(Y > y) of a continuous response."""
        y = self.y
        match self.family:
            case "gaussian":
                return special.ndtr((y - eta) / own), special.ndtr((eta - y) / own)
            case "beta":
                a, b = own * special.expit(eta), own * special.expit(-eta)
                return special.betainc(a, b, y), special.betainc(b, a, 1 - y)
            case "gamma":
                scaled = own * y * _exp(-eta)
                return special.gammainc(own, scaled), special.gammaincc(own, scaled)
        power = _exp(own * (np.log(y) - eta))
        return -np.expm1(-power), np.exp(-power)

    def linked_at_score(self, score, eta, own):
        """The link of the continuous response whose normal score is `score`."""
        match self.family:
            case "gaussian":
                return eta + own * score
            case "beta":
                a, b = own * special.expit(eta), own * special.expit(-eta)
                return linked("beta", special.betaincinv(a, b, special.ndtr(score)))
            case "gamma":
                return eta + linked("gamma", special.gammainccinv(own, special.ndtr(-score)) / own)
        return eta + np.log(-special.log_ndtr(-score)) / own


def linked(family, y):
    """Continuous responses on the scale of the linear predictor, where their moments are finite."""
    if family == "gaussian":
        return y
    tiny = np.finfo(float).tiny
    return special.logit(y.clip(tiny, 1 - 2**-53)) if family == "beta" else np.log(y.clip(tiny))


def offset_of(rows):
    return np.log(rows.exposure.to_numpy()) if "exposure" in rows else np.zeros(len(rows))

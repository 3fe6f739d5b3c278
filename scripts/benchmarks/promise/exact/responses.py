"""Rows with zeros, heavy tails, categories or censoring, and the points of a pattern."""

import numpy as np
from scipy import special

from scripts.benchmarks.promise.exact.composed import interpolation
from scripts.benchmarks.promise.exact.families import LARGEST_PRECISION, _exp

# The first is the one that a dispersion formula replaces.
OWN_PARAMETERS = {
    "gaussian": ["sigma"],
    "student_t": ["sigma", "df"],
    "lognormal": ["sigma"],
    "negative_binomial": ["dispersion"],
    "gamma": ["shape"],
    "weibull": ["shape"],
    "tweedie": ["dispersion", "power"],
    "beta_binomial": ["precision"],
}
BOUNDED = ("ordinal", "beta_binomial", "zero_inflated_binomial")
DIFFERENCE = 1e-4
TWEEDIE_TERMS = 41
TINY = np.finfo(float).tiny


def base_of(family):
    return family.removeprefix("zero_inflated_").removeprefix("hurdle_")


def _softplus(x):
    return np.maximum(np.log1p(_exp(x)), x)


def _log_choose(n, k):
    return -np.log1p(n) - special.betaln(n - k + 1, k + 1)


def _tweedie(y, eta, dispersion, power):
    """A Poisson number of gamma amounts, summed over the likely numbers. Where those are many,
    every so many stand for their neighbours.
    """
    shape, positive = (2 - power) / (power - 1), np.where(y > 0, y, 1)
    log_z = shape * np.log(positive / (dispersion * (power - 1))) - np.log(dispersion * (2 - power))
    likeliest = positive ** (2 - power) / (dispersion * (2 - power))
    stride = np.maximum(1, np.floor(np.sqrt(likeliest / (1 + shape)) / 2))
    first = np.maximum(1, np.floor(likeliest) - stride * (TWEEDIE_TERMS // 2))
    counts = first + np.multiply.outer(np.arange(TWEEDIE_TERMS), stride)
    terms = counts * log_z - special.gammaln(counts + 1) - special.gammaln(counts * shape)
    series = np.where(y > 0, special.logsumexp(terms, axis=0) + np.log(stride / positive), 0)
    exponent = y * _exp((1 - power) * eta) / (1 - power) - _exp((2 - power) * eta) / (2 - power)
    return series + exponent / dispersion


def log_density(family, y, trials, eta, own):
    """`own` has the family's parameters by name, and they broadcast against `eta`."""
    first = own[OWN_PARAMETERS[family][0]] if family in OWN_PARAMETERS else None
    match family:
        case "gaussian":
            return -(((y - eta) / first) ** 2) / 2 - np.log(first * np.sqrt(2 * np.pi))
        case "lognormal":
            return log_density("gaussian", np.log(y), trials, eta, own) - np.log(y)
        case "student_t":
            df = own["df"]
            constant = special.betaln(df / 2, 0.5) + np.log(first * np.sqrt(df))
            return -(df + 1) / 2 * np.log1p((y - eta) ** 2 / (first**2 * df)) - constant
        case "volatility":
            return -(eta + y**2 * _exp(-eta) + np.log(2 * np.pi)) / 2
        case "poisson":
            return y * eta - _exp(eta) - special.gammaln(y + 1)
        case "binomial":
            return y * eta - trials * _softplus(eta) + _log_choose(trials, y)
        case "negative_binomial":
            size, odds = 1 / first, eta + np.log(first)
            constant = special.betaln(size, y + 1) + np.log(size + y)
            return y * odds - (y + size) * _softplus(odds) - constant
        case "gamma":
            gap, shape = np.log(y) - eta, np.minimum(first, LARGEST_PRECISION)
            constant = shape * np.log(shape) - special.gammaln(shape) - np.log(y)
            return shape * (gap - _exp(gap)) + constant
        case "weibull":
            gap = first * (np.log(y) - eta)
            return gap - _exp(gap) + np.log(first / y)
        case "tweedie":
            return _tweedie(y, eta, first, own["power"])
        case "beta_binomial":
            precision = np.minimum(first, LARGEST_PRECISION)
            a, b = precision / (1 + _exp(-eta)), precision / (1 + _exp(eta))
            ratio = special.betaln(a + y, b + trials - y) - special.betaln(a, b)
            return ratio + _log_choose(trials, y)
    low, high = (own["cutpoints"][..., 0, y.astype(int) - k] for k in (1, 0))
    return np.log(-np.expm1(low - high)) - _softplus(eta - high) - _softplus(low - eta)


def log_between(family, low, high, eta, own):
    """Of P(low <= Y <= high). A missing bound is open."""
    if family == "poisson":
        above = np.where(low > 0, special.gammainc(np.fmax(low, 1), _exp(eta)), 1)
        if np.isnan(high).all():
            return np.log(above + TINY)
        return np.log((special.gammaincc(high + 1, _exp(eta)) - (1 - above)).clip(TINY))
    if family != "gaussian":
        low, high = np.log(low), np.log(high)
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    if family == "weibull":
        near, far = (_exp(own["shape"] * (x - eta)) for x in (low, high))
        return np.log(-np.expm1(near - far) + TINY) - near
    low, high = (low - eta) / own["sigma"], (high - eta) / own["sigma"]
    flipped = low + high > 0
    near = special.log_ndtr(np.where(flipped, -low, high))
    far = special.log_ndtr(np.where(flipped, -high, low))
    return near + np.log(-np.expm1(far - near))


class Rows:
    """A missing response lies between the row's `low` and `high`. A hurdle's rows have only the
    likelihood of their amounts, since whether each is zero is a binary response of its own.
    """

    def __init__(self, family, rows):
        self.family, self.base, self.y = family, base_of(family), rows.y.to_numpy(float)
        self.trials = rows.trials.to_numpy(float) if "trials" in rows else 1.0
        self.known = {"sigma": rows.sd.to_numpy()} if "sd" in rows else None
        self.hidden = np.isnan(self.y)
        if self.hidden.any():
            self.bounds = rows[["low", "high"]].to_numpy(float)[self.hidden].T
            self.y = rows.y.fillna(rows[["low", "high"]].mean(axis=1)).to_numpy()

    def own(self, values, count):
        names = [x for x in OWN_PARAMETERS.get(self.base, []) if x in values]
        return np.rec.fromarrays([np.zeros(count), *map(values.get, names)], names=["_", *names])

    def guess(self):
        match self.base:
            case "gaussian" | "student_t":
                return self.y
            case "binomial" | "beta_binomial":
                return special.logit((self.y + 0.5) / (self.trials + 1))
            case "ordinal":
                return self.y - 1.5
            case "volatility":
                return np.log((self.y**2 + np.mean(self.y**2)) / 2)
        return np.log(np.maximum(self.y, self.y[self.y > 0].min() / 2))

    def log_density(self, eta, own):
        own, y = self.known or own, self.y
        if self.family.startswith("hurdle"):
            found = log_density(self.base, np.where(y > 0, y, 1), self.trials, eta, own)
            if self.base in ("poisson", "negative_binomial"):
                excess = own["dispersion"] if self.base != "poisson" else None
                rate = _exp(eta) if excess is None else np.log1p(excess * _exp(eta)) / excess
                found -= np.log(-np.expm1(-rate) + TINY)
            return np.where(y > 0, found, 0)
        found = log_density(self.base, y, self.trials, eta, own)
        if self.family.startswith("zero_inflated"):
            found[..., y == 0] = np.logaddexp(found[..., y == 0], own["zeros"][..., y == 0])
            found -= _softplus(own["zeros"])
        if self.hidden.any():
            hidden = log_between(self.base, *self.bounds, eta[..., self.hidden], own)
            found[..., self.hidden] = hidden
        return found

    def mean(self, eta, own, rows):
        """Of a `BOUNDED` family at these rows, where `eta` is given."""
        if self.family == "ordinal":
            return special.expit(eta[..., None] - own["cutpoints"]).sum(axis=-1)
        kept = special.expit(-own["zeros"][..., rows]) if "zeros" in own else 1
        return kept * self.trials[rows] * special.expit(eta)

    def constant(self, own):
        return np.zeros(own.shape)

    def kernel(self, eta, own):
        """Each log density, and a slope that only steers proposals."""
        value = self.log_density(eta, own)
        return value, (self.log_density(eta + DIFFERENCE, own) - value) / DIFFERENCE

    def curvature(self, eta, own):
        below, at, above = (self.log_density(eta + k * 10 * DIFFERENCE, own) for k in (-1, 0, 1))
        return np.fmax((2 * at - below - above) / (10 * DIFFERENCE) ** 2, 0)


def triangle_rule(corners, order=4):
    """Gauss's points and weights, by collapsing a square onto each triangle."""
    x, w = np.polynomial.legendre.leggauss(order)
    (s, t), weights = np.meshgrid((x + 1) / 2, (x + 1) / 2), np.outer(w, w) / 4
    sides = corners[:, 1:] - corners[:, :1]
    places = corners[:, :1] + np.column_stack([s.ravel(), ((1 - s) * t).ravel()]) @ sides
    weights = np.outer(abs(np.linalg.det(sides)), weights * (1 - s))
    return places.reshape(-1, 2), weights.ravel()


class Points:
    """A log intensity that is linear in each triangle. `reading` takes its values at the nodes to
    the rows: those same nodes, among which the points are shared, and then the integral's points.
    """

    family = "poisson"

    def __init__(self, nodes, triangles, within, points):
        places, weights = triangle_rule(nodes[triangles[within]])
        self.reading = np.vstack([np.eye(len(nodes)), interpolation(nodes, triangles, places)])
        self.y = np.append(interpolation(nodes, triangles, points).sum(axis=0), 0 * weights)
        self.weights = np.append(np.zeros(len(nodes)), weights)

    def own(self, values, count):
        return np.zeros(count)

    def guess(self):
        return np.full(len(self.y), np.log(self.y.sum() / self.weights.sum()))

    def constant(self, own):
        return 0 * own

    def kernel(self, eta, own):
        expected = self.curvature(eta, own)
        return self.y * eta - expected, self.y - expected

    def curvature(self, eta, own):
        return self.weights * _exp(eta)

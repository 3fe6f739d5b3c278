"""Each family's distribution by scipy, or else from its definition by plain sums."""

import numpy as np
from scipy import optimize, special, stats

SPREAD, DF, POWER, ZEROS, CUTPOINTS = 2.5, 4.5, 1.4, -0.4, [-1.0, 0.2, 0.7]
OWN = {"df": DF, "power": POWER, "zeros": ZEROS}
OWN |= {f"cutpoint{k}": value for k, value in enumerate(CUTPOINTS, 1)}


class Table:
    """Masses on 0, 1, 2, ..., with a column for each law."""

    def __init__(self, masses):
        self.masses, self.counts = masses, np.arange(len(masses))[:, None]

    def _over(self, flags):
        return np.sum(self.masses * flags, axis=0)

    def logpdf(self, y):
        return np.log(self._over(self.counts == y))

    def cdf(self, y):
        return self._over(self.counts <= y)

    def sf(self, y):
        return self._over(self.counts > y)

    def ppf(self, p):
        return np.sum(self.masses.cumsum(axis=0) < p, axis=0).astype(float)

    def mean(self):
        return self._over(self.counts)

    def var(self):
        return self._over((self.counts - self.mean()) ** 2)


class Mixed:
    """A mass at zero, and continuous laws with weights along a first axis."""

    def __init__(self, zero, log_weights, laws):
        self.zero, self.log_weights, self.weights, self.laws = (
            zero,
            log_weights,
            np.exp(log_weights),
            laws,
        )

    def logpdf(self, y):
        above = special.logsumexp(self.log_weights + self.laws.logpdf(y + (y == 0)), axis=0)
        return np.where(y == 0, np.log(self.zero), above)

    def cdf(self, y):
        return self.zero + np.sum(self.weights * self.laws.cdf(y), axis=0)

    def sf(self, y):
        return np.sum(self.weights * self.laws.sf(y), axis=0)

    def ppf(self, p):
        p, zero = np.broadcast_arrays(p, self.zero + 0 * self.mean())

        def root(k):
            return optimize.brentq(lambda y: self.cdf(y)[k] - p[k], 0, 1e6, xtol=1e-14)

        return np.array([0.0 if p[k] <= zero[k] else root(k) for k in range(len(p))])

    def mean(self):
        return np.sum(self.weights * self.laws.mean(), axis=0)

    def var(self):
        squares = self.laws.var() + self.laws.mean() ** 2
        return np.sum(self.weights * squares, axis=0) - self.mean() ** 2


def tweedie(mean, dispersion=SPREAD, power=POWER, lumps=150):
    rate, counts = mean ** (2 - power) / (dispersion * (2 - power)), np.arange(1, lumps)[:, None]
    scale = dispersion * (power - 1) * mean ** (power - 1)
    sums = stats.gamma(counts * (2 - power) / (power - 1), scale=scale)
    return Mixed(np.exp(-rate), stats.poisson.logpmf(counts, rate), sums)


def law(name, link, eta, spread=SPREAD, zeros=ZEROS, own=OWN):
    """`link` is the inverse link."""
    mean, chance, counts = link(eta), special.expit(zeros), np.arange(1500)[:, None]
    if name.startswith(("zero_inflated", "hurdle")):
        base = law(name.removeprefix("zero_inflated_").removeprefix("hurdle_"), link, eta, spread)
        if not isinstance(base, Table):
            return Mixed(chance, np.log(1 - chance) * np.ones((1, 1)), base)
        masses = base.masses * (counts > 0) if name.startswith("hurdle") else base.masses
        return Table(chance * (counts == 0) + (1 - chance) * masses / masses.sum(axis=0))
    if name == "ordinal":
        cutpoints = np.array([x for key, x in own.items() if key.startswith("cutpoint")])
        below = link(cutpoints[:, None] - eta)
        return Table(np.diff(np.vstack([0 * below[:2], below, 1 + 0 * eta]), axis=0))
    found = {
        "gaussian": lambda: stats.norm(mean, spread),
        "student_t": lambda: stats.t(own["df"], mean, spread),
        "poisson": lambda: stats.poisson(mean),
        "binomial": lambda: stats.binom(6, mean),
        "negative_binomial": lambda: stats.nbinom(1 / spread, 1 / (1 + spread * mean)),
        "beta": lambda: stats.beta(spread * mean, spread * (1 - mean)),
        "gamma": lambda: stats.gamma(spread, scale=mean / spread),
        "weibull": lambda: stats.weibull_min(spread, scale=mean),
        "lognormal": lambda: stats.lognorm(spread, scale=mean),
        "volatility": lambda: stats.norm(0 * mean, np.sqrt(mean)),
        "beta_binomial": lambda: stats.betabinom(6, spread * mean, spread * (1 - mean)),
        "tweedie": lambda: tweedie(mean, spread, own["power"]),
    }[name]()
    return Table(found.pmf(counts)) if hasattr(found, "pmf") else found

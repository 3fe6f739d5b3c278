"""Priors as maps from standard normal coordinates, in which posteriors have light tails."""

import math

import numpy as np
from scipy import linalg, optimize, special, stats

# Keeps a correlation off its bound, where a stationary variance is infinite.
NEAREST_TO_BOUND = 1e-14
# Beyond this logit between its bounds, a parameter is where any computation must truncate.
EDGE_LOGIT = 20
# A prior with no usable quantiles is reached from a log-normal with this sd, and weighted.
STAND_IN_SD = 3.0


def _unit_exponential(u):
    return -special.log_ndtr(-u)


def _tapered(prior, u):
    """Solves v + (scale / reach) (e^v - 1) = -log P(sd > x) for v = log(1 + x / scale)."""
    ratio, goal = prior.scale / prior.reach, _unit_exponential(u)
    v = np.minimum(goal / (1 + ratio), np.log1p(goal / ratio))
    for _ in range(12):
        v = v - (v + ratio * np.expm1(v) - goal) / (1 + ratio * np.exp(v))
    return prior.scale * np.expm1(v)


def _correlation(prior, u):
    rate = -np.log(prior.alpha) / np.sqrt(-np.log1p(-(prior.u**2)))
    distance = -(np.log(2) + special.log_ndtr(-abs(u))) / rate
    return np.sign(u) * np.sqrt(-np.expm1(-(distance**2))).clip(max=1 - NEAREST_TO_BOUND)


def _ratio_over_one(prior, u):
    """A log-normal, cut below at 1."""
    log_above = special.log_ndtr(-u) + special.log_ndtr(prior.mean / prior.sd)
    return np.exp(prior.mean - prior.sd * special.ndtri_exp(log_above))


def _df_over_one(prior, u):
    """A gamma, cut below at 1."""
    above = special.ndtr(-u) * special.gammaincc(prior.shape, prior.rate)
    return special.gammainccinv(prior.shape, above) / prior.rate


def lkj_correlations(eta, u):
    """The pairs of a correlation matrix, row by row, from a column of `u` for each. They set the
    partial correlations of a C-vine (Lewandowski, Kurowicka and Joe 2009).
    """
    size = math.isqrt(2 * u.shape[1]) + 1
    first, second = np.triu_indices(size, 1)
    shape = eta + (size - 2 - first) / 2
    partials = np.tile(np.eye(size), (len(u), 1, 1))
    lower_tail = special.betaincinv(shape, shape, special.ndtr(-abs(u).clip(max=7.5)))
    partials[:, second, first] = np.sign(u) * (1 - 2 * lower_tail)
    root = partials.copy()
    root[..., 1:] *= np.sqrt(np.cumprod(1 - partials**2, axis=2))[..., :-1]
    return (root @ root.mT)[:, first, second]


def mixing_map(prior, eigenvalues):
    """Of a BYM2 phi. Its distance from 0 is exponential, cut at the distance of 1."""

    def distance(phi):
        excess = np.multiply.outer(phi, eigenvalues - 1)
        return np.sqrt((excess - np.log1p(excess)).sum(-1))

    def below(phi, rate):
        return np.expm1(-rate * distance(phi)) / np.expm1(-rate * distance(1.0))

    rate = optimize.brentq(lambda rate: below(prior.u, rate) - prior.alpha, -20.1, 50)
    logits = np.linspace(-16, 20, 3000)
    scores = special.ndtri(below(special.expit(logits), rate))
    return lambda u: special.expit(np.interp(u, scores, logits))


QUANTILES = {
    "PC": lambda p, u: _unit_exponential(u) * p.u / -np.log(p.alpha),
    "Exponential": lambda p, u: _unit_exponential(u) / p.rate,
    "MaternRange": lambda p, u: _unit_exponential(u) / p.rate,
    "LogNormal": lambda p, u: np.exp(p.mean + p.sd * u),
    "Uniform": lambda p, u: p.lower + (p.upper - p.lower) * special.ndtr(u.clip(-7.5, 7.5)),
    "PCCorrelation": _correlation,
    "Tapered": _tapered,
    "PCRange": lambda p, u: -np.log(p.alpha) * p.r / _unit_exponential(-u),
}
# For each: a typical value, and the log density of log x up to a constant.
DENSITIES = {
    "GammaPrecision": lambda p: (
        np.sqrt(p.rate / p.shape),
        lambda x: -2 * p.shape * np.log(x) - p.rate / x**2,
    ),
    "GIG": lambda p: (p.a / p.b, lambda x: p.p * np.log(x) - (p.a**2 / x + p.b**2 * x) / 2),
}


def bounds_of(prior):
    kind = type(prior).__name__
    if kind == "Uniform":
        return prior.lower, prior.upper
    return {"PCCorrelation": (-1, 1), "LKJ": (-1, 1), "PCMixing": (0, 1)}.get(kind, (0, np.inf))


def is_bounded(prior):
    return np.isfinite(bounds_of(prior)[1])


def kind_of(prior):
    """One of "normal", "fixed", "same" and, for any other prior, "parameter"."""
    kinds = {base.__name__ for base in type(prior).__mro__}
    return next((x.lower() for x in ("Normal", "Fixed", "Same") if x in kinds), "parameter")


def doubled(degrees):
    """An axis has no mean angle, so it is judged by the cosine and sine of twice its angle."""
    return np.cos(np.radians(2 * degrees)), np.sin(np.radians(2 * degrees))


class Space:
    """The parameters that are neither fixed nor normal, after `leading` standard normals."""

    def __init__(self, priors, maps=None, leading=0):
        self.priors, self.maps, self.leading = priors, maps or {}, leading
        self.names = [x for x, prior in priors.items() if kind_of(prior) == "parameter"]
        self.size = leading + len(self.names)
        self._axes = [x for x in self.names if x.endswith("anisotropy_angle")]
        self._plain = [x for x in self.names if x not in self._axes]
        self.labels = [("parameter", name, 0) for name in self._plain]
        self.labels += [("axis", name, j) for name in self._axes for j in (0, 1)]
        self._matrices = {}
        for j, name in enumerate(self.names, leading):
            if type(priors[name]).__name__ == "LKJ":
                self._matrices.setdefault(name.split("_cor_")[0], {})[name] = j

    def _value(self, name, u):
        prior = self.priors[name]
        if name in self.maps:
            return self.maps[name](u)
        if name.endswith("anisotropy_ratio"):
            return _ratio_over_one(prior, u)
        if name == "df":
            return _df_over_one(prior, u)
        if type(prior).__name__ in DENSITIES:
            return DENSITIES[type(prior).__name__](prior)[0] * np.exp(STAND_IN_SD * u)
        return QUANTILES[type(prior).__name__](prior, u)

    def values(self, u):
        values = {}
        for places in self._matrices.values():
            eta = self.priors[next(iter(places))].eta
            values.update(
                zip(places, lkj_correlations(eta, u[:, [*places.values()]]).T, strict=True)
            )
        for j, name in enumerate(self.names, self.leading):
            if name not in values:
                values[name] = self._value(name, u[:, j])
        for name, prior in self.priors.items():
            if kind_of(prior) == "fixed":
                values[name] = np.full(len(u), prior.value)
        values |= {x: values[p.name] for x, p in self.priors.items() if kind_of(p) == "same"}
        if type(self.priors.get("range")).__name__ == "MaternRange":
            values["range"] = values["range"] / np.sqrt(2 * values["smoothness"])
        return values

    def log_prior(self, u):
        each = -(u**2) / 2
        for j, name in enumerate(self.names, self.leading):
            if density := DENSITIES.get(type(self.priors[name]).__name__):
                each[:, j] = density(self.priors[name])[1](self._value(name, u[:, j]))
        return each.sum(axis=1)

    def reported(self, u):
        """On the scale on which each is judged: its own if it is bounded, and else the log."""
        values = self.values(u)
        columns = [
            values[x] if is_bounded(self.priors[x]) else np.log(values[x]) for x in self._plain
        ]
        columns += [part for name in self._axes for part in doubled(values[name])]
        return np.reshape(columns, (len(columns), len(u))).T

    def at_edge(self, u):
        values, found = self.values(u), np.zeros(len(u), bool)
        for name in self._plain:
            if is_bounded(self.priors[name]):
                low, high = bounds_of(self.priors[name])
                found |= abs(special.logit((values[name] - low) / (high - low))) > EDGE_LOGIT
        return found


COLUMNS = {
    "x": lambda rows: rows.x,
    "z": lambda rows: rows.z,
    "f": lambda rows: rows.f,
    "I(x ** 2)": lambda rows: rows.x**2,
    "x:f": lambda rows: rows.x * rows.f,
    "x:z": lambda rows: rows.x * rows.z,
}


class Regression:
    """The fixed effects as `mean` + `root` z. The first is the constant, whose prior holds where
    the covariates are at their means; `constant` names it, and may be a level's first state.
    """

    def __init__(self, pair, priors, constant="Intercept"):
        self.names = [constant, *pair.covariates]
        design = self.design(pair.data)
        slopes = [priors[name] for name in pair.covariates]
        root = np.eye(len(slopes))
        joint = np.flatnonzero([type(prior).__name__ == "JointNormal" for prior in slopes])
        if len(joint):
            standard = stats.zscore(design[:, 1 + joint]) / np.sqrt(len(design))
            root[np.ix_(joint, joint)] = np.linalg.inv(np.linalg.qr(standard, mode="r"))
        root *= np.array([prior.sd for prior in slopes])[:, None]
        uncentre = np.eye(len(self.names))
        self.mean = np.array([0.0, *(prior.mean for prior in slopes)])
        constant_sd = 0.0
        if constant is not None:
            self.mean[0], constant_sd = priors[constant].mean, priors[constant].sd
            if type(priors[constant]).__name__ == "CentredNormal":
                uncentre[0, 1:] = -design[:, 1:].mean(axis=0)
        self.mean = uncentre @ self.mean
        self.root = uncentre @ (linalg.block_diag(constant_sd, root) if slopes else [[constant_sd]])

    def design(self, rows):
        columns = [COLUMNS[name](rows) for name in self.names[1:]]
        return np.column_stack([np.ones(len(rows)), *columns])

    def values(self, z):
        return self.mean + z @ self.root.T

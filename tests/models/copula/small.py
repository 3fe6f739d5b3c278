"""Small models of every kind, and their mathematics written slowly with scipy."""

import numpy as np
import pandas as pd
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist
from statsmodels.tsa.arima_process import arma_acf

import pyspatial as ps

MARGINS = {
    "gaussian": ({}, {"sigma": 0.7}),
    "poisson": ({"exposure": "e"}, {}),
    "binomial": ({"trials": "m"}, {}),
    "negative_binomial": ({"exposure": "e"}, {"dispersion": 0.4}),
    "beta": ({}, {"precision": 12.0}),
    "gamma": ({}, {"shape": 3.0}),
    "weibull": ({}, {"shape": 1.7}),
    "student_t": ({}, {"sigma": 0.7, "df": 5.0}),
    "lognormal": ({}, {"sigma": 0.7}),
    "volatility": ({}, {}),
    "beta_binomial": ({"trials": "m"}, {"precision": 4.0}),
    "ordinal": ({}, {"cutpoint1": -0.8, "cutpoint2": 0.2, "cutpoint3": 1.1}),
    "zero_inflated_poisson": ({"exposure": "e"}, {}),
    "zero_inflated_negative_binomial": ({"exposure": "e"}, {"dispersion": 0.4}),
    "zero_inflated_binomial": ({"trials": "m"}, {}),
    "hurdle_poisson": ({"exposure": "e"}, {}),
    "hurdle_negative_binomial": ({"exposure": "e"}, {"dispersion": 0.4}),
    "hurdle_gamma": ({}, {"shape": 3.0}),
    "hurdle_lognormal": ({}, {"sigma": 0.7}),
}
WITHOUT_STAN = {"tweedie": ({}, {"dispersion": 1.5, "power": 1.4})}
EVERY_MARGIN = MARGINS | WITHOUT_STAN
CORRELATIONS = {
    "independent": (ps.Independent(), {}),
    "exchangeable": (ps.Clustered("g"), {"rho": 0.5}),
    "cluster_ar1": (ps.Clustered("g", "ar1", time="visit"), {"ar1": -0.6}),
    "cluster_ma1": (ps.Clustered("g", "ma1", time="visit"), {"ma1": 0.6}),
    "cluster_ma2": (ps.Clustered("g", "ma2", time="visit"), {"ma1": 0.6, "ma2": 0.3}),
    "unequal_visits": (ps.Clustered("g", "exponential", time="sx"), {"range": 0.4}),
    "unstructured": (
        ps.Clustered("g", "unstructured", time="visit"),
        dict(
            zip(
                [f"rho_{a}_{b}" for a in range(4) for b in range(a + 1, 4)],
                [0.5, 0.2, -0.1, 0.4, 0.1, 0.6],
                strict=True,
            )
        ),
    ),
    "ar1": (ps.ARMA(1, 0, time="t"), {"ar1": 0.7}),
    "ar3": (ps.ARMA(3, 0, time="t"), {"ar1": 0.5, "ar2": -0.3, "ar3": 0.2}),
    "arma": (ps.ARMA(2, 2, time="t"), {"ar1": 0.6, "ar2": -0.3, "ma1": 0.4, "ma2": 0.2}),
    "exponential": (ps.Spatial("sx", "sy"), {"range": 0.3}),
    "matern": (ps.Spatial("sx", "sy", "matern", smoothness=1.2), {"range": 0.1}),
    "gaussian": (ps.Spatial("sx", "sy", "gaussian", nugget=True), {"range": 0.3, "nugget": 0.3}),
    "power": (ps.Spatial("sx", "sy", "power_exponential", power=1.4), {"range": 0.2}),
    "spherical": (ps.Spatial("sx", "sy", "spherical"), {"range": 0.5}),
    "crossed": (ps.Crossed("g", "h"), {"rho_g": 0.3, "rho_h": 0.25}),
}


def frame(n, seed=0):
    """Shuffled rows, with unequal clusters, missed visits and gaps in time."""
    rng = np.random.default_rng(seed)
    t = np.append(np.arange(5), 5 + rng.choice(n + n // 4 - 5, n - 5, replace=False))
    t = rng.permutation(t)
    columns = {"t": t, "g": t // 4, "visit": t % 4, "h": t % 3, "x": rng.normal(size=n)}
    columns |= {"sx": rng.random(n), "sy": rng.random(n), "e": rng.uniform(1, 4, n)}
    return pd.DataFrame(columns | {"m": rng.integers(1, 9, n), "y": np.nan})


def simulated(family="gaussian", correlation="ar1", n=24, seed=0, censor=False, **options):
    """A model of data drawn from itself, and the true values."""
    (extra, own), (structure, members) = EVERY_MARGIN[family], CORRELATIONS[correlation]
    if "dispersion" in options:
        (_, first), *others = own.items()
        own = {"dispersion:Intercept": np.log(first), "dispersion:x": 0.3} | dict(others)
    truth = {"Intercept": 3.0 if options.get("link") == "inverse" else 0.4, "x": 0.5}
    if family == "ordinal":
        del truth["Intercept"]
        steps = dict.fromkeys(own, ps.priors.Normal(0, 3))  # naming them gives the categories
        steps["cutpoint1"] = ps.priors.CentredNormal(0, 5)
        options["priors"] = steps | options.get("priors", {})
    if family.startswith(("zero", "hurdle")):
        truth |= {"zeros:Intercept": -0.9} | ({"zeros:x": -0.4} if "zeros" in options else {})
    truth |= own | members
    options = extra | options | {"family": family, "correlation": structure}
    data = ps.CopulaRegression("y ~ x", frame(n, seed), **options).simulate(truth, seed=seed + 1000)
    if censor:
        limit = np.random.default_rng(seed + 2000).choice(data.y.quantile([0.4, 0.7, 0.9]), n)
        data = data.assign(y=np.minimum(data.y, limit), seen=(data.y <= limit) * 1)
        options["event"] = "seen"
    return ps.CopulaRegression("y ~ x", data, **options), truth


def fixed_at(model, values):
    """A fit whose parameters are all known."""
    priors = {name: ps.priors.Fixed(value) for name, value in values.items()}
    assert "cutpoint2" not in values, "Later cutpoints cannot be fixed."
    return model.replace(priors=priors).fit("ml", seed=1, mc_error=0.002)


class Law:
    """Zero, or else a draw of `rest`. `weight` multiplies the probabilities of `rest` above 0."""

    def __init__(self, rest, weight):
        self.rest, self.weight = rest, weight

    def cdf(self, y):
        return np.where(y < 0, 0, 1 - self.weight * self.rest.sf(y))

    def logpmf(self, y):
        return np.log(self.cdf(y) - self.cdf(y - 1))

    def logpdf(self, y):
        positive = np.log(self.weight) + self.rest.logpdf(y + (y == 0))
        return np.where(y == 0, np.log(self.cdf(y)), positive)


class Lumps:
    """A Poisson number of gamma variables, given that it is not zero."""

    def __init__(self, mean, dispersion, power):
        self.rate = mean ** (2 - power) / (dispersion * (2 - power))
        counts = np.arange(1, 80)[:, None]
        self.shares = stats.poisson.pmf(counts, self.rate) / -np.expm1(-self.rate)
        scale = dispersion * (power - 1) * mean ** (power - 1)
        self.sums = stats.gamma(counts * (2 - power) / (power - 1), scale=scale)

    def sf(self, y):
        return np.sum(self.shares * self.sums.sf(y), axis=0)

    def logpdf(self, y):
        return np.log(np.sum(self.shares * self.sums.pdf(y), axis=0))


class Categories(Law):
    def __init__(self, cutpoints, eta, inverse_link):
        self.ends, self.eta, self.inverse_link = np.r_[-50, cutpoints, 50], eta, inverse_link

    def cdf(self, y):
        return self.inverse_link(self.ends[y.astype(int)] - self.eta)


def distribution(model, values, data=None):
    data, family = model.data if data is None else data, model._bound.family
    eta = values.get("Intercept", 0) + values["x"] * data.x.to_numpy()
    inverse_link = {
        "identity": lambda x: x,
        "log": np.exp,
        "inverse": np.reciprocal,
        "logit": special.expit,
        "probit": special.ndtr,
        "cloglog": lambda x: -np.expm1(-np.exp(x)),
    }[family.link.name]
    if family.name == "ordinal":
        return Categories([values[x] for x in family.names], eta, inverse_link)
    name = family.name.removeprefix("zero_inflated_").removeprefix("hurdle_")
    mean = inverse_link(eta) * (data.e.to_numpy() if "exposure" in EVERY_MARGIN[name][0] else 1)
    own = values.get(family.names[0]) if family.names else None
    if "dispersion:x" in values:
        own = np.exp(values["dispersion:Intercept"] + values["dispersion:x"] * data.x.to_numpy())
    if name == "tweedie":
        return Law(lumps := Lumps(mean, own, values["power"]), -np.expm1(-lumps.rate))
    law = {
        "gaussian": lambda: stats.norm(mean, own),
        "poisson": lambda: stats.poisson(mean),
        "binomial": lambda: stats.binom(data.m.to_numpy(), mean),
        "negative_binomial": lambda: stats.nbinom(1 / own, 1 / (1 + own * mean)),
        "beta": lambda: stats.beta(mean * own, (1 - mean) * own),
        "gamma": lambda: stats.gamma(own, scale=mean / own),
        "weibull": lambda: stats.weibull_min(own, scale=mean),
        "student_t": lambda: stats.t(values["df"], mean, own),
        "lognormal": lambda: stats.lognorm(own, scale=mean),
        "volatility": lambda: stats.norm(0, np.sqrt(mean)),
        "beta_binomial": lambda: stats.betabinom(data.m.to_numpy(), mean * own, (1 - mean) * own),
    }[name]()
    if name == family.name:
        return law
    kept = special.expit(-values["zeros:Intercept"] - values.get("zeros:x", 0) * data.x.to_numpy())
    return Law(law, kept / law.sf(0) if family.name.startswith("hurdle") else kept)


def matrix(model, values, data=None):
    """The correlation of the rows, from its definition."""
    spec, data = model.correlation, model.data if data is None else data

    def lags(name):
        return np.abs(np.subtract.outer(*[data[name].to_numpy()] * 2))

    def series(name):
        ar, ma = ([values[x] for x in sorted(values) if x[:2] == kind] for kind in ("ar", "ma"))
        return arma_acf(np.r_[1, -np.array(ar)], np.r_[1, ma], lags(name).max() + 5)[lags(name)]

    if isinstance(spec, ps.ARMA):
        cells = series("t")
    elif isinstance(spec, ps.Crossed):
        cells = sum(values[f"rho_{x}"] * (lags(x) == 0) for x in spec.columns)
    elif isinstance(spec, ps.Spatial):
        d, k = cdist(*[data[["sx", "sy"]]] * 2) / values["range"] + 1e-30, spec.smoothness
        cells = np.exp(-(d ** {"gaussian": 2, "exponential": 1}.get(spec.kernel, spec.power or 1)))
        cells = 2 ** (1 - k) / special.gamma(k) * d**k * special.kv(k, d) if k else cells
        if spec.kernel == "spherical":
            cells = np.where(d < 1, 1 - 1.5 * d + 0.5 * d**3, 0)
        cells *= 1 - values.get("nugget", 0)
    elif isinstance(spec, ps.Independent):
        cells = np.zeros((len(data),) * 2)
    elif spec.structure == "exponential":
        cells = np.exp(-lags(spec.time) / values["range"]) * (lags("g") == 0)
    elif spec.structure == "unstructured":
        pairs = [[f"rho_{min(a, b)}_{max(a, b)}" for a in data.visit] for b in data.visit]
        cells = np.vectorize(lambda x: values.get(x, 0.0))(pairs) * (lags("g") == 0)
    else:
        cells = (values["rho"] if "rho" in values else series("visit")) * (lags("g") == 0)
    np.fill_diagonal(cells, 1)
    return cells


def intervals(model, values):
    """The probabilities below and up to each response, and its log density or mass."""
    law, y = distribution(model, values), model.data.y.to_numpy()
    if model._bound.family.discrete:
        return law.cdf(y - 1), law.cdf(y), law.logpmf(y)
    if model._bound.family.has_zeros:
        return np.where(y == 0, 0, law.cdf(y)), law.cdf(y), law.logpdf(y)
    exact = model.data.get("seen", np.ones(len(y))) == 1
    return law.cdf(y), np.where(exact, law.cdf(y), 1), np.where(exact, law.logpdf(y), law.logsf(y))


def log_copula(z, cells):
    return stats.multivariate_normal.logpdf(z, cov=cells) - stats.norm.logpdf(z).sum()


def log_rectangle(lower, upper, cells):
    """Sides that are points contribute a density."""
    known, total, mean = lower == upper, 0.0, np.zeros(len(lower))
    if known.any():
        total = stats.multivariate_normal.logpdf(lower[known], cov=cells[known][:, known])
        weights = linalg.solve(cells[known][:, known], cells[known]).T
        mean, cells = weights @ lower[known], cells - weights @ cells[known]
    if known.all():
        return total
    lower, upper, cells = (lower - mean)[~known], (upper - mean)[~known], cells[~known][:, ~known]
    law = stats.multivariate_normal(cov=cells, maxpts=20_000, abseps=1e-300, releps=1e-4, seed=0)
    return total + np.log(law.cdf(upper, lower_limit=lower))


def log_likelihood(model, values, rows=slice(None)):
    low, high, own = (x[rows] for x in intervals(model, values))
    lower, upper, points = special.ndtri(low), special.ndtri(high), low == high
    densities = np.sum(own[points] - stats.norm.logpdf(lower[points]))
    return densities + log_rectangle(lower, upper, matrix(model, values)[rows][:, rows])

"""Latent Gaussian models by dense algebra and by quadrature, from their definitions."""

import numpy as np
from scipy import linalg, special, stats

import pyspatial as ps
from pyspatial.components.terms.autoregression import ar_coefficients


def _scaled_inverse(structure, scale=True):
    covariance = np.linalg.pinv(structure, hermitian=True, rtol=1e-10)
    return covariance / (stats.gmean(covariance.diagonal()) if scale else 1)


def besag_covariance(graph):
    adjacency, covariance = graph.adjacency.toarray(), np.eye(len(graph))
    for component in set(graph.components):
        own = np.ix_(*[np.flatnonzero(graph.components == component)] * 2)
        if adjacency[own].any():
            covariance[own] = _scaled_inverse(np.diag(adjacency[own].sum(1)) - adjacency[own])
    return covariance


def walk_covariance(term, knots, sd, trend_sd):
    gaps = np.diff(knots) / np.median(np.diff(knots))
    gaps, size = np.append(gaps, 1) if term.cyclic else gaps, len(knots)
    steps = (np.roll(np.eye(size), 1, axis=1) - np.eye(size))[: len(gaps)]
    stiffness = steps.T @ (steps / gaps[:, None])
    if isinstance(term, ps.RW1):
        return sd**2 * _scaled_inverse(stiffness, term.scale)
    inner = slice(None) if term.cyclic else slice(1, -1)
    mass = (np.abs(steps).T @ gaps / 2)[inner]
    curve = sd**2 * _scaled_inverse(stiffness[:, inner] @ (stiffness[inner] / mass[:, None]))
    if term.cyclic:
        return curve
    line = (knots - knots.mean()) / np.ptp(knots)
    level_ends = np.eye(size) - np.outer(line, np.eye(size)[-1] - np.eye(size)[0])
    return level_ends @ curve @ level_ends.T + trend_sd**2 * np.outer(line, line)


def _lag_powers(rho, times):
    return rho ** np.abs(np.subtract.outer(times, times))


def _structured(term, model, values):
    data, name = model.data, term.label
    sd = values[f"{name}_sd"]
    if isinstance(term, ps.SPDE):
        kappa2, mass = 8 / values[f"{name}_range"] ** 2, term.mesh.mass
        operator = np.diag(kappa2 * mass) + term.mesh.stiffness.toarray()
        nodes = np.linalg.inv(operator @ (operator / mass[:, None])) * 4 * np.pi * kappa2 * sd**2
        weights = term.mesh.project(data[[term.x, term.y]])[0].toarray()
        in_time = _lag_powers(values[f"{name}_rho"], data[term.time].to_numpy()) if term.time else 1
        return weights @ nodes @ weights.T * in_time
    column = data[term.column].to_numpy()
    if isinstance(term, ps.IID):
        return sd**2 * np.equal.outer(column, column)
    if isinstance(term, ps.AR1):
        return sd**2 * _lag_powers(values[f"{name}_rho"], column)
    if isinstance(term, ps.Besag | ps.BYM2):
        phi, at = values.get(f"{name}_phi", 1), term.graph.areas.get_indexer(column)
        return (
            sd**2
            * (phi * besag_covariance(term.graph) + (1 - phi) * np.eye(len(term.graph)))[
                np.ix_(at, at)
            ]
        )
    knots, at = np.unique(column, return_inverse=True)
    trend_sd = getattr(model.priors.get(f"{name}_trend"), "sd", None)
    return walk_covariance(term, knots, sd, trend_sd)[np.ix_(at, at)]


def _states(term, model, values):
    """By the recursion itself: the mean and covariance that a DLM term gives the rows."""
    transition, times = term.transition(values), model._bound.axis.positions
    noise = np.diag([values[name] ** 2 if name else 0 for name in term.noise_sds])
    if hasattr(term, "partial"):
        assert np.allclose(transition[0], ar_coefficients([values[x] for x in term.partial]))
        variances = [linalg.solve_discrete_lyapunov(transition, noise)]
    else:
        variances = [np.diag(term.initial_sd**2)]
    powers, loads = [np.eye(len(noise))], term.observation(model.data)
    for _ in range(times.max()):
        variances.append(transition @ variances[-1] @ transition.T + noise)
        powers.append(transition @ powers[-1])
    covariance = np.zeros((len(times),) * 2)
    for i, j in zip(*np.nonzero(np.subtract.outer(times, times) >= 0), strict=True):
        lagged = powers[times[i] - times[j]] @ variances[times[j]]
        covariance[i, j] = covariance[j, i] = loads[i] @ lagged @ loads[j]
    return np.array(
        [f @ powers[t] @ term.initial_mean for f, t in zip(loads, times, strict=True)]
    ), covariance


def prior_predictor(model, values):
    """The prior mean and covariance of the linear predictor of every row."""
    coefficients = model._bound.coefficients
    design = coefficients.design.matrix - model._bound.latent.covariate_centre
    mean = design @ coefficients.mean + model._bound.response.offset
    covariance = design @ coefficients.root @ (design @ coefficients.root).T
    for stated, bound in zip(model._bound.arguments["terms"], model._bound.terms, strict=True):
        own = (
            _states(bound, model, values)
            if isinstance(model, ps.DLM)
            else (0, _structured(stated, model, values))
        )
        mean, covariance = mean + own[0], covariance + own[1]
    return mean, covariance


def gaussian_posterior(model, values):
    """The log-likelihood, and the posterior mean and variance of every row's linear predictor."""
    mean, covariance = prior_predictor(model, values)
    seen, y = model._bound.response.observed, model._bound.response.values
    total = covariance[np.ix_(seen, seen)] + values["sigma"] ** 2 * np.eye(seen.sum())
    gain = np.linalg.solve(total, covariance[seen]).T
    return (
        stats.multivariate_normal(mean[seen], total).logpdf(y[seen]),
        mean + gain @ (y - mean)[seen],
        (covariance - gain @ covariance[seen]).diagonal(),
    )


def some_values(model, seed):
    """Parameters near their starting values, by name and unconstrained."""
    parameters = model._bound.parameters
    u = parameters.initial() + 0.5 * np.random.default_rng(seed).normal(size=len(parameters.free))
    return parameters.values(u), u


class RandomIntercepts:
    """The exact posterior of `simulated.random_intercepts`, on a grid of intercept and sd."""

    def __init__(self, model, intercepts, sds):
        family, response = model._bound.family, model._bound.response
        self.intercept, self.sd = (x.ravel() for x in np.meshgrid(intercepts, sds))
        z = np.linspace(-6, 6, 121)
        self.effects = self.sd[:, None] * z
        eta, groups = self.intercept[:, None] + self.effects, model.data["group"].to_numpy()
        patterns = [
            tuple(np.sort(response.values[response.observed & (groups == g)]))
            for g in np.unique(groups)
        ]
        self.patterns, self.given, self._family = patterns, {}, family
        self.log_posterior = model.priors["Intercept"].log_density(self.intercept)
        self.log_posterior += model.priors["iid_group_sd"].log_density(self.sd)
        by_value = {y: family.log_density(y, eta) for pattern in patterns for y in set(pattern)}
        for pattern in set(patterns):
            joint = special.log_softmax(-(z**2) / 2) + sum(by_value[y] for y in pattern) + 0 * eta
            self.log_posterior += patterns.count(pattern) * special.logsumexp(joint, axis=1)
            self.given[pattern] = special.softmax(joint, axis=1)
        self.weights = special.softmax(self.log_posterior)
        cell = (intercepts[1] - intercepts[0]) * (sds[1] - sds[0])
        self.log_evidence = special.logsumexp(self.log_posterior) + np.log(cell)

    def moments(self, name):
        """Mean and sd; for "iid_group", arrays by group."""
        if name == "iid_group":
            powers = {
                x: [self.weights @ (p * self.effects**k).sum(1) for k in (1, 2)]
                for x, p in self.given.items()
            }
            first, second = np.array([powers[x] for x in self.patterns]).T
        else:
            values = self.intercept if name == "Intercept" else self.sd
            first, second = self.weights @ values, self.weights @ values**2
        return first, np.sqrt(second - first**2)

    def errors(self, fit):
        """A fit's largest error of a mean, in sds, and of an sd, as a share."""
        errors = []
        for name in ("Intercept", "iid_group_sd", "iid_group"):
            table = fit.effect(name) if name == "iid_group" else fit.summary().loc[[name]]
            mean, sd = self.moments(name)
            errors.append([abs((table["mean"] - mean) / sd).max(), abs(table["sd"] / sd - 1).max()])
        return np.max(errors, axis=0)

    def predictive(self, group, y, function="log_density"):
        """The posterior mean of the density, or of the distribution function, at a new response."""
        values = getattr(self._family, function)(y, self.intercept[:, None] + self.effects)
        values = np.exp(values) if function == "log_density" else values
        return self.weights @ (self.given[self.patterns[group]] * values).sum(axis=1)

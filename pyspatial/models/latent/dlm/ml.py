"""Maximum likelihood for a Gaussian DLM. Priors play no part, except that fixed values hold."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import optimize

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.core.criteria import likelihood_criteria
from pyspatial.core.result import Problem, Result
from pyspatial.core.summaries import summarise_normal
from pyspatial.errors import InputError
from pyspatial.linalg.differences import slopes_and_hessian
from pyspatial.models.latent.dlm.diffuse import Diffuse, DiffuseLikelihood
from pyspatial.models.latent.dlm.joined import Joined
from pyspatial.progress import progress_bar

_AT_BOUNDARY = 1e-5  # an sd is zero if making it so costs less log-likelihood than this
_ROUNDINGS = 45  # the last search ends once a step gains only so many rounding errors
_STEP = 1e-5  # of central differences: rounding and curvature both leave about 1e-8


class _Likelihood:
    """In coordinates v: an sd is |unit sinh v|, so that zero is inside, and a rho is tanh v."""

    def __init__(self, joined: Joined) -> None:
        self.joined, self._parameters = joined, joined.latent.parameters
        self.is_sd = np.array([member.is_sd for member in self._parameters.free], bool)
        self._units = np.array([member.start or 1.0 for member in self._parameters.free]) / 30
        self._cached = lru_cache(maxsize=1)(self._filter)

    def natural(self, v: Array) -> Array:
        return np.where(self.is_sd, np.abs(self._units * np.sinh(v)), np.tanh(v))

    def slopes(self, v: Array) -> Array:
        return np.where(self.is_sd, self._units * np.cosh(v), np.cosh(v) ** -2.0)

    def coordinates(self, values: Array) -> Array:
        return np.where(
            self.is_sd, np.arcsinh(values / self._units), np.arctanh(values * ~self.is_sd)
        )

    def _filter(self, v: tuple[float, ...]) -> Diffuse:
        free = zip(self._parameters.free_names, self.natural(np.array(v)), strict=True)
        return Diffuse(self.joined, self._parameters.fixed | dict(free))

    def at(self, v: Array) -> Diffuse:
        return self._cached(tuple(v))


class _Objective:
    """Minus the log-likelihood, with the coefficients at their best."""

    def __init__(self, likelihood: _Likelihood, start: Array) -> None:
        self._likelihood, self._filter = likelihood, DiffuseLikelihood(likelihood.joined)
        axes = np.eye(len(start))
        self._moves = _STEP * np.vstack([np.zeros(len(start)), axes, -axes])

    def at_each(self, points: Array) -> Array:
        found = self._filter(self._likelihood.natural(points))
        return np.where(np.isfinite(found), -found, 1e100)

    def __call__(self, v: Array) -> tuple[float, Array]:
        """With its gradient."""
        found = self.at_each(v + self._moves)
        return found[0], (found[1 : len(v) + 1] - found[len(v) + 1 :]) / (2 * _STEP)


def _maximise(likelihood: _Likelihood, start: Array, progress: bool) -> Array:
    """The best of searches from the start, and from each sd in turn being the largest."""
    is_sd, objective = likelihood.is_sd, _Objective(likelihood, start)
    starts = [start, *(start + is_sd * (2.5 * row - 2) for row in np.eye(len(start))[is_sd][:5])]
    bounds = [(-15, 15) if sd else (-7, 7) for sd in is_sd]
    found = []
    with progress_bar("Maximising the likelihood", len(starts), progress) as advance:
        for each in starts:
            found.append(optimize.fmin_l_bfgs_b(objective, each, bounds=bounds))
            advance(1)
    best = min(found, key=lambda x: x[1])[0]
    best = optimize.fmin_l_bfgs_b(objective, best, bounds=bounds, factr=_ROUNDINGS, pgtol=1e-7)[0]
    best = np.where(is_sd, np.abs(best), best)
    for j in np.flatnonzero(is_sd):
        zeroed = np.where(np.arange(len(best)) == j, 0, best)
        at_zero, at_best = objective.at_each(np.array([zeroed, best]))
        best = zeroed if at_zero < at_best + _AT_BOUNDARY else best
    return best


def _covariances(
    likelihood: _Likelihood, best: Array, inside: Array
) -> tuple[dict[str, Array], bool]:
    """Of the whitened coefficients and the parameters `inside` their range; and if all is well."""
    centre, root = likelihood.at(best).coefficients, likelihood.at(best).coefficient_root
    count = len(centre)

    def terms(move: Array) -> Array:
        v = best.copy()
        v[inside] += move[count:]
        return likelihood.at(v).log_densities(centre + root @ move[:count])

    steps = np.append(np.full(count, 0.1), np.full(inside.sum(), 1e-3))
    if not len(steps):
        return dict.fromkeys(("hessian", "sandwich"), np.zeros((0, 0))), True
    scores, hessian = slopes_and_hessian(terms, steps)
    peaked = np.linalg.eigvalsh(-hessian).min() > 1e-5
    inverse = np.linalg.inv(-hessian) if peaked else np.full_like(hessian, np.nan)
    gradient = scores.sum(axis=1)
    to_natural = np.diag(np.append(np.zeros(count), likelihood.slopes(best)[inside]))
    to_natural[:count, :count] = root
    kinds = {"hessian": inverse, "sandwich": inverse @ scores @ scores.T @ inverse}
    converged = peaked and gradient @ inverse @ gradient < 1e-2
    return {kind: to_natural @ x @ to_natural.T for kind, x in kinds.items()}, bool(converged)


def fit_ml(
    joined: Joined, coefficients: Coefficients, start: Mapping[str, float], progress: bool
) -> Result:
    model, likelihood = joined.latent, _Likelihood(joined)
    free = model.parameters.free
    model.parameters.check_start(start)
    first = likelihood.coordinates(np.array([start.get(x.name, x.start) for x in free], float))
    with np.errstate(all="ignore"):
        opening = likelihood.at(first)
        if not opening.identified or len(joined.y) <= opening.flat + model.dense_size:
            raise InputError(
                "The data cannot tell the first states and the fixed effects apart: there are too "
                "few responses, or a term repeats the intercept or a covariate. Remove that one "
                '(with "0 +" for the intercept), or fit by "laplace".'
            )
        best = _maximise(likelihood, first, progress) if free else first
        inside = ~(likelihood.is_sd & (best == 0))
        covariances, converged = _covariances(likelihood, best, inside)
    fitted, count = likelihood.at(best), model.dense_size
    names = [name for name, free in zip(coefficients.names, coefficients.free, strict=True) if free]
    values = np.append(
        coefficients.values(fitted.coefficients)[coefficients.free], likelihood.natural(best)
    )
    table = pd.DataFrame(
        {"estimate": values}, pd.Index([*names, *(x.name for x in free)], name="parameter")
    )
    root = coefficients.root[coefficients.free]
    for kind, covariance in covariances.items():
        variances = np.full(len(free), np.nan)
        variances[inside] = covariance.diagonal()[count:]
        table[kind] = np.sqrt(
            np.append((root @ covariance[:count, :count] @ root.T).diagonal(), variances)
        )

    times, marginals = np.arange(joined.axis.size), {}
    states = fitted.smoothed(len(times))
    for name, row in joined.reports().items():
        effect = model.effects.rows(model.slices[name])
        mean, variance = fitted.read(states, times, np.tile(row, (len(times), 1)), effect.dense)
        marginals[name] = summarise_normal(mean + effect.offset, np.sqrt(variance))
    loglik = fitted.log_densities().sum()
    criteria = likelihood_criteria(loglik, len(table), len(joined.y))
    what = (
        "The likelihood has no clear maximum here: it is flat, or still rising, in some direction."
    )
    problems = (
        [] if converged else [Problem(what, 'Remove a term, try start=, or fit by "laplace".')]
    )
    diagnostics: dict[str, float] = {
        "diffuse_states": fitted.flat,
        "sds_at_zero": int((~inside).sum()),
    }
    return Result(
        marginals=marginals,
        estimates=table,
        criteria=criteria,
        diagnostics=diagnostics,
        problems=problems,
    )

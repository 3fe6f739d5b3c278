"""Maximum likelihood for the Gaussian model."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import optimize, special

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.priors import Uniform
from pyspatial.core.criteria import likelihood_criteria
from pyspatial.core.result import Problem, Result
from pyspatial.errors import InputError
from pyspatial.linalg.differences import slopes_and_hessian
from pyspatial.models.glg.likelihood import Likelihood, Theta
from pyspatial.models.glg.observations import Columns, Observations
from pyspatial.models.glg.priors import CovarianceParameters

_SEARCHES = 3
_NUGGET_KNEE = 1e-4  # the search is on log(nugget_ratio + knee), so that it can reach zero


class Regression(Protocol):
    """As in `Likelihood`."""

    @property
    def gamma(self) -> Array: ...
    @property
    def gamma_root(self) -> Array: ...
    def at(self, gamma: Array) -> float: ...
    def profiled(self) -> tuple[float, float]: ...


class Search(NamedTuple):
    """`shortest` and `longest` are distances between sites. With no `start`, several are tried."""

    likelihood: Callable[[Theta], Regression]
    shortest: float
    longest: float
    repeats: bool
    start: Theta | None = None


def dense_search(data: Observations) -> Search:
    shortest, longest = data.distances[data.distances > 0].min(), data.distances.max()
    return Search(partial(Likelihood, data), shortest, longest, data.repeats > 0)


def _search_space(search: Search) -> dict[str, tuple[float, float, list[float]]]:
    """Each parameter's limits and starting values."""
    shortest, longest = search.shortest, search.longest
    return {
        "nugget_ratio": (1e-10 if search.repeats else 0.0, 1e4, [0.01, 0.2, 2.0]),
        "range": (shortest / 20, 100 * longest, [x * longest for x in (0.01, 0.04, 0.15, 0.6)]),
        "smoothness": (0.02, 20.0, [0.5, 2.0]),
        "anisotropy_ratio": (1.0, 100.0, [2.0]),
        "anisotropy_angle": (-math.inf, math.inf, [0.0, 45.0, 90.0, 135.0]),
    }


def _to_search(name: str, value: float) -> float:
    if name == "anisotropy_angle":
        return math.radians(value)
    return math.log(value + _NUGGET_KNEE * (name == "nugget_ratio"))


def _from_search(name: str, x: float) -> float:
    if name == "anisotropy_angle":
        return math.degrees(x) % 180
    return max(math.exp(x) - _NUGGET_KNEE * (name == "nugget_ratio"), 0.0)


def _maximise(
    search: Search, parameters: CovarianceParameters, sigma: float
) -> tuple[dict, list[str]]:
    """The estimates, and the names of those that ended at a limit."""
    space = {name: x for name, x in _search_space(search).items() if name in parameters.free_names}
    known = {"sigma": sigma} | parameters.fixed
    if search.start is not None:
        space = {x: (*own[:2], [np.clip(search.start[x], *own[:2])]) for x, own in space.items()}

    def evaluate(x: Array) -> tuple[float, dict[str, float]]:
        theta = known | {name: _from_search(name, x[i]) for i, name in enumerate(space)}
        given = search.likelihood(theta)
        if "sigma" in parameters.fixed:
            return given.at(given.gamma), theta
        value, sigma = given.profiled()
        return value, theta | {"sigma": sigma}

    if not space:
        return evaluate(np.zeros(0))[1], []
    bounds = [[_to_search(name, x) for x in space[name][:2]] for name in space]
    grid = itertools.product(*([_to_search(name, x) for x in space[name][2]] for name in space))
    starts = sorted(map(np.array, grid), key=lambda x: -evaluate(x)[0])[:_SEARCHES]
    offset = evaluate(starts[0])[0]  # the stopping rule must not depend on units
    found = [
        optimize.minimize(
            lambda x: offset - evaluate(x)[0],
            start,
            method="L-BFGS-B",
            jac="3-point",
            bounds=bounds,
            options={"ftol": 1e-11, "gtol": 1e-5, "finite_diff_rel_step": 1e-5},
        )
        for start in starts
    ]
    best = min(found, key=lambda each: each.fun).x
    at_limit = np.abs(best[:, None] - bounds).min(axis=1) < 1e-3
    return evaluate(best)[1], list(itertools.compress(space, at_limit))


def _standard_errors(
    search: Search, theta: Theta, names: list[str]
) -> tuple[dict[str, float], list[Problem]]:
    """From the curvature of the profile log-likelihood."""
    steps = np.array([0.1 if name == "anisotropy_angle" else 2e-3 * theta[name] for name in names])

    def profile(x: Array) -> float:
        moved = {name: theta[name] + x[i] * steps[i] for i, name in enumerate(names)}
        given = search.likelihood({**theta, **moved})
        return given.at(given.gamma)

    slope, hessian = slopes_and_hessian(profile, np.ones(len(names)))
    if not np.all(np.linalg.eigvalsh(-hessian) > 1e-11):
        what = "The likelihood is flat in some direction: the covariance is not identified."
        return {}, [Problem(what, "Give the smoothness or range a Fixed value, or use fit('hmc').")]
    covariance = np.linalg.inv(-hessian)
    errors = dict(zip(names, steps * np.sqrt(covariance.diagonal()), strict=True))
    if slope @ covariance @ slope > 0.01:
        what = "The search stopped short of the maximum likelihood."
        return errors, [Problem(what, "Give the smoothness a Fixed value, or use fit('hmc').")]
    return errors, []


def require_residuals(data: Columns) -> None:
    if data.residual_sd <= 1e-13 * np.abs(data.y).max():
        raise InputError(
            "The covariates fit the response exactly, so the likelihood has no maximum. "
            "Check the response and the formula."
        )


def maximum_likelihood(
    data: Columns, parameters: CovarianceParameters, coefficients: Coefficients, search: Search
) -> Result:
    """`data` has a flat prior. Of the other priors only `Fixed` ones count."""
    require_residuals(data)
    theta, at_limit = _maximise(search, parameters, data.residual_sd)
    interior = [name for name in parameters.free_names if name not in at_limit]
    errors, problems = _standard_errors(search, theta, interior)
    for name in at_limit:
        if name != "nugget_ratio" or theta[name] > 1 or search.repeats:  # no nugget is an answer
            what = f"The likelihood still rises at {name} = {theta[name]:.3g}, the search's limit."
            problems.append(Problem(what, f"Give {name} a Fixed value, or use fit('hmc')."))

    given = search.likelihood(theta)
    spread = np.linalg.norm(data.coefficient_root(given.gamma_root), axis=1)
    every = zip(coefficients.names, data.coefficients(given.gamma), spread, strict=True)
    rows = [*itertools.compress(every, coefficients.free)]
    rows += [(name, theta[name], errors.get(name, np.nan)) for name in parameters.free_names]
    table = pd.DataFrame(rows, columns=["parameter", "estimate", "hessian"]).set_index("parameter")
    criteria = likelihood_criteria(given.at(given.gamma), len(rows), len(data.y))
    return Result(estimates=table, criteria=criteria, problems=problems)


def _likely_angle(
    likelihood: Callable[[Theta], Regression], parameters: CovarianceParameters
) -> float:
    """A rough direction of anisotropy, in degrees from 0 to 180."""
    theta = parameters.values(parameters.initial())
    theta.pop("tail", None)
    angles = np.arange(0, 180, 15.0)
    logs = [
        likelihood(
            theta | {"anisotropy_angle": angle, "range": theta["range"] * factor}
        ).profiled()[0]
        for factor in (0.1, 0.3, 1.0)
        for angle in angles
    ]
    weights = special.softmax(logs).reshape(3, -1).sum(axis=0)
    return float(np.angle(weights @ np.exp(2j * np.radians(angles)), deg=True) / 2 % 180)


def turned_to_data(
    parameters: CovarianceParameters, likelihood: Callable[[Theta], Regression]
) -> CovarianceParameters:
    """A uniform direction is the same on any half turn: take one whose ends are unlikely."""
    prior = parameters["anisotropy_angle"].prior if "anisotropy_angle" in parameters.names else None
    if not isinstance(prior, Uniform) or prior.upper - prior.lower != 180:
        return parameters
    centre = _likely_angle(likelihood, parameters)
    return parameters.changed("anisotropy_angle", prior=Uniform(centre - 90, centre + 90))

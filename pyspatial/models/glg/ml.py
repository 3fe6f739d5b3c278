"""Maximum likelihood for the Gaussian model."""

import itertools
import math

import numpy as np
import pandas as pd
from scipy import optimize, special

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.core.criteria import likelihood_criteria
from pyspatial.core.result import Problem, Result
from pyspatial.errors import InputError
from pyspatial.linalg.differences import slopes_and_hessian
from pyspatial.models.glg.likelihood import Likelihood, Theta
from pyspatial.models.glg.observations import Observations
from pyspatial.models.glg.priors import CovarianceParameters

_SEARCHES = 3
_NUGGET_KNEE = 1e-4  # the search is on log(nugget_ratio + knee), so that it can reach zero


def _search_space(data: Observations) -> dict[str, tuple[float, float, list[float]]]:
    """Each parameter's limits and starting values."""
    shortest, longest = data.distances[data.distances > 0].min(), data.distances.max()
    return {
        "nugget_ratio": (1e-10 if data.repeats else 0.0, 1e4, [0.01, 0.2, 2.0]),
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


def _maximise(data: Observations, parameters: CovarianceParameters) -> tuple[dict, list[str]]:
    """The estimates, and the names of those that ended at a limit."""
    space = {name: x for name, x in _search_space(data).items() if name in parameters.free_names}
    known = {"sigma": data.residual_sd} | parameters.fixed

    def evaluate(x: Array) -> tuple[float, dict[str, float]]:
        theta = known | {name: _from_search(name, x[i]) for i, name in enumerate(space)}
        given = Likelihood(data, theta)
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
    data: Observations, theta: Theta, names: list[str]
) -> tuple[dict[str, float], list[Problem]]:
    """From the curvature of the profile log-likelihood."""
    steps = np.array([0.1 if name == "anisotropy_angle" else 2e-3 * theta[name] for name in names])

    def profile(x: Array) -> float:
        moved = {name: theta[name] + x[i] * steps[i] for i, name in enumerate(names)}
        given = Likelihood(data, {**theta, **moved})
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


def maximum_likelihood(
    data: Observations, parameters: CovarianceParameters, coefficients: Coefficients
) -> Result:
    """`data` has a flat prior. Of the other priors only `Fixed` ones count."""
    if data.residual_sd <= 1e-13 * np.abs(data.y).max():
        raise InputError(
            "The covariates fit the response exactly, so the likelihood has no maximum. "
            "Check the response and the formula."
        )
    theta, at_limit = _maximise(data, parameters)
    interior = [name for name in parameters.free_names if name not in at_limit]
    errors, problems = _standard_errors(data, theta, interior)
    for name in at_limit:
        if name != "nugget_ratio" or theta[name] > 1 or data.repeats:  # no nugget is an answer
            what = f"The likelihood still rises at {name} = {theta[name]:.3g}, the search's limit."
            problems.append(Problem(what, f"Give {name} a Fixed value, or use fit('hmc')."))

    given = Likelihood(data, theta)
    spread = np.linalg.norm(data.coefficient_root(given.gamma_root), axis=1)
    every = zip(coefficients.names, data.coefficients(given.gamma), spread, strict=True)
    rows = [*itertools.compress(every, coefficients.free)]
    rows += [(name, theta[name], errors.get(name, np.nan)) for name in parameters.free_names]
    table = pd.DataFrame(rows, columns=["parameter", "estimate", "hessian"]).set_index("parameter")
    criteria = likelihood_criteria(given.at(given.gamma), len(rows), len(data.y))
    return Result(estimates=table, criteria=criteria, problems=problems)


def likely_angle(data: Observations, parameters: CovarianceParameters) -> float:
    """A rough direction of anisotropy, in degrees from 0 to 180."""
    theta = parameters.values(parameters.initial())
    theta.pop("tail", None)
    angles = np.arange(0, 180, 15.0)
    logs = [
        Likelihood(data, theta | {"anisotropy_angle": angle, "range": theta["range"] * factor})
        for factor in (0.1, 0.3, 1.0)
        for angle in angles
    ]
    weights = special.softmax([given.profiled()[0] for given in logs]).reshape(3, -1).sum(axis=0)
    return float(np.angle(weights @ np.exp(2j * np.radians(angles)), deg=True) / 2 % 180)

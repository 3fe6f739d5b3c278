"""Maximum likelihood: climb the smooth approximation, then correct it by simulation."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import linalg

from pyspatial.arrays import Array
from pyspatial.core.criteria import likelihood_criteria
from pyspatial.core.result import Problem, Result
from pyspatial.errors import FitError, listing
from pyspatial.models.copula.likelihood import Likelihood, Point
from pyspatial.models.copula.objective import Maximum, Objective
from pyspatial.models.copula.simulated import Simulated, corrections

STANDARD_ERRORS = ("hessian", "outer_product", "sandwich")
_SHIFT_ERROR = 0.015  # of the estimates, in standard errors
_LONG_STEP = 0.1  # in standard errors; a longer correction is refined by a second
_LARGE_ERROR = 0.1  # of the log likelihood
_PREDICTIVE_DRAWS = 1000


def log_likelihood(point: Point, tolerance: float, rng: np.random.Generator) -> Simulated:
    found = corrections([point.rectangle], lambda x: x[..., 0], tolerance, rng, 64)
    return found._replace(value=point.approximate() + found.value)


def _corrected(
    likelihood: Likelihood, maximum: Maximum, rng: np.random.Generator
) -> tuple[Maximum, Array, float]:
    """The maximum of the exact likelihood, by a Newton step on the approximation's error.

    Also returns the step and its Monte Carlo error, in standard errors.
    """
    size, space = maximum.root.shape[1], likelihood.space
    reach = 1 / np.maximum(2 * np.abs(maximum.root[space.curved]).max(axis=0, initial=0), 1)
    for _ in range(6):
        steps = (maximum.root * reach).T
        thetas = space.theta(maximum.u + np.vstack([np.zeros(space.size), steps, -steps]))
        points = list(likelihood.points(thetas))
        void = np.array([point is None for point in points[1:]]).reshape(2, size).any(axis=0)
        if not void.any():
            break
        reach = np.where(void, reach / 4, reach)
    else:
        return maximum, np.zeros(size), 0.0

    def slopes_and_bends(errors: Array) -> Array:
        middle, high, low = np.split(errors, [1, 1 + size], axis=-1)
        # Over short steps the changes are too small to measure, and count for that much less.
        return np.concatenate([(high - low) / 2, (high + low - 2 * middle) / 4], axis=-1)

    rectangles = [point.rectangle for point in points if point]
    found = corrections(rectangles, slopes_and_bends, _SHIFT_ERROR, rng)
    clear = np.abs(found.value) > 2 * found.error
    slope, bend = np.split(found.value * clear, 2)
    curvature = np.clip(1 - 4 * bend / reach**2, 0.5, 2)
    step = (maximum.slope + slope / reach) / curvature
    moved = replace(
        maximum, u=maximum.u + maximum.root @ step, root=maximum.root / np.sqrt(curvature)
    )
    if likelihood.at(moved.u) is None:
        return maximum, np.zeros(size), 0.0
    return moved, step, float(found.error[:size].max())


def _covariances(
    likelihood: Likelihood, maximum: Maximum, point: Point, by_block: bool
) -> dict[str, Array]:
    """Of the free parameters on their own scales. NaN where too few units leave one unknown."""
    space, size = likelihood.space, maximum.root.shape[1]
    if by_block:
        terms = likelihood.row_gradients(maximum.u, point) @ maximum.root
        scores = np.add.reduceat(terms, likelihood.layout.starts[:-1])
    else:
        scores = likelihood.one_step_gradients(maximum.u, maximum.root)
    outer, unknown = scores.T @ scores, np.full((size, size), np.nan)
    if len(scores) <= size or not np.isfinite(outer).all():
        inner = [np.eye(size), unknown, unknown]
    else:
        regular = np.linalg.matrix_rank(outer, rtol=1e-10) == size if size else True
        inner = [np.eye(size), linalg.pinvh(outer) if regular else unknown, outer]
    lift = space.jacobian(maximum.u)[space.free] @ maximum.root
    lift[maximum.flat] = np.nan
    return {kind: lift @ x @ lift.T for kind, x in zip(STANDARD_ERRORS, inner, strict=True)}


def _predictive_draws(likelihood: Likelihood, maximum: Maximum, rng: np.random.Generator) -> Array:
    """From the estimates' normal approximation, in opposite pairs, for prediction."""
    space, curved = likelihood.space, likelihood.space.curved
    steps = rng.standard_normal((_PREDICTIVE_DRAWS // 2, maximum.root.shape[1]))
    if 0 < steps.shape[1] < len(steps) / 4:
        steps = np.linalg.qr(steps)[0] * np.sqrt(len(steps))
    steps = steps @ maximum.root.T
    # Near the end of a range, the standard error of a log or logit is huge and means nothing.
    steps[:, curved] /= np.maximum(np.linalg.norm(maximum.root[curved], axis=1), 1)
    theta = space.theta(maximum.u + np.vstack([steps, -steps]))
    return np.where(space.is_valid(theta)[:, None], theta, space.theta(maximum.u))


def maximum_likelihood(
    likelihood: Likelihood,
    maximum: Maximum,
    by_block: bool,
    tolerance: float,
    rng: np.random.Generator,
) -> Result:
    """From the `maximum` of the approximation. `by_block` makes the independent blocks the units
    of the sandwich, in place of the rows.
    """
    space, objective = likelihood.space, Objective(likelihood, posterior=False)
    step, step_error = np.zeros(0), 0.0
    point = likelihood.at(maximum.u)
    if point and maximum.converged and maximum.root.size and not point.rectangle.is_exact:
        maximum, step, step_error = _corrected(likelihood, maximum, rng)
        if np.linalg.norm(step) > _LONG_STEP and (here := objective(maximum.u)):
            along = np.linalg.solve(objective.basis, maximum.root)
            again = objective.maximum(maximum.u, here, along @ along.T, climbs=0)
            maximum, _, step_error = _corrected(likelihood, replace(again, converged=True), rng)
        point = likelihood.at(maximum.u)
    if point is None:
        raise FitError("The likelihood cannot be computed at its maximum.")
    loglik = log_likelihood(point, tolerance, rng)
    covariances = _covariances(likelihood, maximum, point, by_block)
    theta = space.theta(maximum.u)
    with np.errstate(invalid="ignore"):  # degenerate data leave no standard errors
        errors = {kind: np.sqrt(np.diag(x)) for kind, x in covariances.items()}
    result = Result(
        draws={"_theta": _predictive_draws(likelihood, maximum, rng)[None]},
        estimates=pd.DataFrame(
            {"estimate": theta[space.free]} | errors, pd.Index(space.free_names, name="parameter")
        ),
        internal={"u": maximum.u} | {f"covariance:{kind}": x for kind, x in covariances.items()},
        criteria=likelihood_criteria(float(loglik.value), space.size, len(likelihood.rows.y)),
        diagnostics={"loglik_mc_error": float(loglik.error), "particles": loglik.particles},
    )
    correction = float(np.linalg.norm(step))
    if not point.rectangle.is_exact:
        result.diagnostics |= {"correction": correction, "estimate_mc_error": step_error}
    problems = result.problems
    if not maximum.converged:
        what = "The search for the maximum did not converge, or the likelihood has a flat ridge."
        if likelihood.rows.zeros.size:
            what += " A group with no extra zeros, or with only zeros, has this effect."
        elif space.family.ordered:
            what += " A covariate that separates the categories has this effect."
        problems.append(Problem(what, 'Simplify the model, or fit with method="hmc".'))
    if edge := list(compress(space.free_names, maximum.flat)):
        what = (
            f"The estimate of {listing(edge)} is at the edge of what is allowed, so it has no "
            "standard error, and the others hold it fixed."
        )
        remedy = 'Use profile() for intervals, simplify the model, or fit with method="hmc".'
        problems.append(Problem(what, remedy))
    if not loglik.error <= max(_LARGE_ERROR, tolerance):
        what = f"The Monte Carlo error of the log-likelihood is still {loglik.error:.2g}."
        problems.append(Problem(what, "Allow for it when comparing models."))
    if correction > 1 or step_error > 0.1 or not point.rectangle.settled:
        what = "The approximation that guides the search is poor for these data."
        problems.append(Problem(what, 'Fit with method="hmc", which needs no such approximation.'))
    return result

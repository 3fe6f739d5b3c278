"""The posterior at many sites: the parameters are integrated, and the rest is kept at a few points.

A result's `internal` has those points with their weights, and at each the rows' cavities and any
factors. Each draw belongs to one point.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from pyspatial.arrays import Array
from pyspatial.core.criteria import criteria_from_pointwise
from pyspatial.core.result import Problem, Result
from pyspatial.core.run import Run
from pyspatial.core.summaries import LEVELS
from pyspatial.errors import FitError
from pyspatial.inference.driver import integrate
from pyspatial.inference.evidence import Evaluations
from pyspatial.inference.integration import Integration
from pyspatial.inference.moments import Moments
from pyspatial.models.glg.large.centring import centre_modes
from pyspatial.models.glg.large.data import ManyObservations
from pyspatial.models.glg.large.marginal import ManyMarginal
from pyspatial.models.glg.large.neighbours import settle
from pyspatial.models.glg.large.rows import OWNER, Rows
from pyspatial.models.glg.posterior import EVIDENCE_ERROR
from pyspatial.models.glg.priors import CovarianceParameters
from pyspatial.progress import progress_bar
from pyspatial.workers import workers

_MOST_MISMATCH = 0.1  # one row could then be 0.4 sd from where propagation would leave it
_MOST_PAIR_SHIFT = 0.6  # in sds; exact sampling differs by up to a quarter of the correction


def _evaluations(marginal: ManyMarginal, points: Array) -> Evaluations:
    known = marginal.evaluated
    return Evaluations.joined(known.get(u.tobytes()) or marginal.evaluate(u[None]) for u in points)


def _few_points(marginal: ManyMarginal, found: Integration) -> Integration:
    """Weights on a few of the points that keep the first two moments of the parameters, along
    their principal axes, and of the first coefficients.
    """
    if len(found.points) == 1:
        return found
    u, weights, there = found.points, found.weights, _evaluations(marginal, found.points)
    centred = u - weights @ u
    variances, axes = np.linalg.eigh(centred.T * weights @ centred)
    z = centred @ axes / np.sqrt(np.maximum(variances, 1e-300))
    gaps = Moments(marginal.parameters, u, there, weights).gaps(u, there, probes_only=True)
    features = np.column_stack([np.ones(len(u)), z, z**2, gaps])
    # Of the weights that do so, those on the least extreme points.
    stress = np.sum(z**2, axis=1) ** 2
    chosen = optimize.linprog(stress, A_eq=features.T, b_eq=weights @ features).x
    if chosen is None:
        return found
    kept = chosen > 1e-9
    return replace(found, points=u[kept], weights=chosen[kept] / chosen[kept].sum())


def _at_point(marginal: ManyMarginal, u: Array) -> dict[str, Array]:
    """`offset` and `squares` give the log-likelihood of gamma, with the field and lambda out."""
    try:
        given, log_evidence, tilted, mismatch = marginal.solve(u)
    except np.linalg.LinAlgError:
        raise FitError("The likelihood fails near the mode. Narrow the priors.") from None
    found = given.cavities._asdict() | ({} if tilted is None else given.sites._asdict())
    offset = log_evidence - given.log_integral + given.constant
    found |= {"gamma": given.gamma, "root": given.gamma_root, "squares": given.squares}
    return found | {"offset": np.array(offset), "mismatch": np.array(mismatch)}


def _dic(at: dict[str, Array], weights: Array, centre: dict[str, Array]) -> dict[str, float]:
    contrasts = np.column_stack([-at["gamma"], np.ones(len(weights))])
    spreads = np.einsum("kia,kij,kja->k", at["root"], at["squares"][:, :-1, :-1], at["root"])
    squares = np.einsum("ki,kij,kj->k", contrasts, at["squares"], contrasts) + spreads
    typical = weights @ contrasts
    at_mean = centre["offset"] - typical @ centre["squares"] @ typical / 2
    p_d = 2 * (at_mean - weights @ (at["offset"] - squares / 2))
    return {"dic": float(2 * p_d - 2 * at_mean), "p_d": float(p_d)}


def _without_hmc(problem: Problem) -> Problem:
    remedy = "Give the smoothness a Fixed value, or narrow the priors."
    return problem._replace(remedy=remedy) if "hmc" in problem.remedy else problem


def _problems(mismatch: float, shift: float) -> list[Problem]:
    causes = []
    if not mismatch < _MOST_MISMATCH:
        causes.append("Expectation propagation did not settle on which rows are outliers.")
    if not shift < _MOST_PAIR_SHIFT:
        causes.append(
            f"Near rows that compete to be the outlier move a parameter by {shift:.1f} sd. "
            "The correction for so large a move is uncertain."
        )
    return [Problem(what, "Drop the rows that are clearly outliers, and refit.") for what in causes]


def many_sites_posterior(
    data: ManyObservations,
    parameters: CovarianceParameters,
    neighbours: int | None,
    run: Run,
    draws: int,
    method: str,
) -> Result:
    with np.errstate(all="ignore"), progress_bar("Fitting", 3, run.progress) as advance:
        settled = settle(data, parameters, neighbours)
        marginal, modes, shift = settled.marginal, settled.modes, 0.0
        if marginal.mixing:
            modes, shift = centre_modes(marginal, modes)
        advance(1)
        found = _few_points(marginal, integrate(marginal, method, modes))
        advance(1)
        marginal, centre = marginal.on(settled.field), found.weights @ found.points
        if marginal.mixing:
            marginal.start_from(centre)
        with workers(marginal.cost) as each:
            at_centre, *points = each(lambda u: _at_point(marginal, u), [centre, *found.points])
    at = {name: np.array([point[name] for point in points]) for name in at_centre}
    u, owner = found.draw(run.rng, draws)
    values, normals = parameters.values(u), run.rng.standard_normal((draws, len(data.prior) - 1))
    gamma = at["gamma"][owner] + np.einsum("sij,sj->si", at["root"][owner], normals)
    drawn = {"coefficients": data.coefficients(gamma)}
    drawn |= {name: values[name] for name in parameters.free_names} | {OWNER: owner}
    result = Result(
        draws={name: x[None] for name, x in drawn.items()},
        marginals=found.marginals(),
        internal=Rows.to_store(parameters.values(found.points), found.weights, at),
        diagnostics=found.diagnostics() | {EVIDENCE_ERROR: settled.evidence_error},
        problems=[_without_hmc(problem) for problem in found.problems()],
    )
    settled.report(result)
    rows = Rows(data, result)
    pointwise = rows.pointwise()
    result.internal |= {f"pointwise:{name}": x for name, x in pointwise.items()}
    result.criteria = criteria_from_pointwise(pointwise, 0.0) | _dic(at, found.weights, at_centre)
    result.criteria["log_marginal_likelihood"] = found.log_evidence
    if marginal.mixing:
        result.marginals["mixing"] = rows.mixing_summary(LEVELS)
        mismatch = float(found.weights @ at["mismatch"])
        result.diagnostics |= {"mismatch": mismatch, "pair_shift": shift}
        result.problems += _problems(mismatch, shift)
    return result

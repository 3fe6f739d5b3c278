"""The Laplace fit: a mixture of exact Gaussian posteriors, over a design of the parameters."""

from collections.abc import Mapping

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.result import Result
from pyspatial.core.run import Run
from pyspatial.errors import require_choice, require_count
from pyspatial.inference.driver import METHODS, integrate
from pyspatial.inference.integration import Integration
from pyspatial.inference.laplace.marginals import Mixture
from pyspatial.inference.surrogate import Chart
from pyspatial.models.space_time.completion import Completion, require_room
from pyspatial.models.space_time.conditional import sets_at_once
from pyspatial.models.space_time.marginal import Marginal
from pyspatial.models.space_time.panel import Panel
from pyspatial.progress import progress_bar

_USUAL_VALUES, _FEWEST_DRAWS, _USUAL_DRAWS = 10_000_000, 200, 2000
_LEFT_OUT_WORK = 5e9


def _mixture_summary(weights: Array, moments: Array) -> Array:
    means, sds = moments.reshape(len(weights), 2, -1).swapaxes(0, 1)
    summary = Mixture(weights, means, sds, np.zeros(means.shape[1])).summary()
    return summary.reshape(len(summary), *moments.shape[2:])


def left_out_at(u: Array, marginal: Marginal, integration: Integration) -> Array:
    """The pointwise log-likelihood at each draw. The few design points would upset Pareto k.

    It is exact at as many draws as time allows. With more data than that permits, the posterior
    is narrow, and a quadratic in the parameters gives the rest.
    """
    panel, size = marginal.panel, u.shape[1]
    first, second = np.triu_indices(size)
    count = max(int(_LEFT_OUT_WORK / panel.work(panel.split)), 3 * (len(first) + size + 1))
    if not size:
        return np.repeat(marginal.given(u[:1]).left_out(), len(u), axis=0)
    places = Chart(integration.parameters, integration.mode)(u)
    basis = np.column_stack([np.ones(len(u)), places, places[:, first] * places[:, second]])
    # The most outlying draws are always exact, so that the quadratic is not extrapolated.
    outlying = np.argsort(-np.linalg.norm(np.linalg.qr(basis)[0], axis=1))[: count // 2]
    known = np.append(outlying, np.setdiff1d(np.arange(len(u)), outlying))[:count]
    batches = np.array_split(known, -(-len(known) // sets_at_once(panel)))
    exact = np.concatenate([marginal.given(u[rows]).left_out() for rows in batches])
    result = basis @ (np.linalg.pinv(basis[known]) @ exact)
    result[known] = exact
    return result


def approximate_posterior(
    panel: Panel, run: Run, draws: int | None, method: str, start: Mapping[str, float] | None
) -> Result:
    dynamics, parameters = panel.dynamics, panel.dynamics.parameters
    if draws is None:
        fitting = _USUAL_VALUES // (panel.seen.size * dynamics.size)
        draws = min(max(fitting, _FEWEST_DRAWS), _USUAL_DRAWS)
    require_count("draws", draws, 4)
    require_choice("integration", method, METHODS)
    require_room(panel, draws)
    with progress_bar("Laplace approximation", None, run.progress) as advance:
        marginal = Marginal(panel, start, advance)
        integration = integrate(marginal, method)
        weights, (u, owner) = integration.weights, integration.draw(run.rng, draws)
        left_out = left_out_at(u, marginal, integration)
    theta = dynamics.theta(parameters.values(integration.points))
    made = Completion(panel, theta, weights, owner, run, exact=True)

    states = _mixture_summary(weights, made.by_set["states"])
    marginals = {name: states[:, j] for j, name in enumerate(dynamics.names)}
    marginals["coefficients"] = _mixture_summary(weights, made.by_set["coefficients"])
    for name, summary in marginals.items():
        made.draws[name] += summary[0] - made.draws[name].mean(axis=0)
    scalars = parameters.values(u)
    every = made.draws | {x: scalars[x] for x in parameters.free_names} | {"_left_out": left_out}
    criteria = made.deviance_criteria(
        dynamics.theta(parameters.values(integration.cloud)), integration.cloud_weights
    )
    return Result(
        draws={name: values[None] for name, values in every.items()},
        marginals=marginals | integration.marginals(),
        criteria=criteria | {"log_marginal_likelihood": integration.log_evidence},
        diagnostics=integration.diagnostics(),
        problems=integration.problems(),
        attrs={"integration": method, "draws": draws},
    )

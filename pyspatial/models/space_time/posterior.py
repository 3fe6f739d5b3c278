"""From either engine's values of the parameters to a whole result."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.errors import InputError, require_choice, require_count
from pyspatial.laplace.integration import METHODS
from pyspatial.laplace.marginals import Mixture
from pyspatial.models.base import Run
from pyspatial.models.space_time.conditional import Conditional, columns_at_once, sets_at_once
from pyspatial.models.space_time.dynamics import Theta
from pyspatial.models.space_time.marginal import Marginal
from pyspatial.models.space_time.panel import Panel
from pyspatial.progress import progress_bar
from pyspatial.results.criteria import criteria_from_pointwise
from pyspatial.results.result import Result

MOST_DRAWN_VALUES = 200_000_000
_USUAL_VALUES, _FEWEST_DRAWS, _USUAL_DRAWS = 10_000_000, 200, 2000


def require_room(panel: Panel, samples: int) -> None:
    each = panel.seen.size * (panel.dynamics.size + 1)
    if samples * each > MOST_DRAWN_VALUES:
        raise InputError(
            f"Each draw of this model holds {each:,} numbers, so there is room for "
            f"{MOST_DRAWN_VALUES // each:,} draws in all, not {samples:,}. Lower draws=."
        )


class Completion:
    """Draws all that was integrated out, for weighted sets of parameters.

    Draw i uses the set `owner[i]`. With `exact`, `by_set` also gets means and sds. `draws` has
    the observation errors of the cells without a response as "_unseen", and the pointwise
    log-likelihood as "_left_out".
    """

    def __init__(
        self, panel: Panel, theta: Theta, weights: Array, owner: Array, run: Run, exact: bool
    ) -> None:
        self._panel, self._theta, self._weights = panel, theta, weights
        samples, dynamics = len(owner), panel.dynamics
        self.draws = {
            "coefficients": np.empty((samples, len(panel.centre))),
            **{name: np.empty((samples, *panel.shape)) for name in dynamics.names},
            "_unseen": np.empty((samples, np.sum(~panel.seen))),
        }
        self._mean_errors = np.zeros(panel.shape)
        counts = np.bincount(owner, minlength=len(weights))
        rows = np.split(np.argsort(owner, kind="stable"), np.cumsum(counts)[:-1])
        order, done, parts = np.argsort(-counts, kind="stable"), 0, defaultdict(list)
        with progress_bar("Drawing states", len(order), run.progress) as advance:
            while done < len(order):
                sets = order[done : done + sets_at_once(panel, counts[order[done]])]
                given = Conditional(panel, Theta(*(each[sets] for each in theta)))
                self._draw(given, [rows[i] for i in sets], run.rng)
                for name, values in self._figures(given, exact).items():
                    parts[name].append(values)
                done += len(sets)
                advance(len(sets))
        self.by_set = {x: np.concatenate(parts.pop(x))[np.argsort(order)] for x in list(parts)}
        self.draws["_left_out"] = self.by_set["left_out"][owner]
        self._mean_errors /= samples
        if exact:
            self._mean_errors = np.tensordot(weights, self.by_set["errors"], 1)
            unseen = self.draws["_unseen"]
            unseen += self._mean_errors[~panel.seen] - unseen.mean(axis=0)

    def _draw(self, given: Conditional, rows: list[Array], rng: np.random.Generator) -> None:
        panel, most, step = self._panel, len(rows[0]), columns_at_once(self._panel)
        for first in range(0, most, step):
            count = min(step, most - first)
            wanted = np.arange(first, first + count) < np.array([[len(each)] for each in rows])
            places = np.concatenate([each[first : first + count] for each in rows])
            coefficients, states, errors = (each[wanted] for each in given.sample(rng, count))
            self.draws["coefficients"][places] = coefficients
            for j, name in enumerate(panel.dynamics.names):
                self.draws[name][places] = states[:, j]
            self.draws["_unseen"][places] = errors[:, ~panel.seen]
            self._mean_errors += errors.sum(axis=0)

    def _figures(self, given: Conditional, exact: bool) -> dict[str, Array]:
        figures = {"left_out": given.left_out(), "squares": given.error_squares()}
        if exact:
            means, coefficient_sds, state_sds = given.moments()
            figures["errors"] = means.errors
            figures["coefficients"] = np.stack([means.coefficients, coefficient_sds], axis=1)
            figures["states"] = np.stack([means.states, state_sds], axis=1)
        return figures

    def deviance_criteria(self) -> dict[str, float]:
        """DIC, from the joint density of the responses given the states."""
        field, seen, weights = self._panel.field, self._panel.seen, self._weights
        sd, phi = self._theta.sd[:, 0], self._theta.phi[:, 0]
        mean = weights @ (field.log_determinant(sd, phi, seen) + self.by_set["squares"])
        sd, phi = weights[None] @ sd, weights[None] @ phi
        at_mean = field.log_determinant(sd, phi, seen)[0]
        at_mean += field.sum_of_squares(sd[0], phi[0], self._mean_errors, seen)
        constant = seen.sum() * np.log(2 * np.pi)
        return {"dic": float(constant + 2 * mean - at_mean), "p_d": float(mean - at_mean)}


def _mixture_summary(weights: Array, moments: Array) -> Array:
    means, sds = moments.reshape(len(weights), 2, -1).swapaxes(0, 1)
    summary = Mixture(weights, means, sds, np.zeros(means.shape[1])).summary()
    return summary.reshape(len(summary), *moments.shape[2:])


def _pointwise(weights: Array, left_out: Array) -> dict[str, Array]:
    mean = weights @ left_out
    return {
        "mean": mean,
        "variance": weights @ (left_out - mean) ** 2,
        "log_mean": special.logsumexp(left_out, axis=0, b=weights[:, None]),
        "log_cpo": -special.logsumexp(-left_out, axis=0, b=weights[:, None]),
    }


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
        marginal = Marginal(panel, advance)
        mode, problems = marginal.mode(start)
        integration = marginal.integrate(mode, method)
    weights, (u, owner) = integration.weights, integration.draw(run.rng, draws)
    theta = dynamics.theta(parameters.values(integration.points))
    made = Completion(panel, theta, weights, owner, run, exact=True)

    states = _mixture_summary(weights, made.by_set["states"])
    marginals = {name: states[:, j] for j, name in enumerate(dynamics.names)}
    marginals["coefficients"] = _mixture_summary(weights, made.by_set["coefficients"])
    for name, summary in marginals.items():
        made.draws[name] += summary[0] - made.draws[name].mean(axis=0)
    scalars, pointwise = parameters.values(u), _pointwise(weights, made.by_set["left_out"])
    every = made.draws | {name: scalars[name] for name in parameters.free_names}
    criteria = criteria_from_pointwise(pointwise, np.nan) | made.deviance_criteria()
    return Result(
        draws={name: values[None] for name, values in every.items()},
        marginals=marginals | integration.marginals(),
        internal={f"pointwise:{name}": values for name, values in pointwise.items()},
        criteria=criteria | {"log_marginal_likelihood": integration.log_evidence},
        diagnostics=integration.diagnostics(),
        problems=integration.problems() + problems,
        attrs={"integration": method, "draws": draws},
    )

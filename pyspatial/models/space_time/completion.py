"""From either engine's values of the parameters to draws of the states and coefficients."""

from collections import defaultdict

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.run import Run
from pyspatial.errors import InputError
from pyspatial.models.space_time.conditional import Conditional, columns_at_once, sets_at_once
from pyspatial.models.space_time.dynamics import Theta
from pyspatial.models.space_time.panel import Panel
from pyspatial.progress import progress_bar

MOST_DRAWN_VALUES = 200_000_000


def require_room(panel: Panel, samples: int) -> None:
    each = panel.seen.size * (panel.dynamics.size + 1)
    if samples * each > MOST_DRAWN_VALUES:
        raise InputError(
            f"Each draw of this model holds {each:,} numbers, so there is room for "
            f"{MOST_DRAWN_VALUES // each:,} draws in all, not {samples:,}. Lower draws=."
        )


class Completion:
    """Draws all that was integrated out, for weighted sets of parameters.

    Draw i uses the set `owner[i]`. `draws` has the observation errors of the panel's `kept` cells
    as "_unseen". `by_set` has means and sds if `exact`, and otherwise the pointwise log-likelihood.
    """

    def __init__(
        self, panel: Panel, theta: Theta, weights: Array, owner: Array, run: Run, exact: bool
    ) -> None:
        self._panel, self._weights = panel, weights
        samples, dynamics = len(owner), panel.dynamics
        self.draws = {
            "coefficients": np.empty((samples, len(panel.centre))),
            **{name: np.empty((samples, *panel.shape)) for name in dynamics.names},
            "_unseen": np.empty((samples, np.sum(panel.kept))),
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
        self._mean_errors /= samples
        if exact:
            self._mean_errors = np.tensordot(weights, self.by_set["errors"], 1)
            unseen = self.draws["_unseen"]
            unseen += self._mean_errors[panel.kept] - unseen.mean(axis=0)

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
            self.draws["_unseen"][places] = errors[:, panel.kept]
            self._mean_errors += errors.sum(axis=0)

    def _figures(self, given: Conditional, exact: bool) -> dict[str, Array]:
        if not exact:
            return {"squares": given.error_squares(), "left_out": given.left_out()}
        means, coefficient_sds, state_sds = given.moments()
        return {
            "squares": given.error_squares(),
            "errors": means.errors,
            "coefficients": np.stack([means.coefficients, coefficient_sds], axis=1),
            "states": np.stack([means.states, state_sds], axis=1),
        }

    def deviance_criteria(self, draws: Theta, weights: Array) -> dict[str, float]:
        """DIC, from the joint density of the responses given the states."""
        panel, field = self._panel, self._panel.field
        # The posterior means go last.
        sd, phi = (np.append(x[:, 0], weights @ x[:, 0]) for x in (draws.sd, draws.phi))
        if panel.repeats:
            logs = field.log_determinant_of_rows(sd, phi, panel.counts)
            residuals = panel.residuals(*self._means())
            squares = field.sum_of_squares_of_rows(sd[-1:], phi[-1:], residuals, panel.observed)
        else:
            logs = field.log_determinant(sd, phi, panel.seen)
            squares = field.sum_of_squares(sd[-1], phi[-1], self._mean_errors, panel.seen)
        mean = weights @ logs[:-1] + self._weights @ self.by_set["squares"]
        at_mean, constant = logs[-1] + squares, len(panel.y) * np.log(2 * np.pi)
        return {"dic": float(constant + 2 * mean - at_mean), "p_d": float(mean - at_mean)}

    def _means(self) -> tuple[Array, Array]:
        """Of the coefficients and of the states."""
        if "states" in self.by_set:
            coefficients, states = (self.by_set[x][:, 0] for x in ("coefficients", "states"))
            return self._weights @ coefficients, np.tensordot(self._weights, states, 1)
        paths = [self.draws[name].mean(axis=0) for name in self._panel.dynamics.names]
        return self.draws["coefficients"].mean(axis=0), np.array(paths)

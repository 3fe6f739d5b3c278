"""How many neighbours a spatial copula needs, judged by what twice as many do to the fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.vecchia import MOST_NEIGHBOURS
from pyspatial.core.result import Problem, Result
from pyspatial.inference.laplace.neighbours import ERROR_LIMIT
from pyspatial.models.copula.form import EXACTLY, STORED
from pyspatial.models.copula.objective import Maximum, Objective
from pyspatial.models.copula.search import find_maxima
from pyspatial.models.copula.sparse_likelihood import SparseLikelihood

_FIRST_COUNT = 10
# An error that is worth more neighbours, and the `work` up to which it is.
_RAISED = (ERROR_LIMIT / 2, 5e6), (ERROR_LIMIT, 1e8)
_MOST_PAIRS = 8e7  # sites times the squared count in a comparison, which then takes some 2 GB
# If doubling the count at least halves an error, the error is under twice the change.
_CHANGES_TO_COME = 2
_SHARE = 0.99  # of the sites, whose largest error is what counts
_FIELD = "the field"


@dataclass(frozen=True)
class Settled:
    """`errors` are in sds, by name. `gain` is in the log likelihood, with more neighbours."""

    likelihood: SparseLikelihood
    maximum: Maximum
    errors: dict[str, float]
    gain: float

    @property
    def error(self) -> float:
        return max(self.errors.values())

    @property
    def problem(self) -> Problem | None:
        if self.error <= ERROR_LIMIT:
            return None
        count, worst = self.likelihood.layout.count, max(self.errors, key=self.errors.__getitem__)
        what = f"{count} neighbours are too few: {worst} may be off by {self.error:.2f} sd."
        more = f"Fit with neighbours={2 * count}. " * (2 * count <= MOST_NEIGHBOURS)
        return Problem(what, f"{more}A rougher kernel, or a nugget, needs fewer. {EXACTLY}")

    def report(self, result: Result) -> None:
        count = self.likelihood.layout.count
        result.internal[STORED] = np.array(count)
        result.diagnostics |= {
            "neighbours": count,
            "neighbour_error": self.error,
            "neighbour_loglik_change": self.gain,
        }
        if self.problem:
            result.problems.append(self.problem)


def _state(likelihood: SparseLikelihood, u: Array) -> tuple[float, Array, Any]:
    """The log likelihood, its gradient and the rectangle."""
    if (point := likelihood.at(u)) is None:
        return np.nan, np.full(len(u), np.nan), None
    return point.approximate(), likelihood.row_gradients(u, point).sum(axis=0), point.rectangle


@np.errstate(all="ignore")
def _compared(likelihood: SparseLikelihood, other: SparseLikelihood, maximum: Maximum) -> Settled:
    """By a Newton step toward the other's maximum. An error that cannot be found is infinite."""
    space, u, root = likelihood.space, maximum.u, maximum.root
    value, gradient, rectangle = _state(likelihood, u)
    other.start = likelihood.start
    other_value, other_gradient, other_rectangle = _state(other, u)
    lift = space.jacobian(u)[space.free] @ root
    shifts = lift @ (root.T @ (other_gradient - gradient)) / np.linalg.norm(lift, axis=1)
    changes = _CHANGES_TO_COME * np.abs(np.where(maximum.flat, 0.0, shifts))
    errors = dict(zip(space.free_names, changes, strict=True)) | {_FIELD: np.nan}
    if rectangle and other_rectangle:
        moved = np.abs(other_rectangle.signal - rectangle.signal)
        errors[_FIELD] = np.quantile(moved / np.sqrt(rectangle.cavities[1]), _SHARE)
    errors = {name: float(np.nan_to_num(x, nan=np.inf)) for name, x in errors.items()}
    return Settled(likelihood, maximum, errors, other_value - value)


def _climbed(likelihood: SparseLikelihood, posterior: bool, near: Maximum | None) -> Maximum:
    objective = Objective(likelihood, posterior)
    if near is not None and near.converged and not near.flat.any():
        along = np.linalg.solve(objective.basis, near.root)
        if end := objective.climb(near.u, along @ along.T):
            return objective.maximum(*end)
    return find_maxima(objective)[0]


def with_enough_neighbours(
    likelihood_with: Callable[[int], SparseLikelihood], posterior: bool, asked: int | None
) -> Settled:
    """Unless a count is `asked` for, it is doubled while that matters and can be afforded."""
    likelihood, maximum = likelihood_with(asked or _FIRST_COUNT), None
    while True:
        layout, maximum = likelihood.layout, _climbed(likelihood, posterior, maximum)
        if layout.is_exact:
            return Settled(likelihood, maximum, {_FIELD: 0.0}, 0.0)
        # The most that there can be are checked against half as many.
        count = min(2 * layout.count, MOST_NEIGHBOURS)
        other = likelihood_with(count if count > 1.4 * layout.count else layout.count // 2)
        settled = _compared(likelihood, other, maximum)
        if asked or count == MOST_NEIGHBOURS or len(layout.points) * (2 * count) ** 2 > _MOST_PAIRS:
            return settled
        work = likelihood.work(maximum.u) * (count / layout.count) ** 2
        if not any(settled.error > error and work <= most for error, most in _RAISED):
            return settled
        likelihood = other

"""The likelihood: each response's own density, times a normal rectangle probability over the
same rectangle's probability under independence."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.families.base import Family
from pyspatial.components.families.zeros import Derived
from pyspatial.linalg.rectangle import Rectangle
from pyspatial.linalg.rectangle_interval import log_masses
from pyspatial.models.copula.layouts import Layout
from pyspatial.models.copula.margins import Scores, normal_scores
from pyspatial.models.copula.space import Space

CLOSELY = 1e-8  # the tolerance of expectation propagation, where gradients are wanted
_STEP = 1e-4  # of central differences, whose relative error is then near 1e-9
_STEP_IN_SDS = 1e-3  # the same, for a linear predictor in the units of the response
_VALUES_AT_ONCE = 200_000


@dataclass(frozen=True)
class Rows:
    """What the margins read. `dispersion` and `zeros` are designs, which may have no columns."""

    design: Array
    dispersion: Array
    zeros: Array
    offset: Array
    trials: Array
    y: Array
    censored: Array

    def __getitem__(self, which: Array) -> "Rows":
        return Rows(*(getattr(self, item.name)[which] for item in fields(self)))

    def table(self) -> Array:
        return np.column_stack([getattr(self, item.name) for item in fields(self)])

    def predictors(self, space: Space, theta: Array) -> tuple[Array, Family]:
        """The linear predictor, and the family at its parameters. Rows are along the last axis."""
        eta = self.offset + theta[..., space.mean] @ self.design.T
        own = [theta[..., [j]] for j in space.own]
        if self.dispersion.shape[1]:
            with np.errstate(over="ignore"):
                own.insert(0, np.exp(theta[..., space.dispersion] @ self.dispersion.T))
        if self.zeros.shape[1]:
            own.append(theta[..., space.zeros] @ self.zeros.T)
        return eta, space.family.at(dict(zip(space.family.names, own, strict=True)), self.trials)


class Point(NamedTuple):
    """The likelihood at one `theta`: the rectangle's probability, times exp(sum of `own`)."""

    rectangle: Any  # a `Rectangle`, or for many sites a `FieldRectangle`
    own: Array  # by row

    def approximate(self) -> float:
        return float(self.own.sum() + self.rectangle.approximate().sum())


def _own_terms(scores: Scores) -> Array:
    lower, upper = scores.lower.ravel(), scores.upper.ravel()
    independent = log_masses(lower, upper, np.zeros(lower.size), np.ones(lower.size))
    with np.errstate(invalid="ignore"):
        return scores.log_density - independent.reshape(scores.lower.shape)


class Likelihood:
    """Of the observed `rows`, arranged by `layout`. Equal rows share one evaluation of a margin."""

    def __init__(self, space: Space, rows: Rows, layout: Layout) -> None:
        self.space, self.rows, self.layout = space, rows, layout
        _, first, which = np.unique(rows.table(), axis=0, return_index=True, return_inverse=True)
        self.distinct, self.which = rows[first], which.ravel()

    def _scores(self, eta: Array, family: Family) -> Scores:
        return normal_scores(family, self.distinct.y, eta, self.distinct.censored)

    def _bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        spread = self.layout.spread
        return spread(lower[self.which], -np.inf), spread(upper[self.which], np.inf)

    def bounds(self, theta: Array) -> tuple[Array, Array]:
        """The sides of the rectangle, by slot."""
        return self._bounds(*self._scores(*self.distinct.predictors(self.space, theta))[:2])

    def _batches(self, thetas: Array) -> Iterator[Array]:
        step = max(1, _VALUES_AT_ONCE // len(self.distinct.y))
        return (thetas[start : start + step] for start in range(0, len(thetas), step))

    def with_rows(self, rows: Rows) -> Self:
        return type(self)(self.space, rows, self.layout)

    def _sides(self, thetas: Array) -> Iterator[tuple[Array, Array, Array] | None]:
        """The bounds by slot and the `own` terms by row, or None where the margins fail."""
        for batch in self._batches(thetas):
            scores = self._scores(*self.distinct.predictors(self.space, batch))
            own = _own_terms(scores)
            valid = self.space.is_valid(batch) & np.isfinite(own).all(axis=1)
            for lower, upper, terms, is_valid in zip(*scores[:2], own, valid, strict=True):
                yield (*self._bounds(lower, upper), terms[self.which]) if is_valid else None

    def _rectangle(self, values: Array, lower: Array, upper: Array, tolerance: float) -> Any:
        return Rectangle(self.layout.innovations(values), lower, upper, tolerance)

    def points(self, thetas: Array, tolerance: float = CLOSELY) -> Iterator[Point | None]:
        """One for each row of `thetas`: None where the likelihood is zero or cannot be computed."""
        for values, sides in zip(
            thetas[:, self.space.correlation], self._sides(thetas), strict=True
        ):
            point = None
            if sides is not None:
                with suppress(np.linalg.LinAlgError):
                    point = Point(self._rectangle(values, *sides[:2], tolerance), sides[2])
            yield point

    def rough(self, theta: Array) -> Callable[[Array], float]:
        """A function of the correlation, with each interval as its site under independence."""
        rectangle = Rectangle(self.layout.independent(), *self.bounds(theta))
        return lambda values: rectangle.site_log_density(self.layout.innovations(values)).sum()

    def at(self, u: Array) -> Point | None:
        return next(self.points(self.space.theta(u[None])))

    def independent(self, theta: Array) -> float:
        """The log likelihood if the rows were independent."""
        scores = self._scores(*self.distinct.predictors(self.space, theta))
        return float(scores.log_density[self.which].sum())

    def fraction_depth(self, thetas: Array, tolerance: float) -> int:
        """The terms that the margins' continued fraction needs, at the worst row and theta."""
        rows, depth = self.distinct, 0
        if self.space.family.has_zeros and not len((rows := rows[rows.y > 0]).y):
            return depth
        for batch in self._batches(thetas):
            eta, family = rows.predictors(self.space, batch)
            while isinstance(family, Derived):
                family = family.plain
            if tail := family.beta_tail(rows.y, eta):
                depth = max(depth, tail.fraction(tolerance)[1])
        return depth

    def row_gradients(self, u: Array, point: Point | None) -> Array:
        """The gradient of the approximate log likelihood, in one term for each slot.

        The sites of expectation propagation are stationary, so they are held fixed, and what is
        left to differentiate is smooth and in closed form. A block's terms sum to its own gradient.
        Without a `point`, it is the gradient of the likelihood under independence.
        """
        space, rows, slots = self.space, self.rows, self.layout.slots
        theta = space.theta(u)
        eta, family = self.distinct.predictors(space, theta)
        step = np.full(len(eta), _STEP)
        if family.has_units:
            step = _STEP_IN_SDS * np.sqrt(family.squared_scale(eta))
        elif space.positive is not None:
            step = _STEP * eta
        # Up and down in turn: the linear predictor, then each family parameter or else its log.
        logged = [x.lower >= 0 and not family.ordered for x in family.parameters]
        of_eta, *of_own = np.kron(np.eye(1 + len(family.names)), [1, -1])[..., None]
        values = {}
        for name, in_logs, signs in zip(family.names, logged, of_own, strict=True):
            value = getattr(family, name)
            values[name] = value * np.exp(_STEP * signs) if in_logs else value + _STEP * signs
        moved = self._scores(eta + step * of_eta, family.at(values, family.trials))
        terms = (_own_terms(moved) if point else moved.log_density)[:, self.which]
        if point:
            mean, variance = (x[slots] for x in point.rectangle.cavities)
            for term, lower, upper in zip(terms, moved.lower, moved.upper, strict=True):
                term += log_masses(lower[self.which], upper[self.which], mean, variance)

        jacobian = space.jacobian(u)
        by_eta, *by_own = terms[::2] - terms[1::2]
        by_row = (by_eta / (2 * step[self.which]))[:, None] * (rows.design @ jacobian[space.mean])
        own_slopes = [rows.dispersion @ jacobian[space.dispersion]] * bool(rows.dispersion.size)
        own_slopes += [jacobian[j] / (1.0 if family.ordered else theta[j]) for j in space.own]
        own_slopes += [rows.zeros @ jacobian[space.zeros]] * bool(rows.zeros.size)
        for change, slopes in zip(by_own, own_slopes, strict=True):
            by_row += change[:, None] / (2 * _STEP) * slopes
        gradients = np.zeros((self.layout.size, space.size))
        gradients[slots] = by_row
        if point:
            gradients[:, space.n_marginal :] = self._correlation_gradients(u, point.rectangle)
        return gradients

    def _correlation_gradients(self, u: Array, rectangle: Rectangle) -> Array:
        steps = _STEP * np.eye(len(u))[self.space.n_marginal :]
        ends = self.space.theta(np.array([u + steps, u - steps]))[..., self.space.correlation]
        gradients = np.empty((self.layout.size, len(steps)))
        for j, pair in enumerate(np.swapaxes(ends, 0, 1)):
            try:
                high, low = (rectangle.site_log_density(self.layout.innovations(x)) for x in pair)
                gradients[:, j] = (high - low) / (2 * _STEP)
            except np.linalg.LinAlgError:
                gradients[:, j] = np.nan
        return gradients

    def _one_step_terms(self, thetas: Array) -> Iterator[Array | None]:
        for point in self.points(thetas):
            yield point and point.own + point.rectangle.one_step()[self.layout.slots]

    def one_step_gradients(self, u: Array, root: Array) -> Array:
        """The gradient of each row's log probability given the earlier rows, along `root`."""
        thetas = self.space.theta(u + 1e-3 * np.hstack([root, -root]).T)
        unknown = np.full(len(self.which), np.nan)
        terms = [unknown if x is None else x for x in self._one_step_terms(thetas)]
        high, low = np.reshape(terms, (2, root.shape[1], len(self.which)))
        return (high - low).T / 2e-3

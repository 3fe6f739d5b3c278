"""The approximate log likelihood or log posterior as a function to climb, and its maximum."""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pyspatial.arrays import Array
from pyspatial.models.copula.likelihood import Likelihood

_LONGEST_STEP = 2.0  # in logs, logits, or the root mean square of a linear predictor
_FLAT = 1e-3  # a log or logit with less curvature has run off toward the end of its range
_SINGULAR = 1e-8  # a curvature that is only rounding


class Height(NamedTuple):
    """`terms` has the likelihood's part of the gradient, in one row for each slot."""

    value: float
    gradient: Array
    terms: Array


@dataclass(frozen=True)
class Maximum:
    """`root` times its transpose is the inverse curvature in u, with flat coordinates held."""

    u: Array
    value: float
    root: Array
    slope: Array  # along the columns of `root`
    flat: Array
    converged: bool


def rough_residuals(likelihood: Likelihood) -> tuple[Array, Array]:
    """Least squares on the scale of the link: whitened coefficients, and what they leave."""
    space, rows = likelihood.space, likelihood.rows
    if rows.zeros.shape[1] and rows.y.any():
        rows = rows[rows.y > 0]
    elif rows.zeros.shape[1]:
        rows = replace(rows, y=rows.y + 1)
    goal = space.family.with_trials(rows.trials).rough_predictor(rows.y) - rows.offset
    goal = goal - rows.design @ space.coefficient_mean[space.mean]
    design = rows.design @ space.coefficient_root[space.mean]
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1.0
    z = np.linalg.lstsq(design / lengths, goal)[0] / lengths
    return z, goal - design @ z


def _basis(likelihood: Likelihood) -> Array:
    """Columns in u that move the linear predictors by orthonormal patterns, whatever the priors."""
    space, rows = likelihood.space, likelihood.rows
    unit = 1.0
    if space.family.has_units:
        unit = float(rough_residuals(likelihood)[1].std()) or 1.0
    elif space.positive is not None:
        unit = 1 / rows.y.mean()
    # The first cutpoint stands for the intercept, and moves so as to keep the average predictor.
    follows = space.family.ordered and space.free[space.own[0]] and not space.curved[space.n_linear]
    centre = follows * rows.design.mean(axis=0)
    designs = (rows.design - centre) / unit, rows.dispersion, rows.zeros
    moves = linalg.block_diag(*designs) @ space.coefficient_root
    triangle = np.linalg.qr(moves / np.sqrt(len(rows.y)), mode="r")
    basis = linalg.block_diag(np.linalg.inv(triangle), np.eye(space.size - space.n_linear))
    if follows:
        basis[space.n_linear] += (
            (centre - space.centre) @ space.coefficient_root @ basis[: space.n_linear]
        )
    return basis


class Objective:
    """Unless `correlated`, the rows are taken as independent and the correlation is held.

    Gradients and curvatures are along the columns of `basis`.
    """

    def __init__(self, likelihood: Likelihood, posterior: bool, correlated: bool = True) -> None:
        self.likelihood, self.space = likelihood, likelihood.space
        self.posterior, self.correlated = posterior, correlated
        self.basis = _basis(likelihood)[:, : None if correlated else self.space.n_marginal]
        self.size = self.basis.shape[1]

    def holding(self, coordinate: int) -> "Objective":
        """With one parameter of the correlation left where a climb starts."""
        held = copy.copy(self)
        held.basis, held.size = np.delete(self.basis, coordinate, axis=1), self.size - 1
        return held

    def __call__(self, u: Array) -> Height | None:
        likelihood, space, point = self.likelihood, self.space, None
        if self.correlated:
            if (point := likelihood.at(u)) is None:
                return None
            value = point.approximate()
        else:
            value = likelihood.independent(space.theta(u))
        if not np.isfinite(value):
            return None
        with np.errstate(all="ignore"):
            terms = likelihood.row_gradients(u, point) @ self.basis
            gradient = terms.sum(axis=0)
            if self.posterior:
                value += float(space.log_prior(u))
                gradient += space.log_prior_gradient(u) @ self.basis
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return Height(value, gradient, terms) if finite else None

    def _first_inverse(self, height: Height) -> Array:
        """From the outer product of the gradient's terms, which costs nothing more."""
        centred = height.terms - height.terms.mean(axis=0)
        curvature = centred.T @ centred + np.eye(self.size)
        if self.posterior:
            linear = self.basis[: self.space.n_linear]
            curvature += linear.T @ linear
        return np.linalg.pinv(curvature, hermitian=True)

    def climb(
        self, u: Array, inverse: Array | None = None, tolerance: float = 1e-7
    ) -> tuple[Array, Height, Array] | None:
        """BFGS from u. Returns the end, its height and an inverse curvature; None if u is void."""
        if (here := self(u)) is None:
            return None
        inverse = self._first_inverse(here) if inverse is None else inverse
        for _ in range(300):
            step = inverse @ here.gradient
            if step @ here.gradient < tolerance:
                break
            step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
            for _ in range(15):
                there = self(u + self.basis @ step)
                if there and there.value > here.value + 1e-4 * step @ here.gradient:
                    break
                step *= 0.3
            else:
                break
            change = here.gradient - there.gradient
            if (bend := change @ step) > 0:
                rest = np.eye(self.size) - np.outer(step, change) / bend
                inverse = rest @ inverse @ rest.T + np.outer(step, step) / bend
            else:
                inverse = 2 * inverse
            u, here = u + self.basis @ step, there
        return u, here, inverse

    def _curvature(self, u: Array, here: Height, inverse: Array) -> Array:
        """By central differences of the gradient, or one-sided ones beside a wall."""
        steps = np.clip(0.003 * np.sqrt(np.abs(np.diag(inverse))), 1e-6, 0.003)
        curvature = np.zeros((self.size, self.size))
        for j, step in enumerate(steps):
            ends = [self(u + side * step * self.basis[:, j]) for side in (-1, 1)]
            low, high = ((end or here).gradient for end in ends)
            curvature[j] = (low - high) / (step * max(1, 2 - sum(x is None for x in ends)))
        return (curvature + curvature.T) / 2

    def maximum(self, u: Array, here: Height, inverse: Array, climbs: int = 3) -> Maximum:
        """Confirm the end of a climb by the true curvature, and climb on if that asks for it."""
        space = self.space
        # These coefficients can run off to infinity in ways that the data do not show beforehand.
        may_run_off = space.family.ordered or self.likelihood.rows.zeros.size
        least = _FLAT if may_run_off and not self.posterior else _SINGULAR
        for attempt in range(climbs + 1):
            curvature = self._curvature(u, here, inverse)
            flat = (np.abs(np.diag(curvature)) < _FLAT) & (not self.posterior)
            no_extra_zeros = flat[space.zeros_in_u].all()
            flat[: space.n_linear] = False
            flat[space.zeros_in_u] = no_extra_zeros
            values, vectors = np.linalg.eigh(curvature[~flat][:, ~flat])
            root = np.zeros((self.size, len(values)))
            root[~flat] = vectors / np.sqrt(np.maximum(np.abs(values), _SINGULAR))
            distance = np.linalg.norm(here.gradient @ root)
            converged = bool((values > least).all() and distance < 3e-3)
            if converged or attempt == climbs:
                break
            inverse = root @ root.T + np.diag(flat / _FLAT)
            u, here, inverse = self.climb(u, inverse, 1e-9) or (u, here, inverse)
        return Maximum(u, here.value, self.basis @ root, here.gradient @ root, flat, converged)

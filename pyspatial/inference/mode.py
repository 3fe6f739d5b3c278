"""The mode of a smooth log density in a few dimensions, and the curvature there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.errors import FitError
from pyspatial.results.result import Problem

WithGradient = Callable[[Array], tuple[float, Array]]

_LONGEST_STEP = 2.0  # coordinates are logs and logits, so longer steps are guesses
_APART = 4.0  # in sds
_SLIGHT_MASS, _VALLEY = 3.0, 2.0  # depths, in log mass and in log density


@dataclass(frozen=True)
class Mode:
    point: Array
    value: float
    covariance: Array
    converged: bool

    @property
    def log_mass(self) -> float:
        """The log integral of the density, if it were normal about this mode."""
        return self.value + float(np.linalg.slogdet(2 * np.pi * self.covariance)[1]) / 2


def with_differences(log_density: Callable[[Array], float], step: float = 1e-4) -> WithGradient:
    """Give a density that has no gradient of its own one by central differences."""

    def evaluate(u: Array) -> tuple[float, Array]:
        value = log_density(u)
        if not np.isfinite(value):
            return -np.inf, np.zeros(len(u))
        changes = [log_density(u + h) - log_density(u - h) for h in step * np.eye(len(u))]
        return value, np.array(changes) / (2 * step)

    return evaluate


def _curvature(
    density: WithGradient, u: Array, gradient: Array, steps: Array
) -> tuple[Array, bool]:
    """Minus the Hessian, from gradients along the columns of `steps`, made positive definite."""
    changes = []
    for step in steps.T:
        value, moved = density(u + step)
        changes.append(gradient - moved if np.isfinite(value) else density(u - step)[1] - gradient)
    local = steps.T @ np.column_stack(changes)
    values, vectors = np.linalg.eigh(np.nan_to_num(local + local.T) / 2)
    back = np.linalg.solve(steps.T, vectors)
    floor = 0.02 * np.linalg.norm(steps @ vectors, axis=0) ** 2
    return (back * np.maximum(np.abs(values), floor)) @ back.T, bool(values.min() > 0)


def _climb(
    density: WithGradient,
    u: Array,
    value: float,
    gradient: Array,
    curvature: Array,
    tolerance: float,
) -> tuple[Array, float, Array, Array]:
    """BFGS with backtracking. scipy's line search cannot back away from an infinite value."""
    for _ in range(100):
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < tolerance:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for _ in range(12):
            new_value, new_gradient = density(u + step)
            if new_value > value + 1e-4 * step @ gradient and np.isfinite(new_gradient).all():
                break
            step *= 0.35
        else:
            break
        change, expected = gradient - new_gradient, curvature @ step
        bend, expected_bend = change @ step, expected @ step
        if bend < 0.2 * expected_bend:  # Powell's damping keeps the curvature positive
            share = 0.8 * expected_bend / (expected_bend - bend)
            change = share * change + (1 - share) * expected
        curvature = curvature + np.outer(change, change) / (change @ step)
        curvature -= np.outer(expected, expected) / expected_bend
        u, value, gradient = u + step, new_value, new_gradient
    return u, value, gradient, curvature


def find_mode(density: WithGradient, start: Array, tolerance: float = 1e-3) -> Mode:
    """`density` returns the log density, -inf where it cannot be computed, and its gradient.

    The search ends when the squared distance to the mode, in sds, is about `tolerance`.
    """
    u = np.asarray(start, float)
    value, gradient = density(u)
    if not np.isfinite(value):
        raise FitError(
            "The posterior cannot be computed at the starting values. "
            "Check that the priors suit the scale of the data."
        )
    if not len(u):
        return Mode(u, value, np.zeros((0, 0)), True)
    curvature, converged = _curvature(density, u, gradient, 0.05 * np.eye(len(u)))[0], False
    for _ in range(5):
        u, value, gradient, curvature = _climb(density, u, value, gradient, curvature, tolerance)
        steps = np.linalg.cholesky(np.linalg.inv(curvature))
        steps *= np.minimum(0.1, 0.05 / np.abs(steps).max(axis=0))
        curvature, concave = _curvature(density, u, gradient, steps)
        distance = float(gradient @ np.linalg.solve(curvature, gradient))
        converged = concave and distance < 30 * tolerance
        if converged:
            break
    return Mode(u, value, np.linalg.inv(curvature), converged)


def heaviest(
    modes: Sequence[Mode], density: WithGradient, parameters: Parameters
) -> tuple[int, list[Problem]]:
    """Which of the modes found to keep, and a problem if another has mass beyond a valley."""
    # The first keeps its place in a near tie, so that rounding cannot choose between them.
    kept = int(np.argmax([mode.log_mass + 0.5 * (mode is modes[0]) for mode in modes]))
    best = modes[kept]
    for other in modes:
        gap = other.point - best.point
        far = gap @ np.linalg.solve(best.covariance, gap) > _APART**2
        heavy = other.log_mass > best.log_mass - _SLIGHT_MASS
        if far and heavy and density(best.point + gap / 2)[0] < other.value - _VALLEY:
            values = parameters.values(other.point)
            where = ", ".join(f"{name} {values[name]:.3g}" for name in parameters.free_names)
            what = f"The posterior has a second mode, near {where}, which this fit may miss."
            return kept, [Problem(what, "Choose between them with narrower priors.")]
    return kept, []

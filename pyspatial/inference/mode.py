"""The modes of a smooth log density, and the curvature at each.

A climb is a generator: it yields the points that it needs, and is sent their log densities and
gradients. So many climbs can share each batch of evaluations.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyspatial.arrays import Array
from pyspatial.errors import FitError
from pyspatial.inference.evidence import CHEAP, VERY_CHEAP, Evidence

Heights = tuple[Array, Array]  # log densities, -inf where they cannot be computed, and gradients
WithGradient = Callable[[Array], tuple[float, Array]]

_LONGEST_STEP = 2.0  # coordinates are logs and logits, so longer steps are guesses
_FLATTEST = 0.02  # the least curvature that is believed, in those coordinates
_SAME = 1.0  # the squared distance, in sds, within which two modes are one
_CAPTURED = 6.0  # that within which a climb is bound for a known mode, if the density fits too
_IN_SIGHT = 1000.0  # the same, if its gradient also points at that mode
_SHOULDER, _PIN_SD = 2.5, 0.7  # how far below its mode a log sd is held, and how tightly
_HALFWAY = 1.0  # the squared distance to its mode at which a climb that has stalled has failed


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

    def squared_distance(self, point: Array) -> float:
        gap = point - self.point
        return float(gap @ np.linalg.solve(self.covariance, gap))

    def captures(self, point: Array, value: float, gradient: Array) -> bool:
        """Whether the point lies on this mode's own slope."""
        square = self.squared_distance(point)
        fits = abs(self.value - square / 2 - value) < 0.25 + square / 4
        aimed = self.squared_distance(point + self.covariance @ gradient) < square / 3
        return fits and (square < _CAPTURED or (square < _IN_SIGHT and aimed))


Climb = Generator[Array, Heights, Mode | None]


def _curvature(u: Array, gradient: Array, steps: Array) -> Generator[Array, Heights, Array]:
    """Minus the Hessian, from gradients along the rows of `steps`, made positive definite."""
    values, moved = yield u + steps
    changes = gradient - moved
    if (lost := ~np.isfinite(values)).any():
        changes[lost] = (yield u - steps[lost])[1] - gradient
    local = steps @ changes.T
    sizes, vectors = np.linalg.eigh((local + local.T) / 2)
    back = np.linalg.solve(steps, vectors)
    floor = _FLATTEST * np.linalg.norm(steps.T @ vectors, axis=0) ** 2
    return (back * np.maximum(np.abs(sizes), floor)) @ back.T


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    expected = curvature @ step
    bend, expected_bend = change @ step, expected @ step
    if bend < 0.2 * expected_bend:
        share = 0.8 * expected_bend / (expected_bend - bend)
        change = share * change + (1 - share) * expected
    gained = np.outer(change, change) / (change @ step)
    return curvature + gained - np.outer(expected, expected) / expected_bend


def _climb(start: Array, tolerance: float, known: Sequence[Mode], first: bool) -> Climb:
    """BFGS with backtracking; scipy's line search cannot back away from an infinite value.

    None if the start cannot be computed, or the climb is bound for one of the `known` modes.
    """
    u = np.asarray(start, float)
    (value,), (gradient,) = yield u[None]
    if not np.isfinite(value):
        return None
    if not len(u):
        return Mode(u, float(value), np.zeros((0, 0)), True)
    if first and not known:
        curvature = yield from _curvature(u, gradient, 0.05 * np.eye(len(u)))
    else:  # most such climbs are cut short, so a rough scale will do
        curvature = np.diag(np.abs(gradient) / _LONGEST_STEP + 1)
    for _ in range(5):
        for _ in range(100):
            if any(mode.captures(u, value, gradient) for mode in known):
                return None
            step = np.linalg.solve(curvature, gradient)
            if step @ gradient < tolerance:
                break
            step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
            for _ in range(12):
                (new_value,), (new_gradient,) = yield (u + step)[None]
                if new_value > value + 1e-4 * step @ gradient:
                    break
                step *= 0.35
            else:
                break
            curvature = _updated(curvature, step, gradient - new_gradient)
            u, value, gradient = u + step, new_value, new_gradient
        steps = np.linalg.cholesky(np.linalg.inv(curvature)).T
        steps *= np.minimum(0.1, 0.05 / np.abs(steps).max(axis=1, keepdims=True))
        curvature = yield from _curvature(u, gradient, steps)
        remaining = float(gradient @ np.linalg.solve(curvature, gradient))
        if remaining < 30 * tolerance:
            break
    covariance = np.linalg.inv(curvature)
    np.linalg.cholesky(covariance)  # a climb whose curvature is not definite has failed
    return Mode(u, float(value), covariance, remaining < max(_HALFWAY, 30 * tolerance))


def _pinned(climb: Climb, which: int, centre: float) -> Climb:
    """The climb, with one coordinate held near `centre` by a normal factor."""
    points = next(climb)
    while True:
        values, gradients = yield points
        gaps = (points[:, which] - centre) / _PIN_SD
        gradients = gradients - np.outer(gaps / _PIN_SD, np.arange(points.shape[1]) == which)
        try:
            points = climb.send((values - gaps**2 / 2, gradients))
        except StopIteration as end:
            return end.value


def _climbs(starts: Sequence[Array], tolerance: float, known: list[Mode]) -> list[Climb]:
    return [_climb(start, tolerance, known, not k) for k, start in enumerate(starts)]


def _climb_together(
    density: Callable[[Array], Heights], climbs: Sequence[Climb], modes: list[Mode]
) -> None:
    """Add to `modes` each new one that is reached."""
    wanted = {climb: next(climb) for climb in climbs}
    while wanted:
        values, gradients = density(np.vstack([*wanted.values()]))
        sound = np.isfinite(values + gradients.sum(axis=1))
        values, gradients = np.where(sound, values, -np.inf), np.where(sound[:, None], gradients, 0)
        asked, wanted, done = wanted, {}, 0
        for climb, points in asked.items():
            own, done = slice(done, done + len(points)), done + len(points)
            try:
                wanted[climb] = climb.send((values[own], gradients[own]))
            except StopIteration as end:
                if end.value and all(x.squared_distance(end.value.point) > _SAME for x in modes):
                    modes.append(end.value)
            except np.linalg.LinAlgError:
                continue


def _heaviest_first(modes: list[Mode]) -> list[Mode]:
    if not modes:
        raise FitError(
            "The posterior cannot be computed at the starting values. "
            "Check that the priors suit the scale of the data."
        )
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _posterior(evidence: Evidence, points: Array) -> Heights:
    values, gradients = evidence.gradients(points)
    count, size = points.shape
    near = points[:, None] + 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    prior = evidence.smooth_log_prior(near.reshape(count * (2 * size + 1), size)).reshape(count, -1)
    slopes = (prior[:, 1 : size + 1] - prior[:, size + 1 :]) / 2e-5
    return values + prior[:, 0], gradients + slopes


def find_shoulders(evidence: Evidence, mode: Mode) -> list[Mode]:
    """The best places at which a well-identified sd is small, and other terms take over its work.

    Such a ridge has no mode of its own, and no move of one parameter reaches it.
    """
    free, sds = evidence.parameters.free, np.sqrt(np.diag(mode.covariance))
    rivals = [j for j, x in enumerate(free) if x.noise_sign > 0]
    climbs = []
    for j in rivals if len(rivals) > 1 else ():
        if sds[j] < _PIN_SD:
            start = mode.point - _SHOULDER * (np.arange(len(free)) == j)
            climbs.append(_pinned(_climb(start, 0.05, [], first=False), j, start[j]))
    found: list[Mode] = []
    _climb_together(partial(_posterior, evidence), climbs, found)
    return found


def find_modes(
    evidence: Evidence,
    starts: Sequence[Array] | None = None,
    known: Sequence[Mode] = (),
    tolerance: float | None = None,
) -> list[Mode]:
    """The distinct modes of the posterior, the heaviest first: those `known`, and those reached
    from the `starts`, which by default are the evidence's own. The `tolerance` is as in
    `find_mode`; by default it is loose for a costly model, which the integration allows.
    """
    starts = evidence.starts() if starts is None else starts
    tolerance, modes = tolerance or (1e-3 if evidence.cost < CHEAP else 2e-2), list(known)
    with np.errstate(all="ignore"):
        # A climb stops early once it nears a known mode. Waiting for the first one pays unless a
        # batch costs little more than one point, because of overhead.
        together = evidence.cost <= VERY_CHEAP
        for group in [starts] if together else [starts[:1], starts[1:]]:
            _climb_together(partial(_posterior, evidence), _climbs(group, tolerance, modes), modes)
    return _heaviest_first(modes)


def find_mode(density: WithGradient, start: Array, tolerance: float = 1e-3) -> Mode:
    """One climb. It ends when the squared distance to the mode, in sds, is about `tolerance`."""

    def at_each(points: Array) -> Heights:
        values, gradients = zip(*map(density, points), strict=True)
        return np.array(values), np.array(gradients)

    modes: list[Mode] = []
    _climb_together(at_each, _climbs([start], tolerance, modes), modes)
    return _heaviest_first(modes)[0]

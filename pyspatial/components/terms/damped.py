"""A level whose slope is an AR(1) about a long-run slope."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, LogFactor, Piece
from pyspatial.components.polynomials import ONE, variable
from pyspatial.components.priors import Fixed, Normal
from pyspatial.components.terms.autoregression import ar_block
from pyspatial.components.terms.base import Context, Effect
from pyspatial.components.terms.state_space import States
from pyspatial.errors import InputError
from pyspatial.geometry.time_axis import TimeAxis


class DampedStates(States):
    """The states are the level, the slope's departure from its mean, and that mean."""

    def __init__(
        self, names: list[str], priors: list[Normal], axis: TimeAxis, context: Context
    ) -> None:
        (level, slope), times = names, axis.size
        super().__init__(level, axis, context)
        level_sd = context.sd(f"{level}_sd", 0.5, 0.2, may_fix_at_bound=True)
        slope_sd = context.sd(f"{slope}_sd", times**-0.5 / 2, 0.2, 1.0, levels_off=False)
        rho = context.autocorrelation(slope)
        if times < 3:
            raise InputError(f"A damped trend needs 3 times, but there are {times}.")
        self.parameters, self._rho = [level_sd, slope_sd, rho], rho.name
        noisy = level_sd.prior != Fixed(0)
        self.noise_sds = [level_sd.name if noisy else None, slope_sd.name, None]
        self.reports = {level: np.array([1.0, 0, 0]), slope: np.array([0.0, 1, 1])}
        self.loadings = {level: 1.0}
        first, first_sd = context.normal(f"{level}_initial", priors[0])
        mean, mean_sd = context.normal(f"{slope}_mean", priors[1])

        # The variables are the first level and the mean slope, in prior sds; the later levels; and
        # the departures. Where the level has no noise, it gives all of those but the last.
        unit = sparse.eye_array(times + 1 + (times if noisy else 1), format="csr")
        levels = sparse.vstack([first_sd * unit[[0]], unit[2 : times + 1]], format="csr")
        means = mean_sd * unit[np.ones(times, int)]
        rises = levels[1:] - levels[:-1] - means[1:]
        departures = unit[times + 1 :] if noisy else sparse.vstack([rises, unit[[-1]]], "csr")
        about_mean = ar_block(times, [rho.name], variable(slope_sd.name) ** -2)
        pieces = [Piece(ONE, unit[:2], vague=context.keeps_vague)]
        pieces += [piece.of(departures) for piece in about_mean.pieces]
        log_det = about_mean.log_det
        if noisy:
            pieces.append(Piece(variable(level_sd.name) ** -2, rises - departures[:-1]))
            log_det = [*log_det, LogFactor((pieces[-1].weight,), times - 1)]
        self.blocks = [Block(pieces, log_det, vague_rank=2 * context.keeps_vague)]

        labels, path = {axis.name: axis.labels}, first + mean * np.arange(times)
        last = sparse.vstack([levels[[-1]], departures[[-1]], means[[-1]]], format="csr")
        self.effects = {
            level: Effect(levels, labels, path),
            slope: Effect(departures + means, labels, mean),
            f"_last_{level}": Effect(last, offset=np.array([path[-1], 0, mean])),
        }
        if mean_sd and not context.is_factor:
            self.effects[f"{slope}_mean"] = Effect(means[[0]], offset=mean)

    def transition(self, values: Mapping[str, Any]) -> Array:
        damping = np.multiply.outer(values[self._rho], np.diag([0.0, 1, 0]))
        return damping + np.array([[1, 1, 1], [0, 0, 0], [0, 0, 1]])

    def describe(self) -> str:
        return "local trend, whose slope is an AR(1) about its mean"

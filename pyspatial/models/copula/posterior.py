"""What a fit implies for the observed rows, draw by draw. Each part is made when first needed."""

from functools import cached_property

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.prediction import Noise
from pyspatial.errors import FitError
from pyspatial.models.copula.likelihood import Likelihood
from pyspatial.models.copula.simulated import leave_one_out_errors

_PARTICLES = 16
_TOLERANCE = 1e-4


class Posterior:
    """`theta` has one row for each draw."""

    def __init__(self, likelihood: Likelihood, theta: Array, seed: int) -> None:
        self.likelihood, self.theta, self._seed = likelihood, theta, seed

    @cached_property
    def centre(self) -> Array:
        """The mean in unconstrained coordinates, which unlike that of theta is a valid value."""
        space = self.likelihood.space
        if not np.ptp(self.theta, axis=0).any():
            return self.theta[0]
        u = space.unconstrain(self.theta)
        centre = space.theta(u[np.isfinite(u).all(axis=1)].mean(axis=0))
        return centre if space.is_valid(centre) else self.theta[0]

    @cached_property
    def log_likelihoods(self) -> tuple[Array, Array]:
        """Of each response given all the others, as (draw, row); and of all together."""
        slots = self.likelihood.layout.slots
        each = np.full((len(self.theta), len(slots)), -np.inf)
        joint = each[:, 0].copy()
        for i, point in enumerate(self.likelihood.points(self.theta, _TOLERANCE)):
            if point is not None:
                each[i] = point.own + point.rectangle.leave_one_out()[slots]
                joint[i] = point.approximate()
        # The approximation's errors change slowly with theta, so they are simulated at one value.
        if (middle := next(self.likelihood.points(self.centre[None]))) is not None:
            rng = Noise(self._seed, joint=True).stream("leave one out")
            each += leave_one_out_errors(middle.rectangle, rng)[slots]
        return each, joint

    @cached_property
    def scores(self) -> Array:
        """One draw of the normal scores given the responses, for each draw of the parameters."""
        rng, slots = Noise(self._seed, joint=True).stream("scores"), self.likelihood.layout.slots
        scores = np.empty((len(self.theta), len(slots)))
        for i, point in enumerate(self.likelihood.points(self.theta, _TOLERANCE)):
            if point is None:
                raise FitError("The likelihood is zero at one of the draws. See check().")
            box = point.rectangle
            scores[i] = (box.draw(rng, _PARTICLES)[1] if box.proper.any() else box.lower)[slots]
        return scores

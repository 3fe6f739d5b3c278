"""The posterior of the sds, phis and rhos, with all that is Gaussian integrated out."""

from collections.abc import Mapping

import numpy as np

from pyspatial.arrays import Array
from pyspatial.inference.evidence import Evaluations, Evidence
from pyspatial.models.space_time.conditional import Conditional, sets_at_once
from pyspatial.models.space_time.panel import Panel
from pyspatial.progress import Advance

_STEP = 1e-5
_PROBES = 4
_OPERATIONS_PER_SECOND, _SECONDS_PER_TIME = 1e10, 3e-6


class Marginal(Evidence):
    """The probes are the first whitened coefficients."""

    def __init__(
        self,
        panel: Panel,
        start: Mapping[str, float] | None = None,
        advance: Advance = lambda _: None,
    ) -> None:
        self.panel, self.start, self._advance = panel, start or {}, advance
        self.parameters = panel.dynamics.parameters
        self._probes = min(_PROBES, panel.coefficients.size)
        filtering = panel.work(panel.split) / _OPERATIONS_PER_SECOND
        self.cost = filtering + _SECONDS_PER_TIME * panel.shape[0] + 2e-7 * panel.seen.size

    def given(self, u: Array) -> Conditional:
        self._advance(1)
        return Conditional(self.panel, self.panel.dynamics.theta(self.parameters.values(u)))

    def evaluate(self, points: Array) -> Evaluations:
        step = sets_at_once(self.panel)
        starts = range(0, len(points), step)
        return Evaluations.joined(self._batch(points[i : i + step]) for i in starts)

    def _batch(self, points: Array) -> Evaluations:
        try:
            given, probes = self.given(points), self._probes
        except np.linalg.LinAlgError:
            if len(points) == 1:
                return Evaluations.failed(self._probes)
            return Evaluations.joined(map(self._batch, np.array_split(points, 2)))
        variances = np.sum(given.z_root[:, :probes] ** 2, axis=2)
        return Evaluations(given.log_likelihood, given.z_mean[:, :probes, 0], variances)

    def gradients(self, points: Array) -> tuple[Array, Array]:
        values, gradients = zip(*map(self._with_gradient, points), strict=True)
        return np.array(values), np.array(gradients)

    def _with_gradient(self, u: Array) -> tuple[float, Array]:
        """Only the transforms are differenced."""
        parameters, gradient = self.parameters, np.zeros(len(u))
        try:
            given = self.given(u)
            score = self.panel.dynamics.by_parameter(given.score())
        except np.linalg.LinAlgError:
            return -np.inf, gradient
        for i, member in enumerate(parameters.free):
            change = member.constrain(u[i] + _STEP) - member.constrain(u[i] - _STEP)
            gradient[i] = change / (2 * _STEP) * score[parameters.names.index(member.name)]
        return float(given.log_likelihood[0]), gradient

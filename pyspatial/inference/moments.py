"""The quantities on which an integration is judged: the parameters, and the probes."""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.inference.evidence import Evaluations

_ROUNDING = 1e-9  # an sd below this share of its mean is that of a constant


def parameter_columns(parameters: Parameters, u: Array) -> Array:
    """Each parameter as it is reported, and if it is positive its logarithm.

    One whose prior has a heavy tail may have no variance, so only its logarithm is judged.
    """
    columns = []
    for member, own in zip(parameters.free, u.T, strict=True):
        if member.transform != "logit":
            columns.append(own)
        if member.transform == "logit" or member.is_sd or member.prior.light_tailed:
            columns.append(member.constrain(np.minimum(own, 200)))
    return np.column_stack(columns)


class Moments:
    """The posterior means and sds of those quantities, from weighted points."""

    def __init__(
        self, parameters: Parameters, u: Array, found: Evaluations, weights: Array
    ) -> None:
        self._parameters, self._probes = parameters, found.means.shape[1]
        values, variances = self._quantities(u, found)
        self._mean = weights @ values
        variance = weights @ ((values - self._mean) ** 2 + variances)
        self._floor = (_ROUNDING * self._mean) ** 2 + 1e-300
        self._variance = variance + self._floor

    def _quantities(self, u: Array, found: Evaluations) -> tuple[Array, Array]:
        own = parameter_columns(self._parameters, u)
        return np.hstack([own, found.means]), np.hstack([np.zeros(own.shape), found.variances])

    def gaps(self, u: Array, found: Evaluations, probes_only: bool = False) -> Array:
        """Columns whose means, under other weights, are the errors of those weights: of each
        quantity's mean in sds, and of each sd as a share.
        """
        values, variances = self._quantities(u, found)
        scores = ((values - self._mean) / np.sqrt(self._variance)).clip(-1e50, 1e50)
        squares = scores**2 + np.minimum((variances + self._floor) / self._variance, 1e100)
        first = scores.shape[1] - self._probes if probes_only else 0
        return np.hstack([scores[:, first:], (squares[:, first:] - 1) / 2])

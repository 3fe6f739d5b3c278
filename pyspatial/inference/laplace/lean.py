"""The linear algebra of one large nearest-neighbour field and some coefficients, in linear time."""

from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.latent import LatentModel
from pyspatial.core.precision import Setting
from pyspatial.core.whitened import Whitened
from pyspatial.inference.laplace.system import System
from pyspatial.linalg.incomplete import Diagonal, Incomplete, Incompletes

# The exact factor is kept while it is cheap: its work grows as sites^1.5 neighbours^2. The
# incomplete one is less accurate for a smooth field, which therefore keeps the exact one longer.
_EXACT_WORK, _EXACT_WORK_IF_SMOOTH, _SMOOTH = 2e8, 3e10, 1.0
_WORTH_A_SKETCH, _COARSEST, _PATCHES, _PATCH = 15_000, 1000, 32, 100


class LeanSystem(System):
    """The analysed pattern is the diagonal, which is all that the data add to the precision."""

    precision: Whitened
    solves_slowly = True

    def _analysed(self) -> Any:
        return Diagonal(self.model.size)

    def _prior_entries(self) -> Any:
        return None

    @property
    def cost(self) -> float:
        """Most of it is the conjugate gradients for each coefficient."""
        entries = self.precision.fields[0].field.members.size
        return super().cost + entries * (1 + self.model.dense_size) * 1e-8

    def factor(self, setting: Setting, of_data: Array) -> Any:
        (placed,) = self.precision.fields
        pattern, stack = placed.field.incomplete_pattern, of_data.shape[:-1]
        factors = [
            Incomplete(pattern, placed.root(setting.theta[k]), setting.weights[k][0], of_data[k])
            for k in np.ndindex(stack)
        ]
        return Incompletes(factors, stack)

    def traces(self, setting: Setting, factor: Any, selected: Array) -> Array:
        (placed,) = self.precision.fields
        pairs = zip(factor.each, np.atleast_2d(setting.theta), strict=True)
        return np.reshape([x.trace(placed.root(theta)) for x, theta in pairs], (1, *factor.stack))

    def sketch(self) -> System:
        """The coarsest sites tell the range, and some patches the smoothness and the noise."""
        field = self.precision.fields[0].field
        if field.size < _WORTH_A_SKETCH:
            return self
        patches = field.surroundings.nearest(field.points[:_PATCHES], _PATCH)[1]
        sites = np.union1d(np.arange(_COARSEST), patches)
        return LeanSystem(self.model.within(sites, self.precision.among(sites)))


def system_of(model: LatentModel) -> System:
    """The quicker of the two, where both are accurate."""
    precision = model.precision
    if not isinstance(precision, Whitened) or model.scales:
        return System(model)
    placed, parameters = precision.fields[0], model.parameters
    alone = len(precision.pieces) == 1 and placed.field.size == model.size
    smoothness = parameters.members[placed.shape[1]].initial()
    limit = _EXACT_WORK_IF_SMOOTH if smoothness > _SMOOTH else _EXACT_WORK
    is_large = placed.field.size**1.5 * placed.field.count**2 > limit
    return LeanSystem(model) if alone and is_large else System(model)

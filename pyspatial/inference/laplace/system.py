"""The linear algebra of one latent Gaussian model: a pattern analysed once, factored many times.

Everything here takes one value of the parameters, or a stack of them along a leading axis. A stack
is far quicker for small models, and a member that fails gives NaN in place of an error.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import constraints, pins_of
from pyspatial.core.latent import LatentModel
from pyspatial.core.precision import Entries, Precision, Setting
from pyspatial.inference.laplace.white_noise import fixed_normals
from pyspatial.inference.mode import Mode
from pyspatial.linalg.affine import Affine
from pyspatial.linalg.bordered import Bordered
from pyspatial.linalg.cholesky import Analysis, Cholesky
from pyspatial.linalg.forms import row_products
from pyspatial.linalg.products import Multiplier

STEP = 1e-5  # of central differences in the parameters, where a function is smooth and cheap


class Readings:
    """Linear functions of the latent vector, with their products on the factor's pattern."""

    def __init__(self, rows: Affine, analysis: Analysis) -> None:
        self.rows, self.products = rows, row_products(rows.sparse, analysis)
        self.variances = Multiplier(self.products)


class Covariance:
    """The inverse of the prior precision plus A' diag(curvature) A."""

    def __init__(self, system: "System", inverse: Bordered) -> None:
        self._system, self._inverse = system, inverse
        self.log_det, self.solve, self.sample = inverse.log_det, inverse.solve, inverse.sample

    def fixed_sample(self, count: int, stream: int = 0) -> Array:
        """Draws from the same random numbers in every fit."""
        return self._inverse.colour(fixed_normals((self._inverse.freedom, count), stream))

    def __getitem__(self, which: Any) -> "Covariance":
        return Covariance(self._system, self._inverse[which])

    @cached_property
    def _selected(self) -> Array:
        selected = self._inverse.factor.selected_inverse()
        selected *= self._system.multiplicity
        return selected

    def _of_low_rank(self, rows: Affine) -> Array:
        return rows.signed_squares(self._inverse.low_rank.mT, self._inverse.signs)

    def variances(self, readings: Readings) -> Array:
        variances = readings.variances.each(self._selected)
        variances += self._of_low_rank(readings.rows)
        return np.maximum(variances, 0, out=variances)

    @cached_property
    def of_predictor(self) -> Array:
        return self.variances(self._system.predictor)

    def of_rows(self, rows: Affine, floors: Array) -> Array:
        """Any rows, for one value of the parameters. Their variances will be added to `floors`."""
        low_rank = self._of_low_rank(rows)
        return np.maximum(self._inverse.factor.forms(rows.sparse, floors) + low_rank, 0)

    def of_effects(self) -> Array:
        return self.variances(self._system.effects)

    def traces(self, setting: Setting) -> Array:
        """The trace of the covariance times each piece, which may be of another setting."""
        precision, factor = self._system.precision, self._inverse.factor
        white = precision.whitened(setting, self._inverse.low_rank.mT)
        low_rank = self._inverse.signs @ precision.forms(white, white)
        return self._system.traces(setting, factor, self._selected.T).T + low_rank


def _pattern(parts: Sequence[Affine]) -> Any:
    """Every entry that a sum of them can have. A stored zero counts too."""
    ones = [sparse.csr_array(part.sparse, copy=True) for part in parts]
    for each in ones:
        each.data[:] = 1
    return sum(ones[1:], ones[0])


class System:
    """`modes` are those of the parameters, if a search has been made already."""

    modes: Sequence[Mode] = ()
    solves_slowly = False  # beside finding every variance

    def __init__(self, model: LatentModel, analysis: Analysis | None = None) -> None:
        """An `analysis` that is given must cover the model's own pattern."""
        self.model = model
        self.precision: Precision = model.precision
        self.analysis = analysis = analysis or self._analysed()
        self.multiplicity = 2.0 - (analysis.rows == analysis.cols)
        self._entries = self._prior_entries()
        self.effects = Readings(model.effects, analysis)
        self._read_rows()
        self._for_unit_curvature: tuple[Array, ...] | None = None
        first, *others = model.likelihood.parts
        if first.is_normal and len(first.y) and not (others or first.modelled or model.scales):
            self._for_unit_curvature = self._of_the_data(np.ones(len(model.predictor)))
        groups = self.precision.groups
        self._constraints, self._pins = constraints(groups, model.size), pins_of(groups)
        self._identity = np.eye(model.dense_size)
        self._pin_entries = analysis.positions(self._pins, self._pins)

    def _analysed(self) -> Analysis:
        model = self.model
        rows = [_pattern(x) for x in (model.all_by_scale, model.by_scale, [model.effects])]
        maps = sparse.vstack(rows, format="csr")
        return Analysis(self.precision.pattern() + maps.T @ maps)

    def _prior_entries(self) -> Entries:
        return self.precision.entries(self.analysis)

    def _read_rows(self) -> None:
        self.predictor = Readings(self.model.predictor, self.analysis)
        self._from_rows = Multiplier(self.predictor.products.T)

    def at(self, theta: Array) -> "System":
        """Where terms are shared, each value of the parameters has a system of its own, and a
        stack has one member.
        """
        if not self.model.scales:
            return self
        assert theta.size == theta.shape[-1]
        system = copy.copy(self)
        system.model = self.model.at(theta)
        System._read_rows(system)
        return system

    def _of_the_data(self, curvature: Array) -> tuple[Array, ...]:
        """A' diag(curvature) A: its values on the pattern, then its dense columns."""
        if self._for_unit_curvature is not None:  # a normal response's is the same in every row
            return tuple(np.multiply.outer(curvature[..., 0], x) for x in self._for_unit_curvature)
        return self._from_rows.each(curvature), *self.model.predictor.weighted_cross(curvature)

    @property
    def border(self) -> int:
        """The number of dense columns beside the sparse factor."""
        return self.model.dense_size + 2 * len(self._pins)

    @property
    def cost(self) -> float:
        """Roughly the seconds of one factorisation in a stack. It sets budgets of work."""
        size, rows, border = self.model.size, len(self.model.predictor), self.border
        values = len(self.analysis.rows) + size * (6 + border) + 6 * rows
        if self._for_unit_curvature is None:
            values += self.predictor.products.nnz + rows * border
        return 5e-6 + self.analysis.flops / 2e10 + 1e-8 * values + self.precision.cost

    def of(self, model: LatentModel) -> "System":
        """For another model, whose pattern is within this one's."""
        return type(self)(model, self.analysis)

    def sketch(self) -> "System":
        """A far cheaper system whose modes are near this one's, or else itself."""
        return self

    def without(self, observations: Array) -> "System":
        return self.of(self.model.without(observations))

    def setting(self, u: Array) -> Setting:
        """From the unconstrained values of the free parameters."""
        return self.precision.at(self.model.parameters.theta(u))

    def setting_slopes(self, u: Array) -> tuple[Array, Array]:
        """For each entry of u, the derivatives of the weights then the factors, and of theta."""
        steps = STEP * np.eye(u.shape[-1])
        moved = self.setting(np.array([u[..., None, :] + steps, u[..., None, :] - steps]))
        ahead, behind = np.concatenate([moved.weights, moved.factors], axis=-1)
        return (ahead - behind) / (2 * STEP), (moved.theta[0] - moved.theta[1]) / (2 * STEP)

    def prior_form(self, setting: Setting, latent: Array) -> Any:
        dense, white = latent[..., self.model.size :], self.precision.whitened(setting, latent)
        forms = self.precision.forms(white, white)
        return np.vecdot(setting.weights, forms) + np.vecdot(dense, dense)

    def prior_times(self, setting: Setting, latent: Array) -> Array:
        size = self.model.size
        return np.concatenate([self.precision.times(setting, latent), latent[..., size:]], axis=-1)

    def to_rows(self, latent: Array) -> Array:
        """What a change of the latent vector does to the linear predictor."""
        return self.model.predictor.each(latent)

    def from_rows(self, slopes: Array) -> Array:
        """The gradient in the latent vector, from that in the linear predictor."""
        return self.model.predictor.each_transposed(slopes)

    def factor(self, setting: Setting, of_data: Array) -> Cholesky:
        of_data += self._entries.values(setting)
        return self.analysis.factor(of_data)

    def traces(self, setting: Setting, factor: Cholesky, selected: Array) -> Array:
        """Of each piece times the factor's inverse, whose `selected` entries are given."""
        return self._entries.traces(setting, selected)

    def covariance(self, setting: Setting, curvature: Array) -> Covariance:
        values, cross, corner = self._of_the_data(curvature)
        strengths = self.precision.group_scales(setting)
        if len(self._pins):
            values[..., self._pin_entries] += strengths
        corner = corner + self._identity
        factor = self.factor(setting, values)
        inverse = Bordered(factor, cross, corner, self._constraints, self._pins, strengths)
        return Covariance(self, inverse)

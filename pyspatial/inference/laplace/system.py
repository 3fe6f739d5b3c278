"""The linear algebra of one latent Gaussian model: a pattern analysed once, factored many times.

Everything here takes one value of the parameters, or a stack of them along a leading axis. A stack
is far quicker for small models, and a member that fails gives NaN in place of an error.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import constraints, pins_of
from pyspatial.core.latent import Affine, LatentModel
from pyspatial.linalg.bordered import Bordered
from pyspatial.linalg.cholesky import Analysis
from pyspatial.linalg.forms import row_products
from pyspatial.linalg.products import Multiplier

_STEP = 1e-5  # for derivatives of the weights, which are smooth and cheap


@dataclass(frozen=True)
class Setting:
    """One value of the parameters: the pieces' weights, and the family's own parameter."""

    theta: Array
    weights: Array
    factors: Array
    aux: Any  # in a stack, a column

    def __getitem__(self, which: Any) -> "Setting":
        """Members of a stack. With None, a stack of this one setting."""
        theta, aux = self.theta[which], self.aux[which]
        aux = aux[0] if theta.ndim == 1 else aux.reshape(-1, 1)
        return Setting(theta, self.weights[which], self.factors[which], aux)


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

    def __getitem__(self, which: Any) -> "Covariance":
        return Covariance(self._system, self._inverse[which])

    @cached_property
    def _selected(self) -> Array:
        return (self._inverse.factor.selected_inverse() * self._system.multiplicity).T

    @cached_property
    def _low_rank(self) -> Array:
        """With the columns of all members side by side."""
        low_rank = self._inverse.low_rank
        return low_rank.swapaxes(0, -2).reshape(low_rank.shape[-2], -1)

    def _signed_sum(self, terms: Array) -> Array:
        """Over the columns of each member's low-rank part."""
        signs, stack = self._inverse.signs, self._inverse.factor.stack
        sums = terms.reshape(len(terms) * int(np.prod(stack)), len(signs)) @ signs
        return sums.reshape(len(terms), *stack)

    def variances(self, readings: Readings) -> Array:
        low_rank = self._signed_sum(readings.rows.linear(self._low_rank) ** 2)
        return np.maximum(readings.variances @ self._selected + low_rank, 0).T

    @cached_property
    def of_predictor(self) -> Array:
        return self.variances(self._system.predictor)

    def of_effects(self) -> Array:
        return self.variances(self._system.effects)

    def traces(self) -> Array:
        """The trace of the covariance times each piece."""
        system, columns = self._system, self._low_rank.T
        low_rank = self._signed_sum(system.forms(columns, columns).T)
        return (system.piece_values @ self._selected + low_rank).T


class System:
    def __init__(self, model: LatentModel) -> None:
        self.model = model
        # An unsymmetric piece enters twice, once each way round, so that Q = left' diag(w) right.
        sides = [(k, x.left, x.other, x.right is None) for k, x in enumerate(model.pieces)]
        sides += [(k, right, left, False) for k, left, right, square in sides if not square]
        left, right = (sparse.vstack([side[j] for side in sides], format="csr") for j in (1, 2))
        self._left, self._right, self._left_transposed = map(Multiplier, (left, right, left.T))
        self._square = len(sides) == len(model.pieces)
        rows = [side[1].shape[0] for side in sides]
        self._piece = np.repeat([side[0] for side in sides], rows)
        self._share = np.repeat([1.0 if side[3] else 0.5 for side in sides], rows)
        entries = self._share, (self._piece, np.arange(sum(rows)))
        self._sum_by_piece = Multiplier(sparse.csr_array(entries, (len(model.pieces), sum(rows))))
        maps = abs(sparse.vstack([model.all_rows.sparse, model.effects.sparse], format="csr"))
        maps.data += 1  # a stored zero counts too
        self.analysis = analysis = Analysis(abs(left.T) @ abs(right) + maps.T @ maps)
        self.multiplicity = 2.0 - (analysis.rows == analysis.cols)
        values = [sparse.csr_array(analysis.values(x.matrix())[None]) for x in model.pieces]
        by_piece = sparse.vstack(values, format="csr")
        self.piece_values, self._from_pieces = Multiplier(by_piece), Multiplier(by_piece.T)
        self._read_rows()
        self.effects = Readings(model.effects, analysis)
        self._constraints, self._pins = constraints(model.groups, model.size), pins_of(model.groups)
        self._pin_entries = analysis.positions(self._pins, self._pins)
        self._pin_pieces = model.piece_starts[
            np.searchsorted(model.starts, self._pins, "right") - 1
        ]

    def _read_rows(self) -> None:
        self.predictor = Readings(self.model.predictor, self.analysis)
        self._from_rows = Multiplier(self.predictor.products.T)
        self._for_unit_curvature: tuple[Array, ...] | None = None
        if self.model.family.name == "gaussian" and len(self.model.y):
            self._for_unit_curvature = self._of_the_data(np.ones(len(self.model.y)))

    def _of_the_data(self, curvature: Array) -> tuple[Array, ...]:
        """A' diag(curvature) A: its values on the pattern, then its dense columns."""
        if self._for_unit_curvature is not None:  # a normal response's is the same in every row
            return tuple(np.multiply.outer(curvature[..., 0], x) for x in self._for_unit_curvature)
        return (self._from_rows @ curvature.T).T, *self.model.predictor.weighted_cross(curvature)

    @property
    def cost(self) -> float:
        """Roughly the seconds of one factorisation in a stack. It sets budgets of work."""
        size, rows = self.model.size, len(self.model.y)
        border = self.model.dense_size + 2 * len(self._pins)
        values = len(self.analysis.rows) + size * (6 + border) + 6 * rows
        if self._for_unit_curvature is None:
            values += self.predictor.products.nnz + rows * border
        return 5e-6 + self.analysis.flops / 2e10 + 1e-8 * values

    def without(self, observations: Array) -> "System":
        reduced = copy.copy(self)
        reduced.model = self.model.without(observations)
        reduced._read_rows()
        return reduced

    def setting(self, u: Array) -> Setting:
        """From the unconstrained values of the free parameters."""
        return self.setting_at(self.model.theta(self.model.parameters.values(u), u.shape[:-1]))

    def setting_at(self, theta: Array) -> Setting:
        values, pieces = self.model.table(theta), len(self.model.pieces)
        aux = self.model.aux(theta)
        aux = np.float64(aux) if theta.ndim == 1 else aux[:, None]
        return Setting(theta, values[..., :pieces], values[..., pieces:], aux)

    def setting_slopes(self, u: Array) -> tuple[Array, Array]:
        """For each entry of u, the derivatives of the weights then the log factors, and of aux."""
        model, steps = self.model, _STEP * np.eye(u.shape[-1])
        moved = np.array([u[..., None, :] + steps, u[..., None, :] - steps])
        theta = model.theta(model.parameters.values(moved), moved.shape[:-1])
        table, aux = model.table(theta), model.aux(theta)
        return (table[0] - table[1]) / (2 * _STEP), (aux[0] - aux[1]) / (2 * _STEP)

    def prior_log_det(self, setting: Setting, slopes: bool = False) -> tuple[Any, Array]:
        """log|Q|, and if asked for its derivative in each log factor's value."""
        total, derivatives = self.model.constant, []
        for factor, value in zip(self.model.log_det, setting.factors.T, strict=True):
            own = (
                factor.matrix.log_det(value, slopes)
                if factor.matrix
                else (np.log(value), 1 / value)
            )
            total = total + factor.times * own[0]
            derivatives.append(factor.times * own[1])
        return total, np.array(derivatives).T

    def forms(self, a: Array, b: Array) -> Array:
        """a'M b for each piece M."""
        size = self.model.size
        products = self._left @ a.T[:size]
        products *= products if a is b and self._square else self._right @ b.T[:size]
        return (self._sum_by_piece @ products).T

    def prior_form(self, setting: Setting, latent: Array) -> Any:
        dense = latent[..., self.model.size :]
        return np.vecdot(setting.weights, self.forms(latent, latent)) + np.vecdot(dense, dense)

    def prior_times(self, setting: Setting, latent: Array) -> Array:
        size, weights = self.model.size, setting.weights[..., self._piece] * self._share
        product = self._left_transposed @ (weights.T * (self._right @ latent.T[:size]))
        return np.concatenate([product, latent.T[size:]]).T

    def to_rows(self, latent: Array) -> Array:
        """What a change of the latent vector does to the linear predictor."""
        return np.ascontiguousarray(self.model.predictor.linear(latent.T).T)

    def from_rows(self, slopes: Array) -> Array:
        """The gradient in the latent vector, from that in the linear predictor."""
        return self.model.predictor.transposed(slopes.T).T

    def covariance(self, setting: Setting, curvature: Array) -> Covariance:
        values, cross, corner = self._of_the_data(curvature)
        values += (self._from_pieces @ setting.weights.T).T
        strengths = setting.weights[..., self._pin_pieces]
        values[..., self._pin_entries] += strengths
        corner += np.eye(corner.shape[-1])
        factor = self.analysis.factor(values)
        return Covariance(
            self, Bordered(factor, cross, corner, self._constraints, self._pins, strengths)
        )

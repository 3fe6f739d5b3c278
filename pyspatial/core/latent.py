"""The one description of a latent Gaussian model that both engines take."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.parameters import Parameters
from pyspatial.components.response import Response
from pyspatial.components.terms.base import BoundTerm
from pyspatial.components.terms.shared import Borrowed
from pyspatial.core.likelihood import Likelihood, Likelihoods
from pyspatial.core.precision import Blocks
from pyspatial.core.whitened import Whitened
from pyspatial.linalg.affine import Affine
from pyspatial.linalg.products import placed

Key = TypeVar("Key")


@dataclass(eq=False)
class Predictor:
    """The linear predictor of a response, at each row of `data`.

    The effect named `level`, if any, has its prior where the covariates are at their means, but is
    reported where they are 0. So are the parameters named in `cutpoints`.
    """

    data: pd.DataFrame
    response: Response
    coefficients: Coefficients
    terms: list[BoundTerm]
    level: str | None = None
    cutpoints: Sequence[str] = ()

    @property
    def centre(self) -> Array:
        return self.coefficients.column_means * bool(self.level or self.cutpoints)


class Observations(NamedTuple):
    """A likelihood that reads a predictor at `rows`: the numbers of some of its own, or a table of
    others, with no exposure. `owners` numbers the observed response that each row is a part of.
    """

    likelihood: Likelihood
    predictor: Predictor
    rows: Array | pd.DataFrame
    owners: Array


class LatentModel:
    """Responses that are independent given `predictor`, an affine function of (x, z).

    x joins the terms' blocks, and z holds the whitened coefficients, which are standard normal.
    `all_rows` is each linear predictor in turn, at every row. The observations' likelihoods take
    the rows of `predictor` in turn, which has them in each likelihood's own unit.

    Where terms are shared, both depend on the parameters at the places `scales`. They are those
    of the model `at` some parameters, and are `by_scale`: a constant, and a slope in each scale.

    `effects` gives every reported quantity, at `slices` by name.
    """

    def __init__(
        self,
        predictors: Sequence[Predictor],
        observations: Sequence[Observations],
        parameters: Parameters,
    ) -> None:
        self.observations = observations
        self.likelihood = Likelihoods([each.likelihood for each in observations])
        self.parameters, self.owners = parameters, np.hstack([x.owners for x in observations])
        self.own = {
            x: parameters.names.index(x) for each in self.likelihood.parts for x in each.names
        }
        every = [term for predictor in predictors for term in predictor.terms]
        self._terms = [term for term in every if not isinstance(term, Borrowed)]
        self._shared = [term for term in every if isinstance(term, Borrowed) and term.source]
        self.scales = [parameters.names.index(term.scale) for term in self._shared]
        # A model without terms gets one unused entry, so that no matrix is empty.
        blocks = [block for term in self._terms for block in term.blocks] or [Block.independent(1)]
        kind = Whitened if any(block.whitening for block in blocks) else Blocks
        self.precision: Blocks = kind(blocks, parameters)
        sizes = (sum(block.size for block in term.blocks) for term in self._terms)
        self._starts = dict(zip(self._terms, accumulate(sizes, initial=0), strict=False))
        self._dense = _spans({x: x.coefficients.size for x in predictors})
        self.row_spans = _spans({x: len(x.data) for x in predictors})
        self.size, self.dense_size = self.precision.size, self._dense[predictors[-1]].stop

        whole = {x: self._read(x, None) for x in predictors}
        seen = [
            self._read(x, rows)
            if isinstance(rows, pd.DataFrame)
            else [y.rows(rows) for y in whole[x]]
            for _, x, rows, _ in observations
        ]
        self.units = self.likelihood.by_row(lambda each: np.full(len(each.y), each.unit))
        self.all_by_scale = [Affine.stacked(x) for x in zip(*whole.values(), strict=True)]
        self.by_scale = [Affine.stacked(x).scaled(1 / self.units) for x in zip(*seen, strict=True)]
        self.all_rows, self.predictor = self.all_by_scale[0], self.by_scale[0]
        self._gather_effects(predictors)

    def _read(self, predictor: Predictor, frame: pd.DataFrame | None) -> list[Affine]:
        """The predictor at its own rows or at others: a constant, and a slope in each scale."""
        coefficients, rows = predictor.coefficients, predictor.data if frame is None else frame
        covariates = (
            coefficients.design.matrix if frame is None else coefficients.design.apply(frame)
        )
        covariates, dense = covariates - predictor.centre, np.zeros((len(rows), self.dense_size))
        dense[:, self._dense[predictor]] = covariates @ coefficients.root
        offset = (
            predictor.response.offset if frame is None else 0
        ) + covariates @ coefficients.mean
        nothing = Affine(
            sparse.csr_array((len(rows), self.size)), dense[:, :0], np.zeros(len(rows))
        )

        def of(term: BoundTerm) -> Affine:
            matrix, own = term.reading(rows)
            return Affine(placed(matrix, self._starts[term], self.size), nothing.dense, own)

        own = [of(term) for term in predictor.terms if term in self._starts]
        constant = Affine(_summed([nothing, *own]), dense, offset + sum(x.offset for x in own))
        slopes = []
        for term in self._shared:
            source = of(term.source) if term in predictor.terms else nothing
            constant = constant.plus(term.base, source)
            slopes.append(nothing.plus(term.slope, source))
        return [constant, *slopes]

    def _gather_effects(self, predictors: Sequence[Predictor]) -> None:
        sets = [predictor.coefficients for predictor in predictors]
        count = sum(len(each.names) for each in sets)
        matrices = [sparse.csr_array((count, self.size))]
        offsets = [np.hstack([each.mean for each in sets])]
        self.shapes: dict[str, tuple[int, ...]] = {"coefficients": (count,)}
        for term, start in self._starts.items():
            for name, effect in term.effects.items():
                matrices.append(placed(effect.matrix, start, self.size))
                offsets.append(np.zeros(effect.matrix.shape[0]) + effect.offset)
                shape = tuple(map(len, effect.labels.values()))
                self.shapes[name] = offsets[-1].shape if name.startswith("_") else shape
        self.slices = _spans(dict(zip(self.shapes, map(len, offsets), strict=True)))
        offset = np.concatenate(offsets)
        dense = np.zeros((len(offset), self.dense_size))
        for predictor, rows in _spans({x: len(x.coefficients.names) for x in predictors}).items():
            own, columns = predictor.coefficients, self._dense[predictor]
            dense[rows, columns] = own.root
            if predictor.level is not None:
                dense[self.slices[predictor.level], columns] -= predictor.centre @ own.root
                offset[self.slices[predictor.level]] -= predictor.centre @ own.mean
        self.effects = Affine(sparse.vstack(matrices, format="csr"), dense, offset)

    def at(self, theta: Array) -> "LatentModel":
        if not self.scales:
            return self
        model = copy.copy(self)
        model.all_rows, model.predictor = self.all_by_scale[0], self.by_scale[0]
        for k, scale in enumerate(theta.ravel()[self.scales], 1):
            model.all_rows = model.all_rows.plus(scale, self.all_by_scale[k])
            model.predictor = model.predictor.plus(scale, self.by_scale[k])
        return model

    def with_precision(self, precision: Blocks) -> "LatentModel":
        model = copy.copy(self)
        model.precision = precision
        return model

    def within(self, entries: Array, precision: Blocks) -> "LatentModel":
        """Some entries of x with their `precision`, and the rows that read no others."""
        others = np.delete(np.arange(self.size), entries)
        model = self.without(np.flatnonzero(abs(self.predictor.sparse[:, others]).sum(axis=1)))
        model.size, model.precision = len(entries), precision
        model.predictor = replace(model.predictor, sparse=model.predictor.sparse[:, entries])
        coefficients = self.effects.rows(self.slices["coefficients"])
        model.effects = replace(coefficients, sparse=coefficients.sparse[:, entries])
        model.by_scale = model.all_by_scale = [model.predictor]
        return model

    def by_response(self, values: Array) -> Array:
        """Sums over the rows of each observed response, along the last axis."""
        if np.array_equal(self.owners, np.arange(len(self.owners))):
            return values
        return np.apply_along_axis(lambda own: np.bincount(self.owners, own), -1, values)

    def split(self, effects: Array) -> dict[str, Array]:
        """Each effect by name, from an array with all of them along its last axis."""
        return {
            name: effects[..., at].reshape((*effects.shape[:-1], *self.shapes[name]))
            for name, at in self.slices.items()
        }

    def given(self, theta: Array) -> Likelihoods:
        """The likelihood at one value of the parameters, or at a stack of them."""
        columns = theta if theta.ndim == 1 else theta.T[..., None]
        return self.likelihood.given({name: columns[j] for name, j in self.own.items()})

    def without(self, rows: Array) -> "LatentModel":
        """The same model, with some rows of the likelihood left out."""
        reduced, kept = copy.copy(self), np.delete(np.arange(len(self.predictor)), rows)
        reduced.by_scale = [each.rows(kept) for each in self.by_scale]
        reduced.predictor, reduced.likelihood = reduced.by_scale[0], self.likelihood.rows(kept)
        return reduced


def _spans(sizes: Mapping[Key, int]) -> dict[Key, slice]:
    ends = pairwise(accumulate(sizes.values(), initial=0))
    return {key: slice(*span) for key, span in zip(sizes, ends, strict=True)}


def _summed(parts: Sequence[Affine]) -> Any:
    """Their sparse matrices. Unlike +, this keeps stored zeros, which belong to the pattern."""
    entries = sparse.vstack([part.sparse for part in parts], format="coo")
    shape = parts[0].sparse.shape
    return sparse.csr_array((entries.data, (entries.row % max(shape[0], 1), entries.col)), shape)

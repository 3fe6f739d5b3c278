"""Bound terms made of others: one times a covariate, and the product of two."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.columns import complete_numbers
from pyspatial.components.products import product
from pyspatial.components.terms.base import (
    MOST_VALUES,
    BoundTerm,
    Context,
    Effect,
    Extension,
    Kriging,
    Randomness,
    Values,
)
from pyspatial.components.terms.prior_draws import PriorDraws
from pyspatial.errors import InputError
from pyspatial.linalg.products import row_kronecker

_VALUES_AT_ONCE = 20_000_000


class Scaled(BoundTerm):
    """Its effects are the term's own: the departures of the column's coefficient from its mean."""

    def __init__(self, column: str, term: BoundTerm, context: Context) -> None:
        super().__init__(term.name, context, [term])
        self.by, self.term, self.reads = column, term, [*term.reads, column]
        self.blocks, self.effects = term.blocks, term.effects

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        column = sparse.diags_array(complete_numbers(frame, self.by))
        return {name: sparse.csr_array(column @ x) for name, x in self.term.design(frame).items()}

    def beyond(self, frame: pd.DataFrame) -> Array:
        return self.term.beyond(frame)

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        column = complete_numbers(frame, self.by)
        for rows, draws in self.term.extension(values, frame, noise):
            yield rows, draws * column[rows]

    def kriging(self, values: Values, frame: pd.DataFrame) -> Iterator[Kriging]:
        column = complete_numbers(frame, self.by)
        for each in self.term.kriging(values, frame):
            design = {name: sparse.diags_array(column) @ x for name, x in each.design.items()}
            yield each._replace(design=design, variances=each.variances * column**2)

    def describe(self) -> str:
        return f"{self.by!r} times ({self.term.describe()})"


class _Correlated:
    """Random numbers for a factor that sees each posterior draw as several, one for each entry of
    the other factor. Within one posterior draw they have the other factor's covariance.
    """

    def __init__(
        self, noise: Randomness, key: object, draw: Callable[[np.random.Generator], Array]
    ) -> None:
        self._noise, self._key, self._draw, self.joint = noise, key, draw, noise.joint

    def stream(self, *key: object) -> np.random.Generator:
        return self._noise.stream(self._key, *key)

    def normals(self, rng: np.random.Generator, *shape: int) -> Array:
        count = int(np.prod(shape[:-1]))
        return np.reshape([self._draw(rng).ravel() for _ in range(count)], shape)


class _Within:
    """The same random numbers, in streams of their own."""

    def __init__(self, noise: Randomness, key: object) -> None:
        self._noise, self._key, self.joint, self.normals = noise, key, noise.joint, noise.normals

    def stream(self, *key: object) -> np.random.Generator:
        return self._noise.stream(self._key, *key)


def _sizes(term: BoundTerm) -> list[int]:
    return [effect.matrix.shape[0] for effect in term.effects.values()]


def _by_effect(term: BoundTerm, entries: Array) -> dict[str, Array]:
    """From draws of all the term's effects, end to end along the last axis."""
    parts = np.split(entries, np.cumsum(_sizes(term))[:-1], axis=-1)
    shapes = [[len(x) for x in effect.labels.values()] or [-1] for effect in term.effects.values()]
    pairs = zip(term.effects, parts, shapes, strict=True)
    return {name: part.reshape(len(part), *shape) for name, part, shape in pairs}


def _repeated(term: BoundTerm, values: Values, copies: int) -> dict[str, Array]:
    return {member.name: np.repeat(values[member.name], copies) for member in term.parameters}


def _distinct(term: BoundTerm, frame: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """The rows that differ in what the term reads, and which of them each row is."""
    columns = list(dict.fromkeys(term.reads))
    which = frame.reset_index(drop=True).groupby(columns, sort=False, observed=True).ngroup()
    return frame.iloc[np.unique(which, return_index=True)[1]], which.to_numpy()


class Product(BoundTerm):
    """A field over every pair of entries of two terms, whose covariance is the product of theirs.

    One factor has a single effect. The product has an effect for each of the other's.
    """

    def __init__(
        self, first: BoundTerm, second: BoundTerm, context: Context, neutral: Mapping[str, float]
    ) -> None:
        super().__init__(first.name, context, [first, second])
        self.first, self.second, self.reads = first, second, [*first.reads, *second.reads]
        sizes = [sum(block.size for block in term.blocks) for term in (first, second)]
        if sizes[0] * sizes[1] > MOST_VALUES:
            raise InputError(
                f"{self.name} would have {sizes[0]:,} times {sizes[1]:,} values; the limit is "
                f"{MOST_VALUES:,}. Use fewer levels or times, bins=, or a coarser mesh."
            )
        pairs = [(a, b) for a in first.effects for b in second.effects]
        self._pairs = {a if len(second.effects) == 1 else b: (a, b) for a, b in pairs}
        self.blocks, columns = [], {name: list[Any]() for name in self._pairs}
        for a, of_a in zip(first.blocks, first.spans, strict=True):
            for b, of_b in zip(second.blocks, second.spans, strict=True):
                block, basis_a, basis_b = product(a, b, neutral)
                self.blocks.append(block)
                for name, (own_a, own_b) in self._pairs.items():
                    left = sparse.csr_array(first.effects[own_a].matrix)[:, of_a] @ basis_a
                    right = sparse.csr_array(second.effects[own_b].matrix)[:, of_b] @ basis_b
                    columns[name].append(sparse.kron(left, right, format="csr"))
        self.effects = {
            name: Effect(sparse.hstack(columns[name], format="csr"), self._labels(*pair))
            for name, pair in self._pairs.items()
        }
        # Predictions extend the outer factor first. The choice changes their cost, not their law.
        self._swapped = second.extends and not first.extends
        self._outer, self._inner = (second, first) if self._swapped else (first, second)

    def _labels(self, of_first: str, of_second: str) -> dict[str, pd.Index]:
        first, second = self.first.effects[of_first].labels, self.second.effects[of_second].labels
        second = {f"{name}2" if name in first else name: x for name, x in second.items()}
        return first | second if first and second else {}

    def beyond(self, frame: pd.DataFrame) -> Array:
        return self.first.beyond(frame) | self.second.beyond(frame)

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        first, second = self.first.design(frame), self.second.design(frame)
        fitted = sparse.diags_array(1.0 - self.beyond(frame))
        return {
            name: row_kronecker(fitted @ first[a], second[b])
            for name, (a, b) in self._pairs.items()
            if a in first and b in second
        }

    def _fitted(self, values: Values) -> Array:
        """With the axes (draw, inner entry, outer entry)."""
        sizes = [dict(zip(x.effects, _sizes(x), strict=True)) for x in (self.first, self.second)]
        parts = [
            values[name].reshape(-1, sizes[0][a], sizes[1][b])
            for name, (a, b) in self._pairs.items()
        ]
        joined = parts[0]
        if len(parts) > 1:
            joined = np.concatenate(parts, axis=1 if len(self.first.effects) > 1 else 2)
        return joined if self._swapped else joined.swapaxes(1, 2)

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        """The outer factor is carried to its new rows at every entry of the inner one. Then the
        inner one is carried on from those. The shocks of each have the other's covariance.
        """
        rows = np.flatnonzero(self.beyond(frame))
        if not len(rows):
            return
        frame, outer, inner = frame.iloc[rows], self._outer, self._inner
        fitted, (places, place) = self._fitted(values), _distinct(outer, frame)
        samples, width = fitted.shape[:2]
        known = _repeated(outer, values, width) | _by_effect(
            outer, fitted.reshape(samples * width, -1)
        )
        priors = _Priors(values, noise)
        across = _Correlated(noise, (self.name, "outer"), lambda rng: priors(inner, rng))
        further = inner.beyond(frame)
        together = noise.joint and inner.depends_on_batch(frame)
        step = max(1, _VALUES_AT_ONCE // (samples * (width + together * further.sum())))
        step = len(places) if noise.joint and outer.depends_on_batch(frame) else step
        for start in range(0, len(places), step):
            some = places.iloc[start : start + step]
            carried = outer.predict(known, some, across).reshape(samples, width, -1).swapaxes(1, 2)
            own = np.flatnonzero((place >= start) & (place < start + step))
            yield rows[own], self._read(carried, frame.iloc[own], place[own] - start)
            if len(own := own[further[own]]):
                asked = np.flatnonzero(further) if together else own
                ends, end = _distinct(inner, frame.iloc[asked])
                drawn = self._carried_on(values, carried, some, ends, noise, priors)
                yield rows[own], drawn[:, place[own] - start, end[np.searchsorted(asked, own)]]

    def _read(self, carried: Array, frame: pd.DataFrame, place: Array) -> Array:
        """The inner factor's design, times its entries at each row's place along the outer one."""
        inner, designs = self._inner, self._inner.design(frame)
        pairs = zip(inner.effects, _sizes(inner), strict=True)
        design = sparse.hstack(
            [designs.get(x, sparse.csr_array((len(frame), n))) for x, n in pairs]
        )
        picks = row_kronecker(sparse.eye_array(carried.shape[1], format="csr")[place], design)
        return (picks @ carried.reshape(len(carried), -1).T).T

    def _carried_on(
        self,
        values: Values,
        carried: Array,
        places: pd.DataFrame,
        ends: pd.DataFrame,
        noise: Randomness,
        priors: "_Priors",
    ) -> Array:
        """The inner factor's extension, with the axes (draw, outer place, inner row)."""
        outer, inner, (samples, count, width) = self._outer, self._inner, carried.shape

        def along_outer(rng: np.random.Generator) -> Array:
            own = _Within(noise, (self.name, rng.integers(2**62)))
            return outer.predict({**values, **_by_effect(outer, priors(outer, rng))}, places, own)

        known = _repeated(inner, values, count) | _by_effect(inner, carried.reshape(-1, width))
        drawn = np.zeros((samples * count, len(ends)))
        shocks = _Correlated(noise, (self.name, "inner"), along_outer)
        for rows, draws in inner.extension(known, ends, shocks):
            drawn[:, rows] += draws
        return drawn.reshape(samples, count, -1)

    def describe(self) -> str:
        return f"({self.first.describe()}) by ({self.second.describe()})"


class _Priors:
    """Prior draws of either factor, prepared when first needed."""

    def __init__(self, values: Values, noise: Randomness) -> None:
        self._values, self._noise = values, noise
        self._prepared: dict[BoundTerm, PriorDraws] = {}

    def __call__(self, term: BoundTerm, rng: np.random.Generator) -> Array:
        if term not in self._prepared:
            self._prepared[term] = PriorDraws(term, self._values, self._noise)
        return self._prepared[term](rng)

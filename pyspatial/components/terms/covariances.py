"""A full covariance between a few levels of a column, or between the copies of a term."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.components.blocks import Block, LogFactor, Piece
from pyspatial.components.columns import complete_numbers, name_rows, require_complete
from pyspatial.components.parameters import Parameter
from pyspatial.components.polynomials import ONE, Polynomial, one_minus_square, variable
from pyspatial.components.priors import LKJ, Fixed
from pyspatial.components.terms.base import BoundTerm, Context, Effect, StructuredTerm, selection
from pyspatial.errors import InputError, listing
from pyspatial.geometry.labels import distinct_labels, match_labels

MOST_LEVELS = 6  # 21 parameters; the precision's polynomials double with each level more
CONSTANT = "Intercept"


@dataclass(frozen=True)
class Unstructured(StructuredTerm):
    """A factor of an `Interaction`: a full covariance between a few levels, such as diseases.

    Its parameters are `<name>_<level>_sd` and `<name>_cor_<a>_<b>`, with the interaction's name.
    The correlation matrix has the prior `LKJ(2)`; the key `<name>_cor` sets another.

    Parameters
    ----------
    column : str
        It has 2 to 6 different values.
    name : str, optional
        Unused: the interaction names the parameters.

    Examples
    --------
    >>> ps.Interaction(ps.RW1("year"), ps.Unstructured("age")).label
    'interaction_year_age'
    """

    column: str
    name: str | None = None

    def bind(self, context: Context) -> BoundTerm:
        if not context.is_factor:
            raise InputError(
                f"Unstructured({self.column!r}) alone has one value for each level, which cannot "
                "show a covariance. Make it a factor of an Interaction, or use IID."
            )
        return CorrelatedLevels(self.label, self.column, context)


@dataclass(frozen=True)
class Copies(StructuredTerm):
    """The factor by which `Varying` gives a term one copy for each of several columns."""

    by: tuple[str, ...]
    name: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in self.by if name != CONSTANT]

    def bind(self, context: Context) -> BoundTerm:
        return CorrelatedCopies(self.label, self.by, context)


def typical_size(data: pd.DataFrame, column: str) -> float:
    """The root mean square of a column that multiplies a term."""
    values = complete_numbers(data, column)
    if np.ptp(values) == 0:
        raise InputError(
            f"{column!r} is {values[0]:g} in every row, so no coefficient of it can vary. "
            "Use the term by itself."
        )
    return float(np.sqrt(np.mean(values**2)))


def _inverse_root(partial: dict[tuple[int, int], str], size: int) -> list[list[Polynomial]]:
    """The rows of the inverse Cholesky factor of a correlation matrix, from its partial
    correlations (Lewandowski, Kurowicka and Joe 2009).
    """
    rows: list[list[Polynomial]] = []
    for j in range(size):
        row, left = [Polynomial({})] * j + [ONE], ONE
        for i in range(j):
            entry = variable(partial[i, j]) * left
            row[: i + 1] = [own - entry * x for own, x in zip(row, rows[i], strict=False)]
            left = left * one_minus_square(partial[i, j]) ** 0.5
        rows.append([own * left**-1 for own in row])
    return rows


def _block(sds: list[str], partial: dict[tuple[int, int], str]) -> Block:
    size, rows = len(sds), _inverse_root(partial, len(sds))
    unit, pieces = sparse.eye_array(size, format="csr"), []
    for i, j in [*((i, i) for i in range(size)), *combinations(range(size), 2)]:
        entry = sum((row[i] * row[j] for row in rows[j:]), Polynomial({}))
        weight = entry * (variable(sds[i]) * variable(sds[j])) ** -1
        pieces.append(
            Piece(weight, unit[[i]]) if i == j else Piece(weight * 2.0, unit[[i]], unit[[j]])
        )
    factors = [variable(name) ** 2 for name in sds] + [*map(one_minus_square, partial.values())]
    return Block(pieces, [LogFactor((factor,), -1) for factor in factors])


class Covariance(BoundTerm):
    """`neutral` has the values of its parameters that give the identity matrix."""

    def __init__(self, name: str, labels: pd.Index, sizes: list[float], context: Context) -> None:
        super().__init__(name, context)
        if not 2 <= len(labels) <= MOST_LEVELS:
            raise InputError(
                f"A full covariance is between 2 to {MOST_LEVELS} things, but {name} has "
                f"{len(labels)}: {listing(labels)}. Use independent terms, or IID as the factor."
            )
        self.labels, texts = labels, list(labels.astype(str))
        sds = [context.per(size).sd(f"{name}_{x}_sd") for x, size in zip(texts, sizes, strict=True)]
        pairs = list(combinations(range(len(texts)), 2))
        partial = {(i, j): f"{name}_cor_{texts[i]}_{texts[j]}" for i, j in pairs}
        priors = [context.book.choose(x, LKJ(2), group=f"{name}_cor") for x in partial.values()]
        alike = len(set(priors)) == 1 and (isinstance(priors[0], LKJ) or priors[0] == Fixed(0))
        if len(pairs) > 1 and not alike:
            raise InputError(
                f"The correlations of {name} form one matrix, so they share a prior. Give "
                f"'{name}_cor' an LKJ prior, or Fixed(0) for none."
            )
        self.parameters = sds.copy()
        for (i, j), prior in zip(pairs, priors, strict=True):
            own = prior.with_spare(len(texts) - 2 - i) if isinstance(prior, LKJ) else prior
            self.parameters.append(Parameter(partial[i, j], own, lower=-1, upper=1, start=0.1))
        self.correlations = [list(partial.values())]
        self.neutral = {sd.name: 1.0 for sd in sds} | dict.fromkeys(partial.values(), 0.0)
        self.blocks = [_block([sd.name for sd in sds], partial)]
        self.effects = {name: Effect(sparse.eye_array(len(labels)), {labels.name: labels})}


class CorrelatedLevels(Covariance):
    def __init__(self, name: str, column: str, context: Context) -> None:
        labels = distinct_labels(context.data[column]).rename(column)
        super().__init__(name, labels, [1.0] * len(labels), context)
        self.column, self.reads = column, [column]

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        require_complete(frame, [self.column])
        positions = match_labels(frame[self.column], self.labels)
        if (positions < 0).any():
            raise InputError(
                f"{self.name} knows the covariance of {listing(self.labels)} only, and "
                f"{self.column!r} is none of those in {name_rows(frame, positions < 0)}."
            )
        return {self.name: selection(positions, len(self.labels))}

    def describe(self) -> str:
        return f"a full covariance between {len(self.labels)} levels of {self.column!r}"


class CorrelatedCopies(Covariance):
    def __init__(self, name: str, columns: tuple[str, ...], context: Context) -> None:
        sizes = [1.0 if x == CONSTANT else typical_size(context.data, x) for x in columns]
        super().__init__(name, pd.Index(columns, name="column"), sizes, context)
        self.reads = [x for x in columns if x != CONSTANT]

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        ones = np.ones(len(frame))
        columns = [ones if x == CONSTANT else complete_numbers(frame, x) for x in self.labels]
        return {self.name: sparse.csr_array(np.column_stack(columns))}

    def describe(self) -> str:
        return f"correlated coefficients of {listing(self.labels)}"

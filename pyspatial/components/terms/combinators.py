"""Terms made of other terms: varying coefficients and interactions.

The simple terms at the ends of such a tree are its leaves. They all take the tree's name. One of
them carries its sd, and the others have unit scale.
"""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pyspatial.components.terms.base import BoundTerm, Context, StructuredTerm, Term
from pyspatial.components.terms.bound_products import Product, Scaled
from pyspatial.components.terms.covariances import (
    CONSTANT,
    Copies,
    Covariance,
    Unstructured,
    typical_size,
)
from pyspatial.errors import InputError, listing


class Combinator(StructuredTerm):
    def _require_terms(self, *terms: Any) -> None:
        for term in terms:
            if not isinstance(term, Term):
                raise InputError(
                    f"{type(self).__name__} combines terms, such as IID('site'), not {term!r}."
                )

    @property
    def columns(self) -> list[str]:
        return [name for leaf in self.leaves for name in leaf.columns] + self.multipliers

    @abstractmethod
    def assemble(
        self, leaves: Iterator[BoundTerm], context: Context, neutral: Mapping
    ) -> BoundTerm:
        """From its leaves, bound already, in their order."""

    def bind(self, context: Context) -> BoundTerm:
        leaves = [leaf.named(self.label) for leaf in self.leaves]
        _require_identified(leaves)
        size = np.prod([typical_size(context.data, name) for name in self.multipliers])
        contexts = _leaf_contexts(leaves, replace(context.per(float(size)), centre=0.0, slack=0.0))
        bound = [leaf.bind(own) for leaf, own in zip(leaves, contexts, strict=True)]
        neutral = next((leaf.neutral for leaf in bound if isinstance(leaf, Covariance)), {})
        return self.assemble(iter(bound), context, neutral)


def _assembled(term: Term, leaves: Iterator[BoundTerm], context: Context, neutral: Mapping) -> Any:
    return term.assemble(leaves, context, neutral) if isinstance(term, Combinator) else next(leaves)


def _require_identified(leaves: Sequence[Term]) -> None:
    if sum(isinstance(leaf, Unstructured | Copies) for leaf in leaves) > 1:
        raise InputError(
            f"{leaves[0].label} has two full covariances, whose scales cannot be told apart. Keep "
            "one Unstructured factor, or one Varying with several columns."
        )
    placing = [x for leaf in leaves if not isinstance(leaf, Copies) for x in set(leaf.placing)]
    if shared := [name for name, count in Counter(placing).items() if count > 1]:
        raise InputError(
            f"Two factors of {leaves[0].label} run over {listing(shared)}, so only the diagonal of "
            "their product is ever seen. Cross different columns, or add the terms side by side."
        )


def _leaf_contexts(leaves: Sequence[Term], context: Context) -> list[Context]:
    """A full covariance carries the scale, or else a leaf with a vague part, or else the first."""
    if len(leaves) == 1:
        return [context]
    full = next((k for k, x in enumerate(leaves) if isinstance(x, Unstructured | Copies)), None)
    vague = next((k for k, x in enumerate(leaves) if x.has_vague_part), None)
    carrier = next(k for k in (full, vague, 0) if k is not None)
    # A vague part is kept apart from a covariance's sds only where nothing else lies between them.
    vague = None if full is not None and len(leaves) > 2 else vague
    counts, seen, contexts = Counter(x for leaf in leaves for x in leaf.shapes), Counter[str](), []
    for k, leaf in enumerate(leaves):
        seen.update(leaf.shapes)
        own = replace(
            context,
            is_factor=True,
            unit_scale=None if k == carrier else leaf.label,
            keeps_vague=k == vague,
            numbers={x: str(seen[x]) for x in leaf.shapes if counts[x] > 1},
        )
        contexts.append(own)
    return contexts


@dataclass(frozen=True)
class Varying(Combinator):
    """A coefficient that varies: a term times a numeric column.

    The column's fixed effect stays in the formula, as the mean of the coefficient. With one column
    the parameters are the term's own. With several, the term has a copy for each, and the copies
    are correlated: `<name>_<column>_sd` and `<name>_cor_<a>_<b>` replace its sd.

    Parameters
    ----------
    column : str or list of str
        In a list, "Intercept" is the constant.
    term : Term
        How the coefficient varies: any term, such as `IID("subject")` or `SPDE("x", "y")`.
    name : str, optional
        By default the term's own, if it was given one, or else "varying_<column>".

    Examples
    --------
    >>> rows = pd.DataFrame({"y": np.arange(9.0) % 5, "day": [0, 1, 2] * 3, "id": [*"aaabbbccc"]})
    >>> slopes = ps.Varying(["Intercept", "day"], ps.IID("id"), name="s")
    >>> list(ps.STAR("y ~ day", rows, terms=[slopes]).priors)[-3:]
    ['s_Intercept_sd', 's_day_sd', 's_cor_Intercept_day']
    """

    column: str | Sequence[str]
    term: Term
    name: str | None = None
    takes_columns = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_terms(self.term)

    @property
    def _copies(self) -> list[Term]:
        return [] if isinstance(self.column, str) else [Copies(tuple(self.column))]

    @property
    def label(self) -> str:
        return self.name or getattr(self.term, "name", None) or super().label

    @property
    def leaves(self) -> list[Term]:
        return [*self.term.leaves, *self._copies]

    @property
    def multipliers(self) -> list[str]:
        alone = isinstance(self.column, str) and self.column != CONSTANT
        return self.term.multipliers + [str(self.column)] * alone

    def with_leaves(self, leaves: Iterator[Term]) -> Self:
        term = self.term.with_leaves(leaves)
        for _ in self._copies:
            next(leaves)
        return replace(self, term=term)

    def assemble(
        self, leaves: Iterator[BoundTerm], context: Context, neutral: Mapping
    ) -> BoundTerm:
        term = _assembled(self.term, leaves, context, neutral)
        if not isinstance(self.column, str):
            return Product(term, next(leaves), context, neutral)
        return term if self.column == CONSTANT else Scaled(self.column, term, context)


@dataclass(frozen=True)
class Interaction(Combinator):
    """A field over two terms at once, whose precision is the Kronecker product of theirs.

    It sums to zero along each factor that does so by itself. With `IID` as a factor, it is
    independent replicates of the other. It has one `<name>_sd`, and the factors' other parameters,
    such as `<name>_phi` and `<name>_rho`, which are numbered 1 and 2 if both have one.

    Parameters
    ----------
    a, b : Term
        Any terms over different columns, or an `Unstructured` factor.
    name : str, optional
        By default "interaction_<column>_<column>".

    Examples
    --------
    >>> rows = pd.DataFrame({"y": np.arange(9.0) % 5, "day": [0, 1, 2] * 3, "id": [*"aaabbbccc"]})
    >>> paths = ps.Interaction(ps.IID("id"), ps.AR1("day"), name="path")
    >>> list(ps.STAR("y ~ 1", rows, terms=[paths]).priors)[-2:]
    ['path_sd', 'path_rho']
    """

    a: Term
    b: Term
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_terms(self.a, self.b)

    @property
    def label(self) -> str:
        parts = [leaf.named(None).label.split("_", 1)[-1] for leaf in self.leaves]
        return self.name or "_".join(["interaction", *parts])

    @property
    def leaves(self) -> list[Term]:
        return [*self.a.leaves, *self.b.leaves]

    @property
    def multipliers(self) -> list[str]:
        return self.a.multipliers + self.b.multipliers

    def with_leaves(self, leaves: Iterator[Term]) -> Self:
        return replace(self, a=self.a.with_leaves(leaves), b=self.b.with_leaves(leaves))

    def assemble(
        self, leaves: Iterator[BoundTerm], context: Context, neutral: Mapping
    ) -> BoundTerm:
        first, second = (_assembled(term, leaves, context, neutral) for term in (self.a, self.b))
        return Product(first, second, context, neutral)

"""A term of one linear predictor, used again in another."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.changes import Change, Whitened
from pyspatial.components.columns import name_rows
from pyspatial.components.parameters import Parameter
from pyspatial.components.priors import Normal
from pyspatial.components.terms.base import BoundTerm, Context, Randomness, StructuredTerm, Values
from pyspatial.components.terms.state_space import States
from pyspatial.errors import InputError


@dataclass(frozen=True)
class Shared(StructuredTerm):
    """A term of another part of a `Joint` model, at this part's rows, times `<name>_scale`.

    Among the `zero_terms` of a hurdle model, it may also name one of the model's `terms`.

    Parameters
    ----------
    term : str
        Its name, as "<part>:<term>". This part's data need the columns that it reads.
    name : str, optional
        The start of its parameter's name. By default "shared_<term>".

    Examples
    --------
    >>> ps.Shared("catch:spde").label
    'shared_spde'
    """

    term: str
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.term, str):
            raise InputError(f'Shared takes a name, as in "part:spde", not {self.term!r}.')

    @property
    def label(self) -> str:
        return self.name or f"shared_{self.term.rpartition(':')[2]}"

    def bind(self, context: Context) -> BoundTerm:
        return Borrowed(self.label, self.term, context)


class Borrowed(BoundTerm):
    """It has no latent values of its own, and no `source` until it is linked.

    Its scale is `base` plus `slope` times the inner form of the parameter `scale`.
    """

    source: Any = None

    def __init__(self, name: str, wanted: str, context: Context) -> None:
        super().__init__(name, context)
        self.wanted, self._context, self.scale = wanted, context, f"{name}_scale"
        self.blocks, self.effects, self.reads = [], {}, []
        self.changes: list[Change] = []

    def link(self, source: BoundTerm | None, source_scale: float) -> None:
        """`source_scale` is the spread of the linear predictor that the source belongs to."""
        unit, self.base, self.slope = self._context.scale / source_scale, 0.0, 1.0
        prior = self._context.book.choose(self.scale, Normal(0, 2 * unit))
        if isinstance(prior, Normal):
            self.base, self.slope = prior.mean, prior.sd
            self.changes = [Whitened([self.scale], np.array([prior.mean]), np.array([[prior.sd]]))]
            prior = Normal(0, 1)
        self.parameters = [Parameter(self.scale, prior, lower=-math.inf)]
        if source is None:
            return
        if any(isinstance(leaf, States) for leaf in source.leaves):
            raise InputError(f"{source.name} is made of a DLM's states, which cannot be shared.")
        if (unknown := source.beyond(self.data)).any():
            raise InputError(
                f"{source.name} has no value for {name_rows(self.data, unknown)} of the part that "
                "shares it. Add such rows, with no response, to the part that owns the term."
            )
        self.source, self.reads = source, source.reads
        self.parameters += source.parameters

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        return self.source.design(frame)

    def predict(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Array:
        return values[self.scale][:, None] * self.source.predict(values, frame, noise)

    def depends_on_batch(self, new: pd.DataFrame) -> bool:
        return self.source.depends_on_batch(new)

    def describe(self) -> str:
        return f"{self.wanted}, times {self.scale}"

"""Latent effects as figures show them: what each dimension is, and coefficients made whole."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.assessment.latent import FittedLatent
from pyspatial.components.terms.areal import Areas
from pyspatial.components.terms.base import BoundTerm
from pyspatial.components.terms.covariances import CONSTANT, CorrelatedCopies, CorrelatedLevels
from pyspatial.components.terms.fields import Field
from pyspatial.components.terms.shared import Borrowed
from pyspatial.components.terms.smooths import Levels
from pyspatial.core.summaries import summarise
from pyspatial.errors import InputError, listing, require_choice
from pyspatial.geometry.labels import match_labels
from pyspatial.models.latent.model import BoundLatent

USUAL_PANELS, MOST_PANELS = 6, 36


class Dimension(NamedTuple):
    name: str
    labels: pd.Index
    leaf: Any

    @property
    def is_mesh(self) -> bool:
        return isinstance(self.leaf, Field) and self.labels.name in ("node", "site")

    @property
    def is_ordered(self) -> bool:
        unordered = Areas | Levels | CorrelatedLevels | CorrelatedCopies
        return not (self.is_mesh or isinstance(self.leaf, unordered))

    @property
    def may_be_time(self) -> bool:
        """Independent effects of years lie along a line too."""
        on_a_line = self.labels.dtype.kind in "ifmM" or isinstance(self.labels, pd.PeriodIndex)
        return self.is_ordered or (isinstance(self.leaf, Levels) and on_a_line)


def shown_terms(model: BoundLatent) -> list[BoundTerm]:
    """The model's own terms, then those that it shares."""
    terms = (term for predictor in model.predictors for term in predictor.terms)
    return [*model.terms, *(term for term in terms if isinstance(term, Borrowed))]


def source_of(term: BoundTerm) -> BoundTerm:
    return term.source if isinstance(term, Borrowed) else term


def dimensions(term: BoundTerm) -> list[Dimension]:
    """Those of the term's effects, in their order."""
    found = []
    for leaf in source_of(term).leaves:
        labels = next(effect.labels for effect in leaf.effects.values() if effect.labels)
        found += [Dimension(name, index, leaf) for name, index in labels.items()]
    return found


def time_among(dims: list[Dimension], model: BoundLatent) -> int | None:
    """Which dimension a curve runs along. Of several sets of numbered levels, it is the last."""
    ordered = {x.name for term in model.terms for x in dimensions(term) if x.is_ordered}
    ranks = {
        k: (x.name == model.layout.time, x.is_ordered, x.name in ordered, k)
        for k, x in enumerate(dims)
        if x.is_ordered or (x.may_be_time and len(dims) > 1)
    }
    return max(ranks, key=ranks.__getitem__, default=None)


@dataclass(frozen=True)
class View:
    """An effect, or one column's copy of it. Arrays have its `dims` after their first axis.

    `fixed` has draws of the fixed effect that makes it a whole coefficient, if there is one.
    `own_draws` is called only where needed, since a fit may not have made its latent draws yet.
    """

    title: str
    dims: list[Dimension]
    own_summary: Array
    own_draws: Callable[[], Array]
    fixed: Array | None = None

    def whole(self, draws: Array) -> Array:
        return draws if self.fixed is None else (draws.T + self.fixed).T

    def draws(self, at: tuple = ()) -> Array:
        return self.whole(self.own_draws()[:, *at])

    def summary(self, at: tuple = ()) -> Array:
        return self.own_summary[:, *at] if self.fixed is None else summarise(self.draws(at))

    def centre(self, values: Array) -> float | None:
        """Colours diverge about zero, unless a coefficient keeps to one side of it."""
        return 0.0 if self.fixed is None or np.min(values) < 0 < np.max(values) else None


def views(fit: FittedLatent, term: BoundTerm, effect: str | None = None) -> list[View]:
    """One view, or one for each column of a `Varying` with several."""
    model, dims = fit.model, dimensions(term)
    name = effect or next(x for x, each in source_of(term).effects.items() if each.labels)
    draws: Callable[[], Array] = partial(fit.result.flat, name)
    if isinstance(term, Borrowed):
        scaled = (draws().T * model.values(fit.result)[term.scale]).T
        draws = partial(np.asarray, scaled)
        name, summary, multipliers = term.describe(), summarise(scaled), []
    else:
        summary, multipliers = fit.effect_summary(name), model.stated(term).multipliers
    summary = summary.reshape(-1, *(len(x.labels) for x in dims))

    def view(columns: list[str], at: tuple, kept: list[Dimension]) -> View:
        title, fixed = name, None
        if columns:
            by = [x for x in columns if x != CONSTANT] or [CONSTANT]
            title = f"{name}, for {':'.join(by)}"
            if name == term.name and (fixed := _fixed_effect(fit, term, by)) is not None:
                what = CONSTANT if by == [CONSTANT] else f"Coefficient of {':'.join(by)}"
                title = f"{what}: fixed + {name}"
        return View(title, kept, summary[:, *at], lambda: draws()[:, *at], fixed)

    k = next((k for k, x in enumerate(dims) if isinstance(x.leaf, CorrelatedCopies)), None)
    if k is None:
        return [view(multipliers, (), dims)]
    before, others = [slice(None)] * k, dims[:k] + dims[k + 1 :]
    return [view([*multipliers, x], (*before, j), others) for j, x in enumerate(dims[k].labels)]


def _fixed_effect(fit: FittedLatent, term: BoundTerm, columns: list[str]) -> Array | None:
    model = fit.model
    own = next(each.coefficients for each in model.predictors if term in each.terms)
    for full, name in zip(own.names, own.design.names, strict=True):
        j = model.labels["coefficient"].get_loc(full)
        if name == ":".join(columns) or sorted(name.split(":")) == sorted(columns):
            return model.values(fit.result)["coefficients"][:, j]
    return None


def terms_with(model: BoundLatent, kind: Any) -> dict[str, BoundTerm]:
    terms = shown_terms(model)
    return {x.name: x for x in terms if any(isinstance(y, kind) for y in source_of(x).leaves)}


def chosen_term(terms: Mapping[str, BoundTerm], name: str | None) -> BoundTerm:
    name = next(iter(terms)) if name is None else name
    require_choice("term", name, terms)
    return terms[name]


def text_of(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(text_of, label))
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return f"{label:.8g}" if isinstance(label, float) else str(label)


def choose(option: str, wanted: Any, labels: pd.Index, usual: int = USUAL_PANELS) -> Array:
    """The positions of the `wanted` labels; by default, of a few from the first to the last."""
    if wanted is None:
        return np.unique(np.linspace(0, len(labels) - 1, usual).round().astype(int))
    wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    if not 0 < len(wanted) <= MOST_PANELS:
        raise InputError(f"A figure holds 1 to {MOST_PANELS} {option}, not {len(wanted)}.")
    texts = [text_of(x) for x in labels]
    positions = match_labels([text_of(x) for x in wanted], pd.Index(texts))
    if unknown := [x for x, position in zip(wanted, positions, strict=True) if position < 0]:
        raise InputError(f"{option}= has {listing(unknown)}. Choose from {listing(texts)}.")
    return pd.unique(positions)


def some_of(shown: int, count: int, name: str, option: str) -> str:
    """A line for a title, where a default leaves some out."""
    return f"\n{shown} of {count:,} values of {name}; {option}= chooses" if shown < count else ""


def slices(
    dims: list[Dimension], place: int, times: Any, model: BoundLatent
) -> tuple[dict[str, tuple], str]:
    """The maps of an effect, as indices by title, and a line about any that are left out.

    `times` chooses along time, or else along the first dimension that is not the place.
    """
    others = [k for k in range(len(dims)) if k != place]
    if not others and times is not None:
        raise InputError("times= needs a term that is crossed with times or levels.")
    time = time_among([dims[k] for k in others], model)
    picks: list[Any] = [[slice(None)] for _ in dims]
    note = ""
    for j, k in enumerate(others):
        wanted = times if j == (time or 0) else None
        picks[k] = choose("times", wanted, dims[k].labels, USUAL_PANELS // min(len(others), 2))
        if wanted is None and len(picks[k]) < len(dims[k].labels):
            line = some_of(len(picks[k]), len(dims[k].labels), dims[k].name, "times")
            note += line if j == (time or 0) else line.partition(";")[0]
    return {
        ", ".join(f"{dims[k].name} {text_of(dims[k].labels[at[k]])}" for k in others): at
        for at in product(*picks)
    }, note

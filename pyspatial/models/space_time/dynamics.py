"""The states that the terms ask for, their priors, and how they move."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import complete_numbers
from pyspatial.components.parameters import Parameter, Parameters
from pyspatial.components.priors import CentredNormal, Fixed, Normal, Uniform
from pyspatial.components.terms.base import Context
from pyspatial.components.terms.states import Dynamic, Trend
from pyspatial.errors import InputError


class Theta(NamedTuple):
    """One set of parameters in each row. Column 0 of `sd` and `phi` is the observation error's."""

    sd: Array
    phi: Array
    transition: Array


def checked_terms(terms: Any) -> list[Trend | Dynamic]:
    """The terms, with the trend first."""
    terms = [terms] if isinstance(terms, Trend | Dynamic) else terms
    if not isinstance(terms, list | tuple) or not terms:
        raise InputError("terms must list at least one term, such as terms=[Trend()].")
    for term in terms:
        if not isinstance(term, Trend | Dynamic):
            raise InputError(
                f"SpaceTimeDLM takes the terms Trend(...) and Dynamic(...), not {term!r}. "
                "Put seasons in the formula, as a factor or as sines and cosines."
            )
        if getattr(term, "damped", False):
            raise InputError("To damp the slope of a SpaceTimeDLM, give slope_rho a prior.")
    if sum(isinstance(term, Trend) for term in terms) > 1:
        raise InputError("A SpaceTimeDLM has at most one Trend. For a slope, use Trend(order=2).")
    return sorted(terms, key=lambda term: isinstance(term, Dynamic))


def require_proper(name: str, phi: float) -> None:
    if phi >= 1:
        raise InputError(f"{name} must be below 1, where the field would have infinite variance.")


class Dynamics:
    """The states of one area: level, slope and dynamic coefficients, in that order.

    A state whose rho is 1 takes the place of a fixed effect, which is then listed in `replaces`.
    With another rho it reverts to zero, and the fixed effect stays as its long-run mean.
    """

    def __init__(
        self,
        terms: Sequence[Trend | Dynamic],
        context: Context,
        times: int,
        *,
        intercept: bool,
        linked: bool,
    ) -> None:
        """`intercept` says whether the formula has one, and `linked` if the graph has an edge."""
        self._context, self._linked = context, linked
        self.names: list[str] = []
        self.replaces: list[str] = []
        self._loads: list[float | str] = []
        self._initial: list[tuple[float, float]] = []
        self._members = [context.sd("sigma"), self._phi("sigma")]
        self.order, vague = 0, context.vague_sd
        spreads = {term: term.spread(context) for term in terms if isinstance(term, Dynamic)}
        for term in terms:
            if isinstance(term, Dynamic):
                mean, sd = spreads[term]
                self._add(term.label, term.column, 1 / math.hypot(mean, sd), Normal(0, vague / sd))
                if self._walks(term.label):
                    self.replaces.append(term.column)
                continue
            self.order, (level, *slope) = term.order, term.names
            reach = vague * (1 + sum(mean / sd for mean, sd in spreads.values()))
            if self._walks(level):
                self.replaces.append("Intercept")
                initial: Normal = CentredNormal(context.response.centre, reach)
            else:
                initial = Normal(0 if intercept else context.response.centre, reach)
            self._add(level, 1.0, 1.0, initial)
            for name in slope:
                self._add(name, 0.0, times**-0.5, Normal(0, vague / math.sqrt(times)))
        self.size = len(self.names)
        self.parameters = Parameters(self._members)
        self.initial_mean, self.initial_sd = np.array(self._initial).T
        given = context.book.given
        self.vague_walks = np.array(
            [self._walks(x) and f"{x}_initial" not in given for x in self.names]
        )

    def _walks(self, name: str) -> bool:
        return self._context.book.given.get(f"{name}_rho", Fixed(1)) == Fixed(1)

    def _phi(self, name: str) -> Parameter:
        book = self._context.book
        matters = self._linked and book.given.get(f"{name}_sd") != Fixed(0)
        default = Uniform(0, 1) if matters else Fixed(0)
        phi = book.parameter(f"{name}_phi", default, upper=1, may_fix_at_bound=True)
        require_proper(phi.name, phi.bounds[0])
        return phi

    def _add(self, name: str, load: float | str, unit: float, initial: Normal) -> None:
        context = self._context
        self.names.append(name)
        self._loads.append(load)
        self._members += [
            context.sd(f"{name}_sd", unit / 2, start=0.2, may_fix_at_bound=True),
            self._phi(name),
            context.book.parameter(
                f"{name}_rho", Fixed(1), lower=-1, upper=1, start=0.8, may_fix_at_bound=True
            ),
        ]
        self._initial.append(context.normal(f"{name}_initial", initial))

    @property
    def has_free_rho(self) -> bool:
        return any(not member.is_fixed for member in self._members[4::3])

    def loadings(self, frame: pd.DataFrame) -> Array:
        """What multiplies each state in each row: (rows, states)."""
        return np.column_stack(
            [
                complete_numbers(frame, x) if isinstance(x, str) else np.full(len(frame), x)
                for x in self._loads
            ]
        )

    def theta(self, values: Mapping[str, Any]) -> Theta:
        """From every parameter by name, as a number or a vector of draws."""
        table = np.column_stack(np.broadcast_arrays(*(values[x] for x in self.parameters.names)))
        table = table.astype(float)
        transition = table[:, 4::3, None] * np.eye(self.size)
        if self.order == 2:
            transition[:, 0, 1] = transition[:, 0, 0]
        firsts = np.append(0, np.arange(2, table.shape[1], 3))
        return Theta(table[:, firsts], table[:, firsts + 1], transition)

    def by_parameter(self, score: Theta) -> Array:
        """Derivatives with respect to the entries of one `Theta`, in the parameters' order."""
        rho = score.transition[0].diagonal().copy()
        if self.order == 2:
            rho[0] += score.transition[0, 0, 1]
        return np.delete(np.column_stack([score.sd[0], score.phi[0], np.append(0, rho)]), 2)

"""Whether a spatial copula is fitted with its dense matrix, or by nearest neighbours."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pyspatial.components.vecchia import MOST_NEIGHBOURS
from pyspatial.core.result import Problem, Result
from pyspatial.errors import InputError
from pyspatial.models.copula.dependence import MAX_DENSE, Dependence, refuse_dense
from pyspatial.models.copula.sites import Sites

STORED = "neighbours"  # in a result that was made by them
EXACTLY = 'Or fit with neighbours="all", which is exact but slow.'
# The most rows that a method fits densely unasked, in some ten seconds: if every response gives
# its score, and if some give intervals.
_DENSE_ROWS = {"ml": (1000, 400), "laplace": (400, 150)}
_DENSE_IF_NEEDED = 500  # rows; with so few, a sparse form that fails its check is not worth keeping
_FEWEST_NEIGHBOURS = 2


def neighbours_of(result: Result) -> int | None:
    return int(result.internal[STORED]) if STORED in result.internal else None


def needs_exact_form(problem: Problem) -> bool:
    return EXACTLY in problem.remedy


@dataclass(frozen=True)
class Form:
    """`count` is that of the neighbours, if the user chose it."""

    rows: int
    is_sparse: bool
    count: int | None = None

    @classmethod
    def chosen(
        cls, dependence: Dependence, rows: int, has_intervals: bool, method: str, asked: Any
    ) -> "Form":
        can_be_sparse = isinstance(dependence, Sites) and not dependence.has_many_maxima
        if asked is None:
            return cls(rows, can_be_sparse and rows > _DENSE_ROWS[method][has_intervals])
        if not isinstance(dependence, Sites):
            raise InputError("neighbours= belongs to a Spatial correlation.")
        if isinstance(asked, str) and asked == "all":
            refuse_dense(rows, 'neighbours="all"', "Give a number, or leave it out.")
            return cls(rows, False)
        if (
            not isinstance(asked, Integral)
            or not _FEWEST_NEIGHBOURS <= int(asked) <= MOST_NEIGHBOURS
        ):
            raise InputError(
                f"neighbours= takes a whole number from {_FEWEST_NEIGHBOURS} to {MOST_NEIGHBOURS}, "
                f'or "all", not {asked!r}.'
            )
        if not can_be_sparse:
            raise InputError(
                "Nearest neighbours approximate the spherical kernel badly. Omit them."
            )
        return cls(rows, True, int(asked))

    @property
    def may_turn_dense(self) -> bool:
        return self.count is None and self.rows <= _DENSE_IF_NEEDED

    def with_remedy(self, problem: Problem) -> Problem:
        """One that can be followed at this size."""
        if self.rows <= MAX_DENSE:
            return problem
        if '"hmc"' in problem.remedy:
            remedy = 'Simplify the model, or fit by "laplace" with narrower priors or more draws=.'
            return Problem(problem.what, remedy)
        return Problem(problem.what, problem.remedy.replace(EXACTLY, "").strip())

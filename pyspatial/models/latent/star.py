"""Structured additive regression."""

from pyspatial.components.arguments import Arguments
from pyspatial.components.terms.base import StructuredTerm
from pyspatial.components.terms.states import StateTerm
from pyspatial.errors import InputError
from pyspatial.models.latent.model import BoundLatent, checked_terms


class BoundSTAR(BoundLatent):
    name = "STAR"

    def __init__(self, arguments: Arguments) -> None:
        terms = checked_terms(
            arguments["terms"],
            StructuredTerm,
            "STAR",
            "IID, RW1, RW2, AR1, Besag, BYM2, Leroux, CAR, SAR, SPDE, Varying or Interaction",
        )
        if states := [leaf for x in terms for leaf in x.leaves if isinstance(leaf, StateTerm)]:
            raise InputError(
                f"{type(states[0]).__name__} moves over the time of a DLM, which takes all of "
                "STAR's terms too. Use DLM, or RW1, RW2 or AR1 here."
            )
        super().__init__(arguments, terms)
        self._assemble()

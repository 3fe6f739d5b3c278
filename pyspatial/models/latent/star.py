"""Structured additive regression."""

from pyspatial.components.arguments import Arguments
from pyspatial.components.terms.base import StructuredTerm
from pyspatial.components.terms.states import StateTerm
from pyspatial.errors import InputError
from pyspatial.geometry.georeference import Georeference
from pyspatial.models.latent.declaration import Within
from pyspatial.models.latent.model import BoundLatent

_EXAMPLES = (
    "IID, RW1, RW2, AR1, Besag, BYM2, Leroux, CAR, SAR, SPDE, Matern, Varying or Interaction"
)


class BoundSTAR(BoundLatent):
    name = "STAR"

    def __init__(
        self,
        arguments: Arguments,
        within: Within | None = None,
        reference: Georeference | None = None,
    ) -> None:
        super().__init__(arguments, StructuredTerm, _EXAMPLES, within, reference)
        leaves = (leaf for terms in self._stated.values() for x in terms for leaf in x.leaves)
        if states := [leaf for leaf in leaves if isinstance(leaf, StateTerm)]:
            raise InputError(
                f"{type(states[0]).__name__} moves over the time of a DLM, which takes all of "
                "STAR's terms too. Use DLM, or RW1, RW2 or AR1 here."
            )
        self._bind()

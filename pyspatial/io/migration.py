"""Brings the result in a saved fit of an earlier format to the current format."""

from collections.abc import Sequence

import numpy as np

from pyspatial.core.result import Result

_BY_EFFECT = ("means", "sds", "skewness", "divergence")


def name_the_design(result: Result, parameters: Sequence[str]) -> None:
    """Format 1 kept the design of a latent model by position, and not by name.

    `parameters` must be in the order of the saved priors, which was that of the columns. The
    effects were in the order of the saved draws.
    """
    internal = result.internal
    if "points" not in internal or "sites" not in internal:
        return
    columns = zip(parameters, internal.pop("points").T, strict=True)
    internal |= {f"point:{name}": values for name, values in columns}
    effects = {name: draws for name, draws in result.draws.items() if draws.ndim > 2}
    ends = np.cumsum([draws[0, 0].size for draws in effects.values()])
    for kind in _BY_EFFECT:
        parts = zip(effects, np.split(internal.pop(kind), ends[:-1], axis=-1), strict=True)
        internal |= {f"{kind}:{name}": values for name, values in parts}


def name_the_drawn(result: Result, own: Sequence[str]) -> None:
    """Until format 3 a family had at most one parameter, whose latent draws' values were "_aux"."""
    if (values := result.draws.pop("_aux", None)) is not None and own:
        result.draws[f"_drawn:{own[0]}"] = values

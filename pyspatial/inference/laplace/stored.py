"""What a fit of a latent model keeps of its design, in `Result.internal`.

Parameters and effects are kept under their names, so a saved fit does not depend on their order.
"""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.latent import LatentModel
from pyspatial.core.result import Result
from pyspatial.inference.laplace.marginals import Mixture


def store_design(
    result: Result, model: LatentModel, weights: Array, thetas: Array, sites: Array
) -> None:
    columns = zip(model.parameters.names, thetas.T, strict=True)
    result.internal |= {f"point:{name}": values.copy() for name, values in columns}
    result.internal |= {"weights": weights, "sites": sites}


def stored_points(result: Result, model: LatentModel) -> Array:
    """The parameters at each point of the design, in the model's order."""
    columns = [result.internal[f"point:{name}"] for name in model.parameters.names]
    return np.reshape(columns, (len(columns), len(result.internal["weights"]))).T


def store_effects(result: Result, model: LatentModel, kind: str, values: Array) -> None:
    """`values` has all the effects along its last axis."""
    result.internal |= {f"{kind}:{name}": values[..., at] for name, at in model.slices.items()}


def stored_mixture(result: Result, name: str) -> Mixture:
    parts = (result.internal[f"{kind}:{name}"] for kind in ("means", "sds", "skewness"))
    return Mixture(result.internal["weights"], *parts)

"""The data and their posterior predictive replicates, as residuals that can be compared."""

from dataclasses import dataclass

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.fitted import Fitted, once
from pyspatial.core.model import BoundModel
from pyspatial.core.prediction import Noise
from pyspatial.core.result import Result

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 500, 200, 5_000_000


@dataclass(frozen=True)
class Replicates:
    """Arrays have shape (2, draws, observed rows): the data first, then a replicate of them.

    Both have their `residuals` about the same draw of the mean. So any statistic of them has one
    distribution if the model is right, even where its errors are correlated or not normal
    (Gelman, Meng and Stern 1996). Residuals are divided by the model's sd for their row.
    """

    responses: Array
    residuals: Array
    means: Array  # with shape (draws, observed rows)


@once
def replicates(fit: Fitted) -> Replicates:
    model, result, response = fit.model, fit.result, fit.model.response
    wanted = np.clip(_MOST_VALUES // len(model.data), _FEWEST_DRAWS, _MOST_DRAWS)
    result = result.thinned(wanted)
    noise, seen = Noise(int(result.attrs["seed"]), joint=True), response.observed
    mean = model.predict(result, model.data, "mean", noise).draws[:, seen]
    drawn = model.replicate(result, noise.stream("checks"))[:, seen]
    responses = np.stack([model.completed(result, noise.stream("censored"))[:, seen], drawn])
    variance = _variance(model, result, mean, noise)
    sd = np.sqrt(np.where(variance > 0, variance, np.inf))
    return Replicates(responses, (responses - mean) / sd, mean)


def _variance(model: BoundModel, result: Result, mean: Array, noise: Noise) -> Array:
    """A scale that knew a row's own response or replicate would favour one of the two.

    So a variance that follows the mean is taken draw by draw, and others come from new replicates.
    """
    seen = model.response.observed
    if not model.family.has_units:
        made = model.predict(result, model.data, "response", Noise(noise.seed, joint=False))
        return made.variance[:, seen]
    return np.mean((model.replicate(result, noise.stream("scale"))[:, seen] - mean) ** 2, axis=0)

"""The skewness of each effect, given the parameters.

An effect's third cumulant is the sum, over the rows, of the site's third derivative times the cube
of their covariance. The bend of a normal draw (see `draws`) has a mean, given the effect's own
standardised value z, of that skewness times (z^2 - 1) / 6. So a regression through a few draws is
unbiased, and is exact where the skewness comes from the effect's own row.
"""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.inference.laplace.approximation import Approximation
from pyspatial.inference.laplace.draws import bend_of, block_size

_DRAWS_UP_TO = {500: 1024, 1500: 768}  # by the number of effects
_LEAST_DRAWS = 384
_STEP, _FEWEST = 8, 16  # draws at one point; a regression on fewer has heavy tails
_NEGLIGIBLE = 0.01  # the weight of the lightest points together, which are left out


def draws_by_point(weights: Array, effects: int) -> Array:
    total = next((draws for most, draws in _DRAWS_UP_TO.items() if effects <= most), _LEAST_DRAWS)
    counts, order = (
        np.maximum(_STEP * np.round(total * weights / _STEP), _FEWEST),
        weights.argsort(),
    )
    counts[order[np.cumsum(weights[order]) < _NEGLIGIBLE]] = 0
    return counts.astype(int)


def skewness(at: Approximation, count: int, rng: np.random.Generator) -> Array:
    effects, variance = at.system.model.effects, at.variances[1]
    variance = np.where(variance > 0, variance, 1)
    products, squares, size = np.zeros(len(variance)), np.zeros(len(variance)), block_size(at)
    for start in range(0, count, size):
        normal = at.covariance.sample(rng, min(size, count - start))
        excess = effects.linear(normal)
        excess *= excess
        excess -= variance[:, None]
        products += np.vecdot(excess, bend_of(at, normal))
        squares += np.vecdot(excess, excess)
    return 6 * products * np.sqrt(variance) / (squares + 1e-300)

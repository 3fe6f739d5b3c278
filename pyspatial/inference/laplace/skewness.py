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

# By the number of effects. These give about the precision of the moments of a fit's own draws.
_DRAWS_UP_TO, _LEAST_DRAWS = {500: 1024, 1500: 512, 25_000: 320}, 128
_STEP = 8  # draws at one point; a regression on fewer has heavy tails
_NEGLIGIBLE = 0.01  # the weight of the lightest points together, which are left out


def draws_by_point(weights: Array, effects: int) -> Array:
    total = next((draws for most, draws in _DRAWS_UP_TO.items() if effects <= most), _LEAST_DRAWS)
    counts, order = (
        _STEP * np.maximum(np.round(total * weights / _STEP), 1),
        weights.argsort(),
    )
    counts[order[np.cumsum(weights[order]) < _NEGLIGIBLE]] = 0
    return counts.astype(int)


def skewness(at: Approximation, count: int, stream: int) -> Array:
    """From `count` draws. Each draw of a fit has its own number, counting up from `stream`."""
    effects, variance = at.system.model.effects, at.variances[1]
    variance = np.where(variance > 0, variance, 1)
    products, squares, size = np.zeros(len(variance)), np.zeros(len(variance)), block_size(at)
    for start in range(0, count, size):
        normal = at.covariance.fixed_sample(min(size, count - start), stream + start)
        excess = effects.linear(normal)
        excess *= excess
        excess -= variance[:, None]
        products += np.vecdot(excess, bend_of(at, normal))
        squares += np.vecdot(excess, excess)
    return 6 * products * np.sqrt(variance) / (squares + 1e-300)

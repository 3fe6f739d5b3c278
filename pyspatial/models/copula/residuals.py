"""Quantile residuals: standard normal under the model, and independent if conditional."""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.families.base import normal_score
from pyspatial.linalg.rectangle import Rectangle
from pyspatial.models.copula.likelihood import Likelihood
from pyspatial.models.copula.simulated import most_particles
from pyspatial.models.copula.sparse_likelihood import SparseLikelihood

_PARTICLES = 1024


def quantile_residuals(
    likelihood: Likelihood, theta: Array, conditional: bool, shares: Array, rng: np.random.Generator
) -> Array:
    """By row. `shares` says how far up its interval of probabilities a response is put."""
    layout, values = likelihood.layout, theta[likelihood.space.correlation]
    conditional = conditional and len(values) > 0
    if conditional and isinstance(likelihood, SparseLikelihood):
        below, above, within = likelihood.conditional_tails(theta)
    else:
        form = layout.innovations(values) if conditional else layout.independent()
        rectangle = Rectangle(form, *likelihood.bounds(theta))
        particles = min(_PARTICLES, most_particles(rectangle, 10)) if conditional else 1
        below, above, within = rectangle.conditional_tails(rng, particles)[:, layout.slots]
    below = np.logaddexp(below, within + np.log(shares))
    above = np.logaddexp(above, within + np.log1p(-shares))
    return normal_score(np.minimum(below, above), above < below)

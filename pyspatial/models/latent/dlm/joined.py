"""A DLM's terms as one state-space model, for the Kalman filters."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.terms.state_space import States
from pyspatial.core.latent import LatentModel, Predictor


class Joined:
    """The observed rows in order of time: `order` says where each came from.

    `y` is the response less all prior means, so the states have mean zero, and `covariates`
    multiplies the whitened coefficients.
    """

    def __init__(self, terms: Sequence[States], latent: LatentModel, predictor: Predictor) -> None:
        self.terms, self.latent, self.axis = terms, latent, terms[0].axis
        self.centre, rows = predictor.centre, predictor.data[predictor.response.observed]
        self.starts = np.cumsum([0, *(len(term.noise_sds) for term in terms)])
        self.size = int(self.starts[-1])
        self.noise_sds = [name for term in terms for name in term.noise_sds]
        self.initial_mean = np.concatenate([term.initial_mean for term in terms])
        times, y = self.locate(rows), latent.likelihood.y - latent.predictor.offset
        self.order = np.argsort(times, kind="stable")
        self.times, self.y = times[self.order], y[self.order]
        self.loadings = self.observation(rows)[self.order]
        self.covariates = latent.predictor.dense[self.order]

    def locate(self, frame: pd.DataFrame) -> Array:
        return self.terms[0].locate(frame)

    def observation(self, frame: pd.DataFrame) -> Array:
        return np.hstack([term.observation(frame) for term in self.terms])

    def _by_term(self, blocks: Iterable[Array]) -> Array:
        """A block-diagonal matrix. scipy's `block_diag` would take longer than the filter."""
        matrix = np.zeros((self.size, self.size))
        for block, (start, end) in zip(blocks, pairwise(self.starts), strict=True):
            matrix[start:end, start:end] = block
        return matrix

    def transition(self, values: Mapping[str, Any]) -> Array:
        return self._by_term(term.transition(values) for term in self.terms)

    def initial_covariance(self, values: Mapping[str, Any]) -> Array:
        return self._by_term(term.initial_covariance(values) for term in self.terms)

    def noise(self, values: Mapping[str, Any]) -> Array:
        return np.array([values[name] if name else 0.0 for name in self.noise_sds]) ** 2

    def reports(self) -> dict[str, Array]:
        """The row that reads each effect off the states."""
        return {
            name: np.pad(row, (start, self.size - start - len(row)))
            for term, start in zip(self.terms, self.starts, strict=False)
            for name, row in term.reports.items()
        }

"""New responses: their normal scores, given the data or not, passed through the margins."""

from dataclasses import dataclass

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.batches import BatchNoise
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.errors import InputError
from pyspatial.models.copula.dependence import Dependence
from pyspatial.models.copula.likelihood import Rows
from pyspatial.models.copula.margins import mean_given_score
from pyspatial.models.copula.posterior import Posterior


@dataclass(frozen=True)
class Predictor:
    """`known` holds the keys of the observed rows. Arrays have shape (draw, new row)."""

    posterior: Posterior
    dependence: Dependence
    known: Array

    @property
    def _correlations(self) -> Array:
        return self.posterior.theta[:, self.posterior.likelihood.space.correlation]

    def _moments(self, keys: Array, given: Array) -> tuple[Array, Array]:
        """The mean and sd of each score. Those that are not `given` the data are standard."""
        shape = len(self.posterior.theta), len(given)
        centre, variance = np.zeros(shape), np.ones(shape)
        if given.any():
            conditional = self.dependence.conditional(self.known, keys[given], joint=False)
            for i, pair in enumerate(zip(self._correlations, self.posterior.scores, strict=True)):
                centre[i, given], variance[i, given] = conditional.moments(*pair)
        return centre, np.sqrt(variance)

    def _joint_scores(self, keys: Array, given: Array, rng: np.random.Generator) -> Array:
        scores = np.empty((len(self.posterior.theta), len(given)))
        if given.any():
            conditional = self.dependence.conditional(self.known, keys[given], joint=True)
            for i, pair in enumerate(zip(self._correlations, self.posterior.scores, strict=True)):
                scores[i, given] = conditional.draw(*pair, rng)
        if not given.all():
            layout = self.dependence.layout(keys[~given])
            for i, values in enumerate(self._correlations):
                scores[i, ~given] = layout.draw(values, rng)
        return scores

    def __call__(
        self, rows: Rows, keys: Array, given: Array, kind: str, noise: Noise
    ) -> Prediction:
        eta, family = rows.predictors(self.posterior.likelihood.space, self.posterior.theta)
        if kind == "linear":
            return Prediction(eta)
        try:
            if kind == "response" and noise.joint:
                batch = [noise.batch] if isinstance(noise, BatchNoise) else []
                scores = self._joint_scores(keys, given, noise.stream("new scores", *batch))
                return Prediction(family.quantile(scores, eta))
            centre, sd = self._moments(keys, given)
        except np.linalg.LinAlgError:
            raise InputError(
                "Some draws of the correlation cannot hold among so many rows: a negative rho "
                "limits the size of a cluster. Give rho the prior Uniform(0, 1), or predict with "
                "conditional=False."
            ) from None
        informed = ((centre != 0) | (np.abs(sd - 1) > 1e-12)).any(axis=0)
        mean = np.array(family.mean(eta))
        if kind == "mean":
            own = family.map(lambda values: np.broadcast_to(values, eta.shape))[:, informed]
            mean[:, informed] = mean_given_score(own, *(x[:, informed] for x in (centre, sd, eta)))
            return Prediction(mean)
        draws = family.quantile(centre + sd * noise.normal("scores", *eta.shape), eta)
        if family.is_normal:
            return Prediction(draws, family.quantile(centre, eta), family.variance(eta) * sd**2)
        variance = family.variance(eta)
        variance = np.where(informed & np.isfinite(variance), 0.0, variance)
        mean = np.where(informed, draws, mean)
        return Prediction(draws, mean, variance, discrete=family.discrete)

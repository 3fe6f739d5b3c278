"""New responses from a fit by nearest neighbours."""

from collections.abc import Iterator

import numpy as np

from pyspatial.arrays import Array
from pyspatial.geometry.coordinates import distinct_sites
from pyspatial.geometry.neighbours import coarse_to_fine, earlier_neighbours
from pyspatial.linalg import roots
from pyspatial.models.copula.layouts import Layout
from pyspatial.models.copula.neighbourhoods import LEAST_NUGGET, scale_and_nugget
from pyspatial.models.copula.prediction import Predictor
from pyspatial.models.copula.sites import Sites
from pyspatial.models.copula.sparse_posterior import SparsePosterior

_NEIGHBOURS = 30  # or as many as the fit took; a new site also gets some at each coarser scale
_JOINT_NEIGHBOURS = 60  # in joint draws, where other new sites crowd out the observed ones


class SparsePredictor(Predictor):
    """A row that is given the data is predicted under the draws that stand for the rest."""

    posterior: SparsePosterior
    dependence: Sites

    def _theta(self, given: bool) -> Array:
        posterior = self.posterior
        return posterior.theta[posterior.chosen[posterior.turns]] if given else posterior.theta

    def _apart_from_data(self, keys: Array) -> Layout:
        count = max(_NEIGHBOURS, self.posterior.likelihood.layout.count)
        return self.dependence.neighbourhoods(keys, count)

    def _turns(self) -> Iterator[tuple[slice, Array]]:
        """The draws that share their parameters, and those of the correlation."""
        chosen = self.posterior.chosen
        for turn, values in enumerate(self._correlations[chosen]):
            yield slice(turn, None, len(chosen)), values

    def _conditional_moments(self, keys: Array) -> tuple[Array, Array]:
        layout, (mean, error) = self.posterior.likelihood.layout, self.posterior.fields
        new = layout.kernel.points(keys)
        members = layout.surroundings.members(new, max(_NEIGHBOURS, layout.count))
        points = np.vstack([layout.points, new])
        centre, variance = np.empty((2, mean.shape[1], len(new)))
        ratio, none = np.zeros(len(new)), np.zeros((len(new), 1))

        def kriged(root: Array, known: Array) -> Array:
            return roots.continued(members, root, known, none.repeat(known.shape[1], 1)).T

        for own, values in self._turns():
            scale, nugget = scale_and_nugget(values)
            root = layout.kernel.root(points, members, values[0], LEAST_NUGGET)
            centre[own] = scale * kriged(root, mean[:, own])
            variance[own] = (scale / root[:, -1]) ** 2 + nugget
            if error is not None:
                ratio += np.sum((scale * kriged(root, error[:, own])) ** 2 / variance[own], axis=0)
        # The error of the field at the observed sites is measured over all the draws together.
        return centre, variance * (1 + ratio / len(centre))

    def _conditional_draws(self, keys: Array, rng: np.random.Generator) -> Array:
        layout, (mean, error) = self.posterior.likelihood.layout, self.posterior.fields
        sites, site = distinct_sites(keys, layout.lonlat)
        order = coarse_to_fine(new := layout.kernel.points(sites))
        points, node = np.vstack([layout.points, new[order]]), np.argsort(order)[site]
        count = min(max(_JOINT_NEIGHBOURS, layout.count), len(points) - 1)
        members = earlier_neighbours(points, count)[len(mean) :]
        scores = np.empty((mean.shape[1], len(keys)))
        for own, values in self._turns():
            scale, nugget = scale_and_nugget(values)
            root = layout.kernel.root(points, members, values[0], LEAST_NUGGET)
            known = mean[:, own] + (0 if error is None else error[:, own])
            steps = rng.standard_normal((len(sites), known.shape[1]))
            field = roots.continued(members, root, known, steps)[node].T
            scores[own] = scale * field + np.sqrt(nugget) * rng.standard_normal(field.shape)
        return scores

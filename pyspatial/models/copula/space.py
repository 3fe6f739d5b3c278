"""The parameters of a copula regression as one vector, and their unconstrained coordinates."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, special

from pyspatial.arrays import Array
from pyspatial.components.changes import inner_form
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.families.base import Family
from pyspatial.components.families.zeros import ZEROS
from pyspatial.components.parameters import Parameter, Parameters
from pyspatial.components.priors import Beta, CentredNormal, Normal
from pyspatial.errors import InputError, listing
from pyspatial.models.copula.dependence import Dependence

_FEWEST_KEPT = 100  # prior draws, which measure a mass to 10%


class Space:
    """`theta` has every parameter in the order of `names`; `u` has the free `coordinates`.

    Both are along the last axis. `theta` holds the coefficients of the mean, then any of the
    dispersion and of the zeros, then the family's other parameters, then those of the correlation.
    The coordinates are whitened coefficients, scalars, and the cube of each region that uses one.

    Valid coefficients of the mean are positive along each row of `positive`, if there is one.
    The prior of cutpoints is for the covariates at `centre`, but `theta` has them at zero.
    """

    def __init__(
        self,
        family: Family,
        by_role: Mapping[str, Coefficients],
        own: Sequence[Parameter],
        joint: Dependence,
        positive: Array | None = None,
    ) -> None:
        sets, self.positive = list(by_role.values()), positive
        self.family, members, regions = family, joint.members, joint.regions
        scalars = [*own, *members]
        self.names = [name for each in sets for name in each.names] + [x.name for x in scalars]
        self.free = np.concatenate([*(x.free for x in sets), [not x.is_fixed for x in scalars]]) > 0
        self.free_names = [name for name, free in zip(self.names, self.free, strict=True) if free]
        self.coefficient_mean = np.concatenate([each.mean for each in sets])
        self.coefficient_root = linalg.block_diag(*(each.root for each in sets))
        self.n_coefficients, self.n_linear = self.coefficient_root.shape
        self.n_mean = sets[0].size
        self.n_marginal = self.n_linear + sum(not x.is_fixed for x in own)
        self.mean = slice(len(sets[0].names))
        n_zeros = len(by_role[ZEROS].names) if ZEROS in by_role else 0
        self.dispersion = slice(self.mean.stop, self.n_coefficients - n_zeros)
        self.zeros = slice(self.dispersion.stop, self.n_coefficients)
        # The coordinates of the zeros' coefficients.
        self.zeros_in_u = slice(self.n_linear - self.free[self.zeros].sum(), self.n_linear)
        self.own = range(self.n_coefficients, self.n_coefficients + len(own))
        self.is_centred = family.ordered and isinstance(own[0].prior, CentredNormal)
        self.centre = sets[0].column_means * self.is_centred
        self.correlation = slice(self.own.stop, None)
        self.regions = [(x, [self.names.index(name) for name in x.names]) for x in regions]

        self._cubes = [(region, at) for region, at in self.regions if region.uses_cube]
        for region, at in self._cubes:
            for j, a, b in zip(at, *region.shapes, strict=True):
                scalars[j - self.n_coefficients] = Parameter(self.names[j], Beta(a, b), upper=1.0)
        self._scalars = Parameters(scalars, family.changes())
        whitened = [Parameter(x, Normal(0, 1), -np.inf) for x in self.free_names[: self.n_linear]]
        self.coordinates = Parameters([*whitened, *scalars])
        self.size = len(self.free_names)
        self.has_many_maxima = joint.has_many_maxima and not members[0].is_fixed
        self.curved = np.array([x.transform != "identity" for x in self.coordinates.free], bool)

    def theta(self, u: Array) -> Array:
        first, theta = self.n_coefficients, np.empty((*u.shape[:-1], len(self.names)))
        linear, scalars = u[..., : self.n_linear], u[..., self.n_linear :]
        theta[..., :first] = self.coefficient_mean + linear @ self.coefficient_root.T
        with np.errstate(over="ignore"):
            values = self._scalars.values(scalars)
        for j, name in enumerate(self._scalars.names, first):
            theta[..., j] = values[name]
        if self.is_centred:
            theta[..., self.own] += (theta[..., self.mean] @ self.centre)[..., None]
        for region, at in self._cubes:
            theta[..., at] = region.from_cube(theta[..., at])
        return theta

    def unconstrain(self, theta: Array) -> Array:
        """Not finite where `theta` is outside the parameters' ranges."""
        u, free = np.array(theta, float), self.free[: self.n_coefficients]
        shift = theta[..., self.mean] @ self.centre
        own = {self.names[j]: theta[..., j] - shift for j in self.own}
        for j, value in zip(self.own, inner_form(own, self._scalars.changes).values(), strict=True):
            u[..., j] = value
        with np.errstate(all="ignore"):
            for region, at in self._cubes:
                u[..., at] = region.to_cube(u[..., at])
            shift = (u[..., : self.n_coefficients] - self.coefficient_mean)[..., free]
            u = u[..., self.free]
            u[..., : self.n_linear] = np.linalg.solve(self.coefficient_root[free], shift.T).T
            for j, member in enumerate(self._scalars.free, self.n_linear):
                u[..., j] = member.unconstrain(u[..., j])
        return u

    def jacobian(self, u: Array) -> Array:
        """Of `theta`, with a column for each coordinate."""
        steps = 1e-5 * np.eye(self.size)
        jacobian = (self.theta(u + steps) - self.theta(u - steps)).T / 2e-5
        jacobian[: self.n_coefficients, : self.n_linear] = self.coefficient_root
        return jacobian

    def is_valid(self, theta: Array) -> Array:
        valid = np.isfinite(theta).all(axis=-1)
        for region, at in self.regions:
            valid = valid & region.contains(theta[..., at])
        if self.positive is not None:
            valid = valid & (theta[..., self.mean] @ self.positive.T > 0).all(axis=-1)
        return np.asarray(valid)

    @cached_property
    def _log_mass(self) -> float:
        """What the priors of jointly constrained parameters put on their valid values."""
        total, count, rng = 0.0, 20_000, np.random.default_rng(0)
        for region, _ in self.regions:
            total += special.logsumexp(region.weighted_prior(rng, count, {})[1]) - np.log(count)
        if self.positive is not None:
            root, mean = self.coefficient_root[self.mean], self.coefficient_mean[self.mean]
            kept = mean + rng.standard_normal((count, self.n_linear)) @ root.T
            for row in self.positive:
                kept = kept[kept @ row > 0]
            total += np.log(len(kept) / count) if len(kept) >= _FEWEST_KEPT else np.nan
        return total

    def log_prior(self, u: Array) -> Array:
        """The density of `u`, up to `log_prior_constant`."""
        with np.errstate(all="ignore"):
            total = self._scalars.log_prior(u[..., self.n_linear :])
            total = total - 0.5 * np.sum(u[..., : self.n_linear] ** 2, axis=-1)
            theta = self.theta(u) if self._cubes else u
            return total + sum(region.log_prior(theta[..., at]) for region, at in self._cubes)

    def log_prior_gradient(self, u: Array) -> Array:
        """By differences in the scalars alone: a whitened coefficient may be huge."""
        first = self.n_linear
        scalars, steps = np.append(np.zeros(first), u[first:]), 1e-5 * np.eye(self.size)[first:]
        high, low = self.log_prior(np.array([scalars + steps, scalars - steps]))
        return np.append(-u[:first], (high - low) / 2e-5)

    @property
    def log_prior_constant(self) -> float:
        """NaN where the priors put too little mass on valid values to measure it."""
        volume = sum(region.log_volume for region, _ in self._cubes)
        constant = volume - self._log_mass - 0.5 * self.n_linear * np.log(2 * np.pi)
        return float(constant) if np.isfinite(constant) else np.nan

    def draw_regions(self, rng: np.random.Generator, given: dict[str, float]) -> dict[str, float]:
        """The jointly constrained parameters, from their priors given some of them."""
        drawn: dict[str, float] = {}
        for region, _ in self.regions:
            for count in (200, 50_000):
                values, log_weights = region.weighted_prior(rng, count, given)
                if np.isfinite(log_weights).any():
                    break
            else:
                raise InputError(
                    f"{listing(region.names)} must {region.requirement}, which the values or "
                    "priors given for them (almost) never do. Change these."
                )
            chosen = rng.choice(count, p=special.softmax(log_weights))
            drawn |= dict(zip(region.names, values[chosen], strict=True))
        return drawn

"""Named scalar parameters: their ranges, their priors and their unconstrained coordinates."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.priors import Fixed, Prior, Same
from pyspatial.errors import InputError, listing, require_choice

# The codes of functions/priors.stan.
STAN_PRIORS = (
    "fixed",
    "normal",
    "lognormal",
    "power_gamma",
    "beta",
    "uniform",
    "gig",
    "pc_correlation",
    "pc_mixing",
    "tapered",
    "lkj",
)
STAN_TRANSFORMS = ("identity", "log", "softplus", "logit")
Matrices = Sequence[Sequence[str]]


def inverse_softplus(x: Array) -> Array:
    return x + np.log(-np.expm1(-x))


class Role(Enum):
    """What a parameter does to the variation that the model explains."""

    SD = auto()  # scales some of it
    DISPERSION = auto()  # adds to it in another way
    PRECISION = auto()  # shrinks it
    DIRECTION = auto()  # turns it, in degrees; half a turn changes nothing
    SHAPE = auto()  # leaves its size alone, as a range or a correlation does


@dataclass(frozen=True)
class Parameter:
    """One scalar. `start` is a plausible value for searches; the prior median if absent.

    An sd `levels_off` if its term vanishes with it, whatever the other parameters are.
    """

    name: str
    prior: Prior
    lower: float = 0.0
    upper: float = math.inf
    start: float | None = None
    may_fix_at_bound: bool = False
    levels_off: bool = True
    role: Role = Role.SHAPE

    def __post_init__(self) -> None:
        if isinstance(self.prior, Same):
            return
        low = self.prior.support[0]
        if self.is_fixed:
            at_bound = self.may_fix_at_bound and low in (self.lower, self.upper)
            valid = at_bound or self.lower < low < self.upper
        else:
            valid = self.bounds[0] < self.bounds[1] and self._mass[1] > self._mass[0]
        if not valid:
            raise InputError(
                f"{self.name} lies strictly between {self.lower:g} and {self.upper:g}, "
                f"so it cannot have the prior {self.prior}."
            )

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.prior, Fixed)

    @property
    def is_sd(self) -> bool:
        return self.role is Role.SD

    @property
    def noise_sign(self) -> int:
        """1 if the variation grows with the parameter, and -1 if it shrinks."""
        return {Role.SD: 1, Role.DISPERSION: 1, Role.PRECISION: -1}.get(self.role, 0)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        low, high = self.prior.support
        return max(low, self.lower), min(high, self.upper)

    @cached_property
    def _mass(self) -> tuple[float, float]:
        """The prior's distribution function at the bounds."""
        (low, high), support = self.bounds, self.prior.support
        return (
            float(self.prior.cdf(low)) if low > support[0] else 0.0,
            float(self.prior.cdf(high)) if high < support[1] else 1.0,
        )

    def quantile(self, p: Any) -> Any:
        """Of the prior, truncated to the parameter's range."""
        if self.is_fixed:
            return self.prior.quantile(p)
        low, high = self._mass
        return self.prior.quantile(low + p * (high - low))

    def log_prior(self, value: Any) -> Any:
        if self.is_fixed:
            return self.prior.log_density(value)
        return self.prior.log_density(value) - math.log(self._mass[1] - self._mass[0])

    @property
    def transform(self) -> str:
        low, high = self.bounds
        return "logit" if high < math.inf else "log" if low > -math.inf else "identity"

    def constrain(self, u: Any) -> Any:
        low, high = self.bounds
        if self.transform == "logit":
            return low + (high - low) * special.expit(u)
        return low + np.exp(u) if self.transform == "log" else u

    def unconstrain(self, value: Any) -> Any:
        low, high = self.bounds
        if self.transform == "logit":
            return special.logit((value - low) / (high - low))
        return np.log(value - low) if self.transform == "log" else value

    def log_jacobian(self, u: Any) -> Any:
        if self.transform == "logit":
            width = self.bounds[1] - self.bounds[0]
            return math.log(width) + special.log_expit(u) + special.log_expit(-u)
        return u if self.transform == "log" else 0.0 * u

    def initial(self) -> float:
        low, high = self.bounds
        if self.start is not None and low < self.start < high:
            return self.start
        return float(self.quantile(0.5))


def _converted(values: Mapping[str, Any], matrices: Matrices, to_partial: bool) -> dict[str, Any]:
    """Each step conditions the later pairs of a matrix on one more level, or undoes that."""
    converted = dict(values)
    for names in (names for names in matrices if set(names) <= set(values)):
        size = math.isqrt(2 * len(names)) + 1
        name = dict(zip(combinations(range(size), 2), names, strict=True))
        steps = list(combinations(range(size), 3))
        for k, i, j in steps if to_partial else reversed(steps):
            first, second, own = (converted[name[pair]] for pair in ((k, i), (k, j), (i, j)))
            left = np.sqrt((1 - first**2) * (1 - second**2))
            shared = first * second
            converted[name[i, j]] = (own - shared) / left if to_partial else own * left + shared
    return converted


def partial_correlations(values: Mapping[str, Any], matrices: Matrices) -> dict[str, Any]:
    return _converted(values, matrices, to_partial=True)


def _sources(members: Sequence[Parameter]) -> dict[str, str]:
    """For each parameter whose prior is `Same`, the one that it is."""
    by_name, sources = {member.name: member for member in members}, {}
    for member in (x for x in members if isinstance(x.prior, Same)):
        source, path = member, [member.name]
        while isinstance(source.prior, Same):
            require_choice(f"parameter in the prior of {source.name}", source.prior.name, by_name)
            source = by_name[source.prior.name]
            if source.name in path:
                raise InputError(f"The Same priors of {listing(path)} go round in a circle.")
            path.append(source.name)
        if (source.lower, source.upper, source.role) != (member.lower, member.upper, member.role):
            raise InputError(
                f"{member.name} cannot be the same as {source.name}, which is another kind of "
                "parameter. Share an sd with an sd, a range with a range, and so on."
            )
        sources[member.name] = source.name
    return sources


class Parameters:
    """An ordered set of parameters. Unconstrained vectors `u` hold the free ones, last axis.

    One whose prior is `Same` is no member, and is listed in `same`. Each of `correlations` names
    the pairs of one matrix. Its members, and their place in `theta`, are partial correlations,
    which are independent a priori; values by name are the correlations themselves.
    """

    def __init__(self, members: Iterable[Parameter], correlations: Matrices = ()) -> None:
        members = list(members)
        self.same, self.correlations = _sources(members), correlations
        self.members = tuple(member for member in members if member.name not in self.same)
        self.free = tuple(member for member in self.members if not member.is_fixed)
        self.names = [member.name for member in self.members]
        self.free_names = [member.name for member in self.free]
        self.fixed = {m.name: m.prior.value for m in self.members if isinstance(m.prior, Fixed)}

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.members)

    def with_members(self, members: Iterable[Parameter]) -> "Parameters":
        """The same parameters, under other priors."""
        changed = Parameters(members, self.correlations)
        changed.same = self.same
        return changed

    def _stacked(self, values: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        theta = np.empty((*shape, len(self.names)))
        for j, name in enumerate(self.names):
            theta[..., j] = values[name]
        return theta

    def _constrained(self, u: Array) -> dict[str, Any]:
        return self.fixed | {m.name: m.constrain(u[..., i]) for i, m in enumerate(self.free)}

    def with_same(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {**values, **{name: values[source] for name, source in self.same.items()}}

    def values(self, u: Array) -> dict[str, Any]:
        """Every parameter by name, fixed ones included, on its natural scale."""
        return self.with_same(_converted(self._constrained(u), self.correlations, False))

    def theta(self, u: Array) -> Array:
        """The members in order, along the last axis."""
        return self._stacked(self._constrained(u), u.shape[:-1])

    def theta_of(self, values: Mapping[str, Any]) -> Array:
        return self._stacked(partial_correlations(values, self.correlations), ())

    def values_of(self, theta: Array) -> dict[str, Any]:
        by_name = dict(zip(self.names, np.moveaxis(theta, -1, 0), strict=True))
        return self.with_same(_converted(by_name, self.correlations, False))

    def unconstrain(self, values: Mapping[str, Any]) -> Array:
        values = partial_correlations(values, self.correlations)
        columns = [member.unconstrain(values[member.name]) for member in self.free]
        return np.stack(columns, axis=-1) if columns else np.zeros(0)

    def initial(self) -> Array:
        return self.unconstrain({member.name: member.initial() for member in self.free})

    def starting_values(self, start: Mapping[str, float]) -> dict[str, float]:
        """Each free parameter's value in `start`, or else its default."""
        self.check_start(start)
        return {member.name: member.initial() for member in self.free} | dict(start)

    def check_start(self, start: Mapping[str, float]) -> None:
        if not isinstance(start, Mapping):
            raise InputError("start must be a dict from parameter names to values.")
        free = {member.name: member for member in self.free}
        for name, value in start.items():
            require_choice("parameter in start", name, free)
            low, high = free[name].bounds
            if not isinstance(value, Real) or not low < value < high:
                raise InputError(
                    f"The start of {name} must lie strictly between {low:g} and {high:g}, "
                    f"not at {value!r}."
                )

    def log_priors(self, u: Array) -> Array:
        """The normalised log density of each entry of `u`, Jacobian included."""
        logs = np.empty(np.shape(u))
        for i, member in enumerate(self.free):
            own = u[..., i]
            logs[..., i] = member.log_prior(member.constrain(own)) + member.log_jacobian(own)
        return logs

    def log_prior(self, u: Array) -> Any:
        return self.log_priors(u).sum(axis=-1)

    def sample(self, rng: np.random.Generator, draws: int) -> dict[str, Array]:
        drawn = {member.name: member.quantile(rng.random(draws)) for member in self.members}
        return _converted(drawn, self.correlations, to_partial=False)

    def stan_data(self, guide: Mapping[str, Array] | None = None) -> dict[str, Any]:
        """The data that functions/priors.stan takes.

        `guide` holds approximate posterior draws. They set coordinates in which the posterior is
        near a standard normal, which changes the speed of sampling and not its target.
        """
        transforms, bounds, columns = [], [], []
        guide = guide and partial_correlations(guide, self.correlations)
        for member in self.members:
            transform, (low, high), knee = member.transform, member.bounds, 1.0
            if guide and not member.is_fixed:
                draws = guide[member.name]
                if transform == "log" and member.prior.light_tailed:
                    # On the log scale such a posterior ends in a wall that causes divergences.
                    transform, knee = "softplus", float(np.median(draws) - low) / 2
                    columns.append(inverse_softplus((draws - low) / knee))
                else:
                    columns.append(member.unconstrain(draws))
            transforms.append(STAN_TRANSFORMS.index(transform) + 1)
            bounds.append([*np.nan_to_num([low, high], posinf=0, neginf=0), knee])
        centre = self.initial()
        root: Array = np.eye(len(self.free))
        if columns:
            centre = np.mean(columns, axis=1)
            root = np.linalg.cholesky(np.atleast_2d(np.cov(columns)) + 1e-12 * root)
        forms = [member.prior.stan_form() for member in self.members]
        width = max([3, *(len(arguments) for _, arguments in forms)])
        return {
            "n_theta": len(self.members),
            "n_free": len(self.free),
            "n_prior_args": width,
            "prior_kind": [STAN_PRIORS.index(kind) + 1 for kind, _ in forms],
            "prior_args": [[*args, *[0.0] * (width - len(args))] for _, args in forms],
            "theta_transform": transforms,
            "theta_bounds": bounds,
            "theta_centre": centre,
            "theta_root": root,
        }

    def stan_start(self, data: Mapping[str, Any], u: Array) -> Array:
        """The `theta_raw` at which a program with this `stan_data` is at `u`."""
        own, free = u.copy(), np.array([not member.is_fixed for member in self.members], bool)
        softplus = (
            np.array(data["theta_transform"], int)[free] == STAN_TRANSFORMS.index("softplus") + 1
        )
        knees = np.array(data["theta_bounds"]).reshape(-1, 3)[free, 2]
        own[softplus] = inverse_softplus(np.exp(u[softplus]) / knees[softplus])
        return np.linalg.solve(data["theta_root"], own - data["theta_centre"])


class PriorBook:
    """Hands out the user's prior for a name, or else the default, and records what was chosen."""

    def __init__(self, given: Mapping[str, Prior] | None, takes_same: bool = False) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise InputError("priors must be a dict from parameter names to priors.")
        self.given = dict(given or {})
        self.chosen: dict[str, Prior] = {}
        self.defaults: set[str] = set()  # the names for which the user gave none
        self._groups: list[str] = []
        for name, prior in self.given.items():
            if not isinstance(prior, Prior):
                raise InputError(
                    f"The prior of {name!r} is {prior!r}. Use one from pyspatial.priors, "
                    "such as Normal(0, 1), or Fixed(value) for a known value."
                )
            if isinstance(prior, Same) and not takes_same:
                raise InputError(f"The prior of {name!r} is {prior}, which only STAR and DLM take.")

    def choose(self, name: str, default: Prior, group: str | None = None) -> Prior:
        """`group` is a key that sets many priors at once; a parameter's own name wins over it."""
        if name in self.chosen:
            raise InputError(
                f"Two parameters are called {name!r}. Rename the column, or give a term a name=."
            )
        if name not in self.given and group not in self.given:
            self.defaults.add(name)
        if group is not None:
            default = self.given.get(group, default)
            self._groups.append(group)
        self.chosen[name] = self.given.get(name, default)
        return self.chosen[name]

    def parameter(self, name: str, default: Prior, **details: Any) -> Parameter:
        return Parameter(name, self.choose(name, default), **details)

    def refuse_unknown(self) -> None:
        valid = [*self.chosen, *dict.fromkeys(self._groups)]
        for name in self.given:
            require_choice("parameter in priors", name, valid)

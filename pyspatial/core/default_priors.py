"""Whether a default prior decides the answer.

Taking a prior away moves a posterior mean by about -cov(x, log prior), which needs no refit
(Kallioinen et al. 2024). A prior is blamed only if it pulls against both a flat prior on the
parameter and a flat prior on its unconstrained coordinate.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.parameters import Parameters
from pyspatial.core.deferred import at_hand
from pyspatial.core.result import Problem, Result
from pyspatial.errors import listing

SHIFT_LIMIT = 0.5  # in posterior sds
_OVERRULED = 8.0  # a drop in the log prior density: that of a normal, four sds out
# The largest posterior sd of an estimate that the data identify well: of a logarithm or logit, and
# of a coefficient as a share of its prior sd.
_NARROW = 0.25
_FEWEST_DRAWS, _ENOUGH_DRAWS = 50, 1000
_STANDARD_ERRORS = 2.0  # of a shift, which are not counted


class _Pull(NamedTuple):
    """What one prior does: its `shift` of the mean in sds, and its `drop` at the estimate."""

    name: str
    shift: float
    drop: float


def _shift(x: Array, log_prior: Array) -> float:
    scores, logs = (x - x.mean()) / x.std(), log_prior - log_prior.mean()
    slope = np.mean(scores * logs)
    noise = _STANDARD_ERRORS * np.std(scores * (logs - slope * scores)) / np.sqrt(len(x))
    return float(np.sign(slope) * max(abs(slope) - noise, 0))


def _of_coefficients(coefficients: Coefficients, moments: Array) -> Iterator[_Pull]:
    """These priors are normal, so the shift follows from the posterior's means and sds."""
    mean, sd = moments[:, coefficients.free]
    prior_sd = np.linalg.norm(coefficients.root[coefficients.free], axis=1)
    # The prior of each coefficient alone, so that many small pulls do not add up to noise.
    gaps = (mean - coefficients.mean[coefficients.free]) / prior_sd
    names = np.array(coefficients.names)[coefficients.free]
    for name, gap, share in zip(names, gaps, sd / prior_sd, strict=True):
        yield _Pull(str(name), abs(gap) * share * (share < _NARROW), gap**2 / 2)


def _of_parameters(parameters: Parameters, values: Mapping[str, Array]) -> Iterator[_Pull]:
    every = parameters.unconstrain(values)
    every = every[:: len(every) // _ENOUGH_DRAWS + 1]
    for j, member in enumerate(parameters.free):
        u = every[np.isfinite(every[:, j]), j]
        if len(u) < _FEWEST_DRAWS or not u.std() > 0:
            continue
        ends = np.array([member.unconstrain(member.quantile(0.5)), np.median(u)])
        at_ends, at_draws = (member.log_prior(member.constrain(x)) for x in (ends, u))
        drops = -np.diff([at_ends, at_ends + member.log_jacobian(ends)])
        shifts = _shift(u, at_draws), _shift(u, at_draws + member.log_jacobian(u))
        agreed = min(map(abs, shifts)) * (shifts[0] * shifts[1] > 0)
        yield _Pull(member.name, agreed * (u.std() < _NARROW), drops.min())


def check_default_priors(
    result: Result,
    defaults: Collection[str],
    sets: Sequence[Coefficients],
    parameters: Parameters,
    values: Mapping[str, Array],
) -> None:
    """Add a diagnostic, and any problem, to `result`. `values` has the draws that are at hand."""
    if result.samples < _FEWEST_DRAWS:
        return
    ends = np.cumsum([len(each.names) for each in sets])
    with np.errstate(all="ignore"):
        pulls = list(_of_parameters(parameters, values))
        if "coefficients" in result.draws.keys() - at_hand(result.draws).keys():
            moments = result.marginals["coefficients"][:2]
        else:
            moments = np.array([values["coefficients"].mean(0), values["coefficients"].std(0)])
        for each, own in zip(sets, np.split(moments, ends, axis=1), strict=False):
            pulls += _of_coefficients(each, own) if each.size else []
    pulls = [pull for pull in pulls if pull.name in defaults]
    largest = float(np.nanmax([0.0, *(pull.shift for pull in pulls)]))
    result.diagnostics["prior_shift"] = largest
    remedy = "Give a wider one in priors=; or, if you believe this one, state it there."
    if overruled := [pull.name for pull in pulls if pull.drop > _OVERRULED]:
        what = f"The data overrule the default prior of {listing(overruled)}, far in its tail."
        result.problems.append(Problem(what, remedy))
    if moved := [x for x in pulls if x.shift > SHIFT_LIMIT and x.name not in overruled]:
        what = (
            f"The default prior of {listing(x.name for x in moved)} moves the estimate by about "
            f"{max(x.shift for x in moved):.1f} sd, though the data identify it well."
        )
        result.problems.append(Problem(what, remedy))

"""The verdict on one fit, and the checks that apply to any run of the sampler."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyspatial.arrays import Array
from pyspatial.errors import listing
from pyspatial.results.convergence import ess_and_r_hat, ess_of_mean
from pyspatial.results.result import Problem, Result

# Among thousands of well-mixed latent values, some pass the limits for a parameter by chance.
PARAMETER_LIMITS = (1.01, 400)
LATENT_LIMITS = (1.05, 100)
_LONG_TAIL = 10.0  # a kurtosis; that of a normal distribution is 3
_SD_ERROR = 0.06  # a relative standard error, at which 15% is within reach of chance
_MORE_DRAWS = "Run longer, with more draws= and warmup=."


@dataclass(frozen=True)
class Check:
    """`problems` pairs each failure with its remedy; `diagnostics` has the figures examined."""

    problems: tuple[Problem, ...]
    diagnostics: dict[str, float]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"- {what} {remedy}" for what, remedy in self.problems]
        figures = ", ".join(f"{name} {value:.4g}" for name, value in self.diagnostics.items())
        head = "No problems found." if self.ok else "This fit should not be trusted as it is:"
        return "\n".join([head, *lines, *([f"({figures})"] if figures else [])])


def check_sampler(
    result: Result, scalars: Mapping[str, Array], latent: Mapping[str, Array]
) -> None:
    """Add the sampler's diagnostics and problems to `result`."""
    for prefix, variables, (r_hat_limit, ess_limit) in (
        ("", scalars, PARAMETER_LIMITS),
        ("latent_", latent, LATENT_LIMITS),
    ):
        ess, r_hat = {}, {}
        for name, draws in variables.items():
            each_ess, each_r_hat = ess_and_r_hat(draws.reshape(*result.shape, -1))
            if np.isfinite(each_ess).any():
                ess[name], r_hat[name] = np.nanmin(each_ess), np.nanmax(each_r_hat)
            elif not prefix:
                ess[name], r_hat[name] = 0.0, np.inf  # the chains never moved
        if not ess:
            continue
        worst, least = float(max(r_hat.values())), float(min(ess.values()))
        result.diagnostics |= {f"{prefix}max_r_hat": worst, f"{prefix}min_ess_bulk": least}
        if unmixed := [name for name in r_hat if not r_hat[name] < r_hat_limit]:
            what = f"The chains disagree on {listing(unmixed)} (R-hat up to {worst:.3f})."
            remedy = f"{_MORE_DRAWS} If that fails, simplify the model or narrow its priors."
            result.problems.append(Problem(what, remedy))
        if few := [name for name in ess if ess[name] < ess_limit]:
            what = f"There are under {ess_limit} effective draws of {listing(few)} ({least:.0f})."
            result.problems.append(Problem(what, _MORE_DRAWS))
    _check_trajectories(result)


def check_sds(result: Result, scalars: Mapping[str, Array]) -> None:
    """Add a problem if a small mode or a long tail leaves an sd to a few of the draws."""
    errors = {}
    for name, draws in scalars.items():
        squares = ((draws - draws.mean()) / (draws.std() or 1.0)) ** 2
        if np.mean(squares**2) > _LONG_TAIL:
            size = ess_of_mean(squares[..., None])[0] if result.method == "hmc" else squares.size
            errors[name] = squares.std() / np.sqrt(size) / 2
    if rough := [name for name in errors if errors[name] > _SD_ERROR]:
        worst = max(errors[name] for name in rough)
        what = (
            f"A small mode or a long tail makes the sd of {listing(rough)} rough: "
            f"it rests on a few draws, and is uncertain by {worst:.0%}."
        )
        more = int(np.ceil((1.5 * worst / _SD_ERROR) ** 2))
        result.problems.append(Problem(what, f"Report quantiles, or take {more} times the draws=."))


def _check_trajectories(result: Result) -> None:
    statistics = result.statistics
    divergences = int(statistics["diverging"].sum())
    at_limit = float(np.mean(statistics["tree_depth"] >= result.attrs.get("max_depth", 10)))
    energy = statistics["energy"]
    with np.errstate(all="ignore"):
        bfmi = float(np.min(np.mean(np.diff(energy) ** 2, axis=1) / energy.var(axis=1)))
    result.diagnostics |= {"divergences": divergences, "at_max_depth": at_limit, "min_bfmi": bfmi}
    if divergences:
        what = f"{divergences} of {energy.size} transitions diverged, so the draws may be biased."
        remedy = "Raise target_accept= toward 1, or narrow the priors."
        result.problems.append(Problem(what, remedy))
    if bfmi < 0.2:
        what = f"The sampler explores the tails poorly (E-BFMI {bfmi:.2f})."
        result.problems.append(Problem(what, "Run longer, and consider narrower priors."))

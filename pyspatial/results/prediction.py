"""Predictive draws, the random numbers behind them, and their summary."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families import Family
from pyspatial.errors import InputError
from pyspatial.results.summaries import summarise, summarise_normal

KINDS = ("response", "mean", "linear")


class Noise:
    """Random numbers for predictions, the same at every call for one seed and `key`.

    For summaries (`joint` false) all rows share their numbers, so that no row's prediction
    depends on which others were asked for. For draws (`joint` true) rows are independent.
    """

    def __init__(self, seed: int, joint: bool) -> None:
        self.seed, self.joint = seed, joint

    def stream(self, *key: object) -> np.random.Generator:
        digest = hashlib.sha256(repr([str(part) for part in key]).encode()).digest()
        return np.random.default_rng([self.seed, int.from_bytes(digest[:8])])

    def require_few_sites(self, xy: Array, limit: int) -> None:
        """Joint draws of a dense field need a matrix over all the new sites."""
        if self.joint and (count := len(np.unique(xy, axis=0))) > limit:
            raise InputError(
                f"draws=True gives joint draws at up to {limit:,} sites, not {count:,}. "
                "Use fewer sites, or leave out draws=True to get summaries."
            )

    def uniform(self, key: str, samples: int, rows: int) -> Array:
        """Broadcasts to (samples, rows)."""
        rng = self.stream(key)
        if self.joint:
            return rng.random((samples, rows)) + 2.0**-55
        return (rng.permutation(samples)[:, None] + 0.5) / samples

    def normal(self, key: str, samples: int, rows: int) -> Array:
        return special.ndtri(self.uniform(key, samples, rows))

    def responses(self, family: Family, eta: Array, aux: Array, trials: Array) -> Array:
        """One response for each entry of `eta`, which has shape (samples, rows)."""
        if family.name == "gaussian":
            return eta + aux * self.normal("response", *eta.shape)
        rng = self.stream("response")
        if self.joint:
            return family.sample(rng, eta, aux, trials)
        state, columns = rng.bit_generator.state, []
        for row in zip(eta.T, np.broadcast_to(aux, eta.shape).T, trials, strict=True):
            rng.bit_generator.state = state
            columns.append(family.sample(rng, *row))
        return np.column_stack(columns)


@dataclass
class Prediction:
    """`draws` has shape (samples, rows).

    `mean` and `variance`, if known, are the moments given each posterior draw; they take noise
    out of the summary. With `normal`, they have one row and describe an exact normal distribution.
    """

    draws: Array
    mean: Any = None
    variance: Any = None
    normal: bool = False
    discrete: bool = False

    def summary(self) -> Array:
        if self.normal:
            return summarise_normal(self.mean[0], np.sqrt(self.variance[0]))
        summary = summarise(self.draws)
        if self.discrete:
            summary[2:] = np.ceil(summary[2:])
        if self.mean is not None:
            summary[0] = self.mean.mean(axis=0)
            summary[1] = np.sqrt(self.mean.var(axis=0) + np.mean(self.variance, axis=0))
        return summary

    def exceedance(self, threshold: float) -> Array:
        if self.normal:
            with np.errstate(divide="ignore"):
                return special.ndtr((self.mean[0] - threshold) / np.sqrt(self.variance[0]))
        return np.mean(self.draws > threshold, axis=0)

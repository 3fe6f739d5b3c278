"""Rank-normalised R-hat and effective sample size (Vehtari et al. 2021), for many variables.

ArviZ computes the same one variable at a time, which is too slow for a latent field. Arrays have
shape (chain, draw, variable). A constant variable gives NaN.
"""

import numpy as np
from scipy import fft, special

from pyspatial.arrays import Array

_BLOCK = 256


def _split(draws: Array) -> Array:
    """As (variable, half chain, draw)."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    return np.ascontiguousarray(np.moveaxis(halves, 2, 0))


def _normal_scores(chains: Array) -> Array:
    flat = chains.reshape(len(chains), -1)
    order = np.argsort(flat, axis=1)
    ordered, places = np.take_along_axis(flat, order, 1), np.arange(flat.shape[1])
    rises = np.diff(ordered, axis=1, prepend=-np.inf, append=np.inf) > 0
    first = np.maximum.accumulate(np.where(rises[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], places, places[-1])[:, ::-1], axis=1)
    table = special.ndtri((np.arange(2 * len(places) - 1) / 2 + 5 / 8) / (len(places) + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, table[first + last[:, ::-1]], 1)  # ties share a mean rank
    return scores.reshape(chains.shape)


def _r_hat(chains: Array) -> Array:
    within, between = chains.var(2, ddof=1).mean(1), chains.mean(2).var(1, ddof=1)
    return np.sqrt(1 - 1 / chains.shape[2] + between / within)


def _ess(chains: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    _, count, length = chains.shape
    means = chains.mean(2, keepdims=True)
    size = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(chains - means, size)) ** 2).mean(1)
    covariance = fft.irfft(power, size)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1))
    correlation[:, 0] = 1
    even, odd = correlation[:, 0 : length - 1 : 2], correlation[:, 1:length:2]
    pairs = np.minimum.accumulate(np.maximum(even + odd, 0), axis=1)
    stop = np.minimum((pairs > 0).sum(1), pairs.shape[1] - 1)
    time = 2 * pairs.sum(1) - 1 + np.maximum(even[np.arange(len(even)), stop], 0)
    return count * length / np.maximum(time, 1 / np.log10(count * length))


def ess_and_r_hat(draws: Array) -> tuple[Array, Array]:
    """Bulk ESS, and the larger of the bulk and the folded R-hat."""
    ess, r_hat = np.full((2, draws.shape[2]), np.nan)
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    with np.errstate(all="ignore"):
        for start in range(0, len(varying), _BLOCK):
            block = varying[start : start + _BLOCK]
            chains = _split(draws[:, :, block])
            scores = _normal_scores(chains)
            folded = _normal_scores(np.abs(chains - np.median(chains, (1, 2), keepdims=True)))
            ess[block], r_hat[block] = _ess(scores), np.fmax(_r_hat(scores), _r_hat(folded))
    return ess, r_hat


def ess_of_mean(draws: Array) -> Array:
    with np.errstate(all="ignore"):
        blocks = range(0, draws.shape[2], _BLOCK)
        return np.concatenate([_ess(_split(draws[:, :, i : i + _BLOCK])) for i in blocks])

"""Rank-normalised split R-hat and bulk effective sample size (Vehtari and others, 2021)."""

from functools import partial

import numpy as np
import scipy.fft
import scipy.special

from torchdemand.core.threads import in_threads

_BLOCK = 100_000  # numbers handled at once, few enough to stay in the cache


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each quantity of `[chain, draw, quantity]`. NaN if constant, or with too few draws."""
    chains, length, quantities = draws.shape
    rhat, ess = np.full((2, quantities), np.nan)
    half = length // 2
    if half < 2:
        return rhat, ess
    total = 2 * chains * half
    # An average rank is a multiple of one half, so one table serves every quantity.
    scores = scipy.special.ndtri((np.arange(2 * total - 1) / 2 + 5 / 8) / (total + 1 / 4))
    width = max(_BLOCK // total, 1)

    def fill(part: slice) -> None:
        block = np.moveaxis(draws[..., part], -1, 0)
        halves = np.concatenate([block[..., :half], block[..., -half:]], 1, dtype=float)
        flat = halves.reshape(-1, total)
        bulk, median = _normal_scores(flat, scores)
        tail, _ = _normal_scores(np.abs(flat - median), scores)
        bulk, tail = (z.reshape(-1, 2 * chains, half) for z in (bulk, tail))
        with np.errstate(invalid="ignore", divide="ignore"):
            valid = np.isfinite(flat).all(-1) & (np.ptp(flat, axis=-1) > 0)
            rhat[part] = np.where(valid, np.fmax(_rhat(bulk), _rhat(tail)), np.nan)
            ess[part] = np.where(valid, _ess(bulk), np.nan)

    in_threads([partial(fill, slice(i, i + width)) for i in range(0, quantities, width)])
    return rhat, ess


def _normal_scores(flat: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's normal scores by average rank, and its median."""
    total = flat.shape[-1]
    order = flat.argsort(-1) + total * np.arange(len(flat))[:, None]
    ordered = flat.ravel()[order]
    new = np.ones(flat.shape, dtype=bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(new)
    ties = np.diff(starts, append=flat.size)
    result = np.empty(flat.size)
    result[order.ravel()] = np.repeat(scores[2 * (starts % total) + ties - 1], ties)
    median = ordered[:, total // 2 - 1 : total // 2 + 1].mean(-1, keepdims=True)
    return result.reshape(flat.shape), median


def _rhat(z: np.ndarray) -> np.ndarray:
    within, between = z.var(-1, ddof=1).mean(-1), z.mean(-1).var(-1, ddof=1)
    return np.sqrt(1 - 1 / z.shape[-1] + between / within)


def _ess(z: np.ndarray) -> np.ndarray:
    _, chains, length = z.shape
    means = z.mean(-1)
    size = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(z - means[..., None], size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    covariance = scipy.fft.irfft(power, size)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(-1, ddof=1)[:, None])
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence over sums of adjacent lags.
    count = max((length - 1) // 2, 1)
    even = correlation[:, 0 : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    positive = np.minimum.accumulate(pairs > 0, -1)
    positive[:, -1] = False
    following = np.take_along_axis(even, positive.sum(-1, keepdims=True), -1)[:, 0]
    time = -1 + 2 * (np.minimum.accumulate(pairs, -1) * positive).sum(-1) + following.clip(0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))

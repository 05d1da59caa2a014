"""How much channels raise a column that lies between them and sales, such as queries.

The column's log is the channels' lifts, plus other drivers, plus noise that wanders. The noise is
whitened by its spectrum, so that the lifts are a small problem of nonlinear least squares.
"""

import numpy as np
import pandas as pd
import scipy.fft
import scipy.optimize
import scipy.signal
import scipy.special
import scipy.stats

from torchdemand.core.state_space.process import WEEKS

#: The normal priors of a lift's log ceiling, the logit of its weekly decay, and its log scale.
_CENTRE, _SPREAD = np.array([0.0, -0.2, 0.3]), np.array([0.5, 1.0, 0.6])
SETTINGS = len(_CENTRE)
_ROUNDS = 3
_PERSISTENCE = (0.0, 0.6, 0.9, 1.0)  # of the parts of the noise, from week to week
_OUTLIER = 5.0  # robust standard deviations
_LIKELY = 0.3  # the scale of the half-normal prior of a ceiling that is not zero


def adstock_weights(settings: np.ndarray, per_year: float) -> np.ndarray:
    """`[..., lag]` over half a year, from `[..., setting]`."""
    lags = np.arange(max(round(per_year / 2), 2)) * WEEKS / per_year
    weights = scipy.special.expit(settings[..., 1:2]) ** lags
    return np.asarray(weights / weights.sum(-1, keepdims=True))


def estimate_lifts(
    values: np.ndarray, media: np.ndarray, others: np.ndarray, per_year: float
) -> tuple[np.ndarray, ...]:
    """Each channel's settings, their errors, and the chance that it raises the column at all.

    The lift is `ceiling × (1 - exp(-adstock / scale))`. The settings are `[channel, setting]`. The
    errors are independent directions of one standard deviation, `[error, channel, setting]`.

    Args:
        values: `[series, period]`, the column's log, and NaN where it is unknown.
        media: `[channel, series, period]`, in multiples of typical spend.
        others: `[driver, series, period]`, whose coefficients are free.
        per_year: the periods in a year.
    """
    centre, spread = np.tile(_CENTRE, len(media)), np.tile(_SPREAD, len(media))

    def lift(flat: np.ndarray) -> np.ndarray:
        total = np.zeros(values.shape)
        for own, spend in zip(flat.reshape(-1, SETTINGS), media, strict=True):
            stock = scipy.signal.lfilter(adstock_weights(own, per_year), [1], spend)
            total -= own[0] * np.expm1(-stock / np.exp(own[2]))
        return total

    def errors(flat: np.ndarray) -> np.ndarray:
        white = whiten(values - lift(flat))
        return np.r_[white - design @ (inverse @ white), (flat - centre) / spread]

    found, known, rest = centre, ~np.isnan(values), np.nan_to_num(values)
    for _ in range(_ROUNDS):
        whiten = _Whitener(rest, known, per_year)
        design = whiten(others).T
        inverse = np.linalg.pinv(design, 1e-6)
        solved = scipy.optimize.least_squares(errors, found, x_scale=spread, xtol=1e-4)
        found, rest = solved.x, values - lift(solved.x)
        rest = rest - np.tensordot(inverse @ whiten(rest), others, 1)
        known = _without_outliers(rest)
    freedom = max(known.sum() - len(values) - np.linalg.matrix_rank(design), 1)
    variance = max(2 * solved.cost / freedom, 1.0)
    return _shrunk(found, variance * np.linalg.inv(solved.jac.T @ solved.jac))


def _shrunk(found: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give each ceiling an even chance of being zero, and none of being negative."""
    error = np.sqrt(covariance.diagonal()[::SETTINGS])
    ceiling, total = found[::SETTINGS], np.hypot(_LIKELY, error)
    mean, spread = ceiling * (_LIKELY / total) ** 2, error * _LIKELY / total
    normal = scipy.stats.norm
    log_odds = np.log(2) + normal.logpdf(ceiling, 0, total) + normal.logcdf(mean / spread)
    chance = scipy.special.expit(log_odds - normal.logpdf(ceiling, 0, error))
    # The prior decides whether there is a lift, and the data how large it is.
    settings, factor = found.copy(), np.ones(len(found))
    settings[::SETTINGS] = chance**2 * ceiling.clip(0)  # so that chance alone gives next to none
    factor[::SETTINGS] = np.sqrt(chance * (1 + (1 - chance) * (ceiling / error) ** 2))
    directions = np.linalg.cholesky(covariance).T * factor
    return settings.reshape(-1, SETTINGS), directions.reshape(len(found), -1, SETTINGS), chance


def _without_outliers(rest: np.ndarray) -> np.ndarray:
    nearby = pd.DataFrame(rest.T).rolling(7, min_periods=1, center=True).median().to_numpy().T
    usual = np.nanmedian(np.abs(np.diff(rest[~np.isnan(rest)])))
    return np.asarray(np.abs(rest - nearby) <= _OUTLIER * usual + 1e-9)


class _Whitener:
    """Turns noise like `rest` into independent standard normals, and bridges unknown cells.

    The series' mean and their departures from it each have a spectrum, since they share shocks.
    """

    def __init__(self, rest: np.ndarray, known: np.ndarray, per_year: float) -> None:
        self._known = known
        power = self._transformed(rest) ** 2
        cosines = np.cos(np.pi * np.arange(1, known.shape[1]) / known.shape[1])[:, None]
        persistence = np.array(_PERSISTENCE) ** (WEEKS / per_year)
        parts = 1 / (1 + persistence**2 - 2 * persistence * cosines)
        spectra = [_spectrum(parts, each.mean(0)) for each in (power[:1], power[1:]) if len(each)]
        self._weights = np.stack(spectra)[np.arange(len(power)).clip(max=1)] ** -0.5

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (self._transformed(values) * self._weights).reshape(*values.shape[:-2], -1)

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        seen = self._known.any(1)
        filled, known = values[..., seen, :].copy(), self._known[seen]
        for series in np.flatnonzero(~known.all(1)):
            at, gaps = np.flatnonzero(known[series]), np.flatnonzero(~known[series])
            place = np.interp(gaps, at, np.arange(len(at)))
            row, low = filled[..., series, :], place.astype(int)
            left, right = row[..., at[low]], row[..., at[np.ceil(place).astype(int)]]
            row[..., gaps] = left + (place - low) * (right - left)
        return scipy.fft.dctn(filled, axes=(-2, -1), norm="ortho")[..., 1:]


def _spectrum(parts: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The sum of `parts` under which the `power` at each frequency is likeliest (Whittle)."""
    spectrum = np.full(len(power), power.mean() + 1e-12)
    for _ in range(8):
        weights = scipy.optimize.nnls(parts / spectrum[:, None], power / spectrum)[0]
        spectrum = np.sqrt(spectrum * (parts @ weights + 1e-3 * np.median(power) + 1e-12))
    return spectrum

"""A control function, for prices that react to demand which the table does not show."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchdemand.data.labels import column_list, is_text
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.data.series import log_prices
from torchdemand.errors import DataError, listing, warn
from torchdemand.modules.history import HistoryTerm
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.term import Pooling

WEAK = 10.0  # Staiger and Stock's rule for the first-stage F
_SMOOTHING = 13  # periods; the moving baseline would explain anything slower
_LAGS = 4  # of the errors' autocorrelation that the standard errors allow for
_REACTION = 5.0  # the prior's standard deviation of the residual's coefficient
_LARGEST_REACTION = 100.0


class ControlFunction(HistoryTerm):
    """`ρ[item] (log price − π'instruments)` + the error that estimating π leaves in it.

    The residual captures the demand that the price reacted to, so the elasticity is estimated from
    the price changes that the instruments explain. The further features carry the first stage's
    uncertainty into the intervals, as in Murphy and Topel's correction. The residual is fixed by
    the training data: counterfactual prices do not change it, and forecasts hold its last level.

    Args:
        price: the column that reacts to demand.
        instruments: columns that move it and do not otherwise move sales, such as costs. Those that
            are always positive are logged.
        controls: the model's controls, which the first stage must include too.
        categorical: the model's numeric columns that are levels, likewise.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    capabilities = ("instruments",)

    def __init__(
        self,
        price: str,
        instruments: Iterable[str],
        controls: Iterable[str] = (),
        *,
        categorical: Iterable[str] = (),
        pooling: Pooling = "item",
    ) -> None:
        super().__init__(pooling=pooling)
        self.reacting, self.instruments = price, column_list("instruments", instruments)
        self.categorical = column_list("categorical", categorical)
        self.controls = list(dict.fromkeys([*column_list("controls", controls), *self.categorical]))
        if both := set(self.instruments) & {price, *self.controls}:
            raise DataError(
                f"Columns {listing(sorted(both))} cannot be instruments, since the model lets "
                "them move sales directly."
            )

    def attach(self, likelihood: Likelihood) -> None:
        self._units = likelihood.target
        if self._units in self.instruments:
            raise DataError(f"Column {self._units!r} is both the target and an instrument.")

    def columns_to_keep(self) -> list[str]:
        return [self.reacting, *self.instruments, *self.controls]

    def setup(self, panel: Panel, target: TargetScale) -> None:
        count = len(self.instruments)
        price, units = log_prices(panel, self.reacting), panel.array(self._units)
        instruments = [_logged(panel.array(name)) for name in self.instruments]
        values = np.stack([np.log(np.where(units > 0, units, np.nan)), price, *instruments])
        self.known = ~np.isnan(values[1:]).any(0)
        centred = (values - masked_mean(values, self.known[None])[..., None])[1:]
        centred = np.where(self.known, centred, 0)
        detrended = _detrended(np.concatenate([values, self._controls(panel)]))

        features, strengths = np.zeros((1 + count, *panel.shape)), []
        for item in range(len(panel.items)):
            own = panel.series_item == item
            first, covariance = _regress(detrended[1, own], detrended[2:, own])
            slopes, spread = first[:count], covariance[:count, :count]
            strengths.append(slopes @ np.linalg.pinv(spread) @ slopes / count)
            residual = detrended[1, own] - np.tensordot(slopes, detrended[2 : 2 + count, own], 1)
            regressors = np.stack([residual, detrended[1, own], *detrended[2 + count :, own]])
            second, covariance = _regress(detrended[0, own], regressors)
            reaction = np.sqrt(second[0] ** 2 + covariance[0, 0])
            variances, directions = np.linalg.eigh(spread)
            errors = min(reaction, _LARGEST_REACTION) * (directions * variances.clip(0) ** 0.5).T
            features[0, own] = centred[0, own] - np.tensordot(slopes, centred[1:, own], 1)
            features[1:, own] = np.tensordot(errors, centred[1:, own], 1)
        self._keep(panel, features, self.known)
        #: By item, the first stage's F statistic.
        self.strength = pd.Series(strengths, pd.Index(panel.items, name="item"), name="f")
        labels = ["residual", *(f"first-stage error {index + 1}" for index in range(count))]
        self.declare(panel, target, labels, size=np.r_[_REACTION, np.ones(count)], axis="effect")
        if len(weak := self.strength[self.strength < WEAK]):
            figures = ", ".join(f"{item} {f:.1f}" for item, f in weak[:5].items())
            warn(
                f"Instruments {listing(self.instruments)} are weak for {len(weak)} product(s): the "
                f"first-stage F is below {WEAK:g} ({figures}). Those elasticities rely on the "
                "other products' and on the prior."
            )

    def scored(self, panel: Panel) -> np.ndarray:
        known = np.pad(self.known, ((0, 0), (0, 1)))
        return panel.present & known[:, self._history_positions(panel)]

    def fill_notes(self, panel: Panel, rows: slice) -> list[str]:
        if not set(self.instruments) <= set(panel.columns):
            return []
        blank = np.any([panel.column(name).isna() for name in self.instruments], 0)[rows].sum()
        return [f"{blank} row(s) are blank in {listing(self.instruments)}"] if blank else []

    def _controls(self, panel: Panel) -> np.ndarray:
        columns = [np.zeros((0, *panel.shape))]
        for name in self.controls:
            if name in self.categorical or is_text(panel.column(name)):
                levels = pd.get_dummies(panel.column(name), dtype=float).to_numpy().T[1:]
                columns += [panel.spread(flag, np.nan)[None] for flag in levels]
            else:
                columns.append(panel.array(name)[None])
        return np.concatenate(columns)


def _logged(values: np.ndarray) -> np.ndarray:
    return values if (values <= 0).any() else np.log(values)


def _detrended(values: np.ndarray) -> np.ndarray:
    """`[column, series, period]` less its moving average, and zero where any column is missing."""
    complete = ~np.isnan(values).any(0)
    table = pd.DataFrame(np.where(complete, values, np.nan).reshape(-1, values.shape[-1]).T)
    detrended = table - table.rolling(_SMOOTHING, min_periods=1, center=True).mean()
    detrended = detrended.to_numpy().T.reshape(values.shape)
    # Rounding errors in a constant column must not count as variation.
    return np.where(complete & (np.abs(detrended) > 1e-9 * np.abs(values)), detrended, 0)


def _regress(target: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares coefficients, and their Driscoll-Kraay covariance for correlated errors."""
    flat = columns.reshape(len(columns), -1)
    inverse = np.linalg.pinv(flat @ flat.T, hermitian=True)
    coefficients = inverse @ flat @ target.ravel()
    scores = (columns * (target - np.tensordot(coefficients, columns, 1))).sum(1)
    lag = np.abs(np.subtract.outer(*[np.arange(target.shape[1])] * 2))
    middle = scores @ (1 - lag / (_LAGS + 1)).clip(0) @ scores.T
    return coefficients, inverse @ middle @ inverse

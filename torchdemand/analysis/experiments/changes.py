"""The change of spend or price that a test really made in each unit."""

import numpy as np
import pandas as pd

from torchdemand.analysis.experiments.sales import history_start
from torchdemand.data.scaling import masked_mean

_CLEAR = 2.5  # standard deviations of the same figure in earlier windows
_LEAST_PRICE_CHANGE = 0.005


class Change:
    """Of `values`, `[unit, period]`, beyond what the controls did, as a mean over the test.

    Spend comes per unit of `size`, and follows the controls' in proportion if they had any before.

    Attributes:
        by_unit, mean: each unit's change, and the treated units' together, weighted by `size`.
        took_place: whether that stands out from earlier windows.
    """

    def __init__(
        self,
        values: np.ndarray,
        size: np.ndarray,
        arms: tuple[np.ndarray, np.ndarray],
        span: tuple[int, int],
        is_spend: bool = False,
    ) -> None:
        (self.treated, self.controls), (start, end) = arms, span
        length = end - start + 1
        # A store's prices against the others' are set afresh now and then, so recent ones count.
        first = history_start(start, length)
        recent = first if is_spend else max(start - max(2 * length, 13), first)
        seen, weight = ~np.isnan(values), np.bincount(self.controls, size[self.controls], len(size))
        usual = masked_mean(values[:, recent:start], seen[:, recent:start])[:, None]
        values = np.where(seen[:, recent:start].any(1, keepdims=True), values, np.nan)
        known = ~np.isnan(values)

        def of_controls(x: np.ndarray) -> np.ndarray:
            return weight @ np.where(known, x, 0) / (weight @ known).clip(1e-300)

        if is_spend and weight @ usual[:, 0] > 0:
            excess = values - usual * of_controls(values) / of_controls(usual).clip(1e-300)
        else:
            excess = values - usual - of_controls(values - usual)
        share = size[self.treated, None] * known[self.treated]
        together = (share * np.nan_to_num(excess[self.treated])).sum(0)
        together = together / np.where(share.any(0), share.sum(0), np.nan)
        rows = pd.DataFrame(np.vstack([excess, together]).T)
        window = min(length, max((start - first) // 4, 1))
        spread = rows[first:start].rolling(window, 1).mean()[window - 1 :].std().fillna(0)
        means = rows[start : end + 1].mean().to_numpy()
        self.by_unit, self.mean, self._spread = means[:-1], means[-1], spread.to_numpy()[:-1]
        least = 1e-9 * np.nanmax(np.abs(values), initial=0) if is_spend else _LEAST_PRICE_CHANGE
        self.clarity = abs(self.mean) / max(spread.iloc[-1], least / _CLEAR, 1e-300)
        self.took_place = bool(self.clarity > _CLEAR)

    def unchanged(self) -> np.ndarray:
        """The treated units that clearly made little of the change."""
        own, spread = self.by_unit[self.treated] / self.mean, self._spread[self.treated]
        return self.treated[(own < 0.2) & ((1 - own) * abs(self.mean) > _CLEAR * spread)]

    def changed_controls(self) -> np.ndarray:
        """The controls that clearly made most of it."""
        own, spread = self.by_unit[self.controls] / self.mean, self._spread[self.controls]
        return self.controls[(own > 0.5) & (own * abs(self.mean) > 2 * _CLEAR * spread)]

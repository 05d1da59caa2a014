"""A model's outcome over the periods of a plan, as a function of the spend in them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import NoPlanError, planned, recent, typical_rows
from torchdemand.analysis.media.returns import required_channels
from torchdemand.errors import listing


class Window:
    """The model's outcome as a function of spend by `[channel, group or 1, period or 1]`."""

    def __init__(self, fit: Fitted, periods: int, by_group: bool, by_period: bool) -> None:
        model, panel = fit.model, fit.panel
        self.model, paid = model, required_channels(fit)
        self.channels = list(paid)
        if model._lagging:
            raise NoPlanError(
                f"A budget cannot be optimised while {listing(model._lagging)} lags the target."
            )
        media, spend = (
            np.stack([np.nan_to_num(panel.array(name)) for name in names])
            for names in (paid, paid.values())
        )
        self.rows = typical_rows(fit, periods + model.memory).assign(**dict.fromkeys(paid, 0.0))
        self.future = planned(fit, self.rows, periods + model.memory)
        self.series = self.future.series
        self.cells = len(paid) * self.future.what_if.actual.target.numel()

        active = np.isin(np.arange(panel.shape[0]), self.series)
        spend, last = spend * active[:, None], recent(fit)
        rate = (spend * last).sum(-1) / last.sum(-1).clip(1)
        self.member = panel.series_group if by_group else 0 * panel.series_group
        within = np.eye(self.member.max() + 1)[self.member]
        # A channel that has been off for a year is split as it was before.
        weight = np.where((rate @ within)[:, self.member] > 0, rate, spend.sum(-1))
        share = weight / (weight @ within)[:, self.member].clip(1e-300)
        per_spend = np.where(share > 0, share * media.sum(-1) / spend.sum(-1).clip(1e-300), 0)

        shape = len(paid), within.shape[1], periods if by_period else 1
        length = 1 if by_period else periods
        # Each row takes its media from one element of the spend, and none once the window ends.
        step = self.future.periods - self.future.periods.min()
        place = self.member[self.series] * shape[-1] + step.clip(max=shape[-1] - 1)
        self.place = self._tensor(place)
        self.per_spend = self._tensor(per_spend[:, self.series] * (step < periods) / length)
        seen = np.where(
            within.T @ panel.present > 0, np.einsum("cst,sg->cgt", spend, within), np.nan
        )
        self.usual, self.lowest, self.highest = (
            np.broadcast_to(x[..., None] * length, shape)
            for x in (rate @ within, np.nanmin(seen, -1), np.nanmax(seen, -1))
        )
        if not self.usual.any():
            raise NoPlanError("Nothing was spent in the last year, so there is no mix to improve.")
        axes = {"channel": self.channels} | ({"group": panel.groups} if by_group else {})
        axes |= {panel.time: self.rows[panel.time][:periods].tolist()} if by_period else {}
        self.keys = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(
            index=False
        )

    def media(self, spend: Tensor) -> dict[str, Tensor]:
        """By channel and row, in the media columns' units."""
        values = spend.reshape(len(self.channels), -1)[:, self.place] * self.per_spend
        return dict(zip(self.channels, values, strict=True))

    def total(self, spend: Tensor) -> Callable[[], Tensor]:
        """A function for the target's total under this spend, `[draw]`."""
        batch = self.future.deciding(self.media, spend)
        return lambda: self.future.expected(batch).sum(-1)

    def filled(self, spend: np.ndarray) -> pd.DataFrame:
        media = self.media(self._tensor(spend))
        return self.rows.assign(**{name: x.cpu().numpy() for name, x in media.items()})

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.model.device)

"""A model's outcome over the periods of a plan, as a function of the spend in them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import NoPlanError, continued, recent, typical_rows
from torchdemand.analysis.media.returns import media_terms, required_media


class Window:
    """The model's outcome as a function of spend by `[channel, group or 1, period or 1]`."""

    def __init__(self, fit: Fitted, periods: int, by_group: bool, by_period: bool) -> None:
        model, panel = fit.model, fit.panel
        self.model, self.terms, self.periods = model, media_terms(model), periods
        paid = {c: s for term in required_media(model).values() for c, s in term.spend.items()}
        self.channels = list(paid)
        others = [term for name, term in model.terms.items() if name not in self.terms]
        if any(set(term.columns) & set(paid) or term.reads_target for term in others):
            raise NoPlanError(
                "A budget cannot be optimised when another term reads a channel or lags the target."
            )
        media, spend = (
            np.stack([np.nan_to_num(panel.array(name)) for name in names])
            for names in (paid, paid.values())
        )
        self.rows = typical_rows(fit, periods + model.memory).assign(**dict.fromkeys(paid, 0.0))
        # Only the periods that carry over are kept from the history.
        future = continued(fit, self.rows).tail(periods + 2 * model.memory)
        self.batch, self.first = model._batch(future), model.memory
        self.series, self.period = (
            x[: len(self.rows)] for x in (future.row_series, future.row_period)
        )
        self.counted = self._tensor(self.series * future.shape[1] + self.period).long()
        self.cells = len(paid) * self.batch.target.numel()

        active = np.isin(np.arange(panel.shape[0]), self.series)
        spend, last = spend * active[:, None], recent(fit)
        rate = (spend * last).sum(-1) / last.sum(-1).clip(1)
        self.member = panel.series_group if by_group else 0 * panel.series_group
        within = np.eye(self.member.max() + 1)[self.member]
        # A channel that has been off for a year is split as it was before.
        weight = np.where((rate @ within)[:, self.member] > 0, rate, spend.sum(-1))
        share = weight / (weight @ within)[:, self.member].clip(1e-300)
        self.per_spend = share * media.sum(-1) / spend.sum(-1).clip(1e-300)
        self.per_spend = np.where(share > 0, self.per_spend, 0)

        shape, length = (len(paid), within.shape[1], periods if by_period else 1), periods
        self.length = 1 if by_period else length
        seen = np.where(
            within.T @ panel.present > 0, np.einsum("cst,sg->cgt", spend, within), np.nan
        )
        self.usual, self.lowest, self.highest = (
            np.broadcast_to(x[..., None] * self.length, shape)
            for x in (rate @ within, np.nanmin(seen, -1), np.nanmax(seen, -1))
        )
        if not self.usual.any():
            raise NoPlanError("Nothing was spent in the last year, so there is no mix to improve.")
        axes = {"channel": self.channels} | ({"group": panel.groups} if by_group else {})
        axes |= {panel.time: self.rows[panel.time][:periods].tolist()} if by_period else {}
        self.keys = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(
            index=False
        )

    def media(self, spend: Tensor) -> Tensor:
        """`[channel, series, period]`, in the media columns' units."""
        by_series = spend.reshape(self.usual.shape)[:, self.member] / self.length
        planned = (by_series * self._tensor(self.per_spend)[..., None]).expand(-1, -1, self.periods)
        return torch.nn.functional.pad(planned, (self.first, self.first))

    def expected(self, spend: Tensor) -> Tensor:
        """`[draw, row]`."""
        media = self.media(spend).to(self.model.dtype)
        data = dict(self.batch.terms)
        for name, term in self.terms.items():
            own = media[[self.channels.index(channel) for channel in term.columns]]
            data[name] = term._scaled_data(data[name]["media"] + own / term.scale)
        expected = self.model.expected(replace(self.batch, terms=data))
        return expected.flatten(-2)[..., self.counted].double()

    def filled(self, spend: np.ndarray) -> pd.DataFrame:
        media = self.media(self._tensor(spend)).cpu().numpy()[:, self.series, self.period]
        return self.rows.assign(**dict(zip(self.channels, media, strict=True)))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.model.device)

"""Forecasts summed over series or periods, with intervals from joint draws."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import Fitted, bounded_mean, series_labels
from torchdemand.analysis.forecasting.outcomes import OutcomeSimulator
from torchdemand.analysis.prediction import (
    midpoint_quantiles,
    never_negative,
    with_history,
    with_statistics,
)
from torchdemand.data.arguments import Names, by_columns
from torchdemand.errors import listing, warn

_CHUNK_FACTOR = 8  # a recursion over periods costs the same for few draws as for many
_TOLERATED_RATIO = 2.0  # of a total's variance in training to what independent noise would give


class Totals:
    """Sums over the series that share the labels in `by`, and optionally over the periods."""

    def __init__(self, fit: Fitted, by: Names, sum_periods: bool) -> None:
        self.fit, self.sum_periods, self.outcomes = fit, sum_periods, OutcomeSimulator(fit)
        allowed = [*series_labels(fit), None if sum_periods else fit.panel.time]
        columns = fit.panel.keys[1:] if by is None else by_columns(fit.panel, by, allowed)
        self.labels, self.member = _grouping(fit, columns)
        if sum_periods and not self.outcomes.can_sum_periods:
            raise ValueError(
                f"Periods cannot be summed: {listing(fit.model.lagged_terms)} lags the target, and "
                "how its errors carry over is unknown. The term must define propagate() and not "
                "outlook(), and the likelihood must be Gaussian or Student-t."
            )

    def table(
        self, rows: pd.DataFrame, series: np.ndarray, periods: int, probabilities: list[float]
    ) -> pd.DataFrame:
        """The totals of `rows`, which belong to these `series` and lie in the next `periods`."""
        time = self.fit.panel.time
        step = np.unique(rows[time], return_inverse=True)[1] * (not self.sum_periods)
        cells = self.member[series] * periods + step
        _, first, total = np.unique(cells, return_index=True, return_inverse=True)
        keys = self.labels.iloc[self.member[series[first]]].reset_index(drop=True)
        if not self.sum_periods:
            keys.insert(0, time, rows[time].to_numpy()[first])
        statistics = self._statistics(rows, total, probabilities)
        self._warn_if_too_narrow(periods if self.sum_periods else 1)
        return with_statistics(keys, self.fit.model.targets, statistics, probabilities)

    def _statistics(
        self, rows: pd.DataFrame, total: np.ndarray, probabilities: list[float]
    ) -> np.ndarray:
        """`[target, statistic, total]`, given the total that each row belongs to."""
        model, count = self.fit.model, int(total.max()) + 1
        panel = with_history(model, self.fit.panel, rows)
        batch, width = model.prepare_uncached(panel), len(model.targets) * count
        flat = (panel.row_series * panel.shape[1] + panel.row_period)[: len(rows)]
        cells, into = (torch.from_numpy(x).to(model.device) for x in (flat, total))

        def summed(values: Tensor) -> Tensor:
            by_row = values.reshape(len(values), len(model.targets), -1).index_select(2, cells)
            return by_row.new_zeros(*by_row.shape[:2], count).index_add(2, into, by_row).flatten(1)

        def sums(part: slice, block: slice) -> Tensor:
            both = self.outcomes.simulate(batch, part.stop - part.start, seed=part.stop)
            return torch.stack(torch.broadcast_tensors(*(summed(x)[:, block] for x in both)), 1)

        size = max(batch.target.numel() // _CHUNK_FACTOR, 1)
        columns = [
            np.vstack(
                [bounded_mean(block[:, 0], model), midpoint_quantiles(block[:, 1], probabilities)]
            )
            for block in self.outcomes.draws().blocks(sums, size, width)
        ]
        table = np.hstack(columns).reshape(-1, len(model.targets), count).swapaxes(0, 1)
        if (unusable := ~batch.usable.cpu().numpy().ravel()[flat]).any():
            blank = [name for name in model.columns if rows[name][unusable].isna().any()]
            cause = f"are blank in {listing(blank)}" if blank else "lack their earlier periods"
            warn(f"{unusable.sum()} row(s) {cause}, so the totals that hold them are missing.")
            table[..., total[unusable]] = np.nan
        return never_negative(table, model)

    def _warn_if_too_narrow(self, span: int) -> None:
        """Warn if training errors, summed in the same way, vary more than the model implies."""
        panel, errors = self.fit.panel, self.outcomes.training_errors()
        first_target = pd.DataFrame(errors.reshape(-1, *panel.shape)[0].double().cpu().numpy())
        parts = first_target.groupby([self.member, self.outcomes.noise_groups()]).sum()
        by_label = parts.groupby(level=0).sum()
        squares = by_label.T.groupby(np.arange(panel.shape[1]) // span).sum().to_numpy() ** 2
        ratio = squares.sum() / max((parts.to_numpy() ** 2).sum(), 1e-300)
        chance = 1 + 4 * np.sqrt(2 / squares.size)
        if ratio > max(_TOLERATED_RATIO, chance):
            warn(
                f"The totals' intervals are too narrow, by up to about {ratio**0.5:.1f} times: in "
                "training, the summed rows' errors moved together, which the model ignores."
            )


def _grouping(fit: Fitted, columns: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct labels, in the panel's and the tree's order, and each series' row among them."""
    panel, axes = fit.panel, series_labels(fit)
    chosen = {name: axes[name] for name in columns if name in axes}
    codes = np.stack([0 * panel.series_group, *(codes for _, codes in chosen.values())], 1)
    _, first, member = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    labels = {name: names[codes[first]] for name, (names, codes) in chosen.items()}
    return pd.DataFrame(labels, pd.RangeIndex(len(first))), member.ravel()

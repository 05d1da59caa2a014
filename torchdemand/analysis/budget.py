"""Splitting an advertising budget."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, interval, tails
from torchdemand.analysis.future import NoPlanError, continued, recent, typical_rows
from torchdemand.analysis.media import media_terms, required_media
from torchdemand.analysis.search import Limits, maximize
from torchdemand.errors import check_count, check_flag, choose, listing, warn

Bounds = Mapping[str, tuple[float | None, float | None]]

_RANDOM_STARTS = 3


@dataclass(frozen=True)
class BudgetPlan:
    """The result of `optimize_budget`.

    Attributes:
        allocation: `spend` by `channel`, and by `group` and time if asked, with the `current` mix.
        outcome: mean, lower and upper of the target's total under the `current` and `optimized`
            mix, and of the `gain`.
        rows: the plan as a table for `fit.predict`, whose means sum to the optimized outcome.
    """

    allocation: pd.DataFrame
    outcome: pd.DataFrame
    rows: pd.DataFrame


def optimize_budget(
    fit: Fitted,
    total: float | None = None,
    periods: int = 13,
    *,
    marginal_roi: float | None = None,
    bounds: Bounds | None = None,
    by_group: bool = False,
    by_period: bool = False,
    quantile: float | None = None,
    level: float = LEVEL,
) -> BudgetPlan:
    """The best split of spend over the `periods` that follow the data.

    Earlier spend carries into the window, and the plan's own is counted until it has died out.

    Args:
        total: the budget; by default the last year's rate of spend.
        marginal_roi: in place of a total, spend until one more unit returns only this much.
        bounds: the least and most for a channel over the whole window, in currency. By default
            spend per period stays within the range seen.
        by_group, by_period: also choose between regions, or periods. Otherwise regions keep their
            shares of each channel, and spend is even over time.
        quantile: maximise this quantile of what the spend adds, such as 0.1, and not its mean.
    """
    tails(level)
    if total is not None and marginal_roi is not None:
        raise ValueError("Give total or marginal_roi, not both.")
    for name, value in (("total", total), ("marginal_roi", marginal_roi)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be a positive number, not {value}.")
    if check_flag("by_group", by_group) and fit.panel.group is None:
        raise ValueError("by_group needs a panel with a group column.")
    window = _Window(
        fit, check_count("periods", periods), by_group, check_flag("by_period", by_period)
    )
    draws, usual = Draws.of(fit), window.usual.ravel()
    size = total or usual.sum()
    fixed = None if marginal_roi else size
    limits, current = _limits(window, bounds or {}, fixed, size), usual / usual.sum()

    # The search sees shares of the budget and of its effect, so that the currency cannot matter.
    def added(x: Tensor) -> Tensor:
        # What happens without any spend moves a quantile, but not the best mean.
        with torch.no_grad():
            without = 0 if quantile is None else window.expected(0 * x)
        return (window.expected(x * size) - without).sum(-1)

    def outcomes(x: np.ndarray) -> np.ndarray:
        spend = torch.from_numpy(x * size).to(fit.model.device)
        return draws.map(lambda _: window.expected(spend).sum(-1), window.cells)

    before = outcomes(current)
    unit = abs((before - outcomes(0 * current)).mean()) + (marginal_roi or 0) * size or 1.0
    best = maximize(
        draws,
        lambda x: (added(x) - (marginal_roi or 0) * size * x.sum()) / unit,
        window.cells,
        limits,
        _starts(current.reshape(window.usual.shape), limits),
        quantile,
    )
    after = outcomes(best)
    outcome = interval(np.stack([before, after, after - before], 1), level)
    return BudgetPlan(
        window.keys.assign(spend=best * size, current=current * size),
        outcome.set_axis(["current", "optimized", "gain"]),
        window.filled(best * size),
    )


class _Window:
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
        media, data = self.media(spend).to(self.model.dtype), dict(self.batch.terms)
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


def _limits(window: _Window, bounds: Bounds, total: float | None, size: float) -> Limits:
    """The user's bounds, which hold, and elsewhere the range seen, which gives way to them."""
    lowest, highest = (x.reshape(len(x), -1) for x in (window.lowest, window.highest))
    given = np.full((2, len(lowest)), np.nan)
    for name, pair in bounds.items():
        index = choose("channel in bounds", name, {c: i for i, c in enumerate(window.channels)})
        given[:, index] = read_pair(name, pair)
    own, seen = ~np.isnan(given), np.stack([lowest.sum(1), highest.sum(1)])
    names = np.array(window.channels, dtype=object)
    least, most = np.where(own[0], given[0], 0), np.where(own[1], given[1], np.inf)
    most = np.where(seen[1] > 0, most, 0)
    if (least > most).any():
        raise ValueError(f"No series still in the data has run {listing(names[least > most])}.")
    if total is not None:
        for side, kind, limit in ((0, "lower", least), (1, "upper", most)):
            if (limit.sum() - total) * (1 - 2 * side) > 1e-9 * total:
                named = ", ".join(f"{n} {x:,.6g}" for n, x in zip(names, limit, strict=True) if x)
                raise ValueError(
                    f"The {kind} bounds ({named}) sum to {limit.sum():,.6g}, so they cannot meet "
                    f"the total of {total:,.6g}."
                )
    low, high = np.where(own, given, seen.clip(least, most))
    # Channels that the user did not bound share whatever the total needs beyond the range seen.
    room = 1.0
    if total is not None and total > high.sum() * (1 + 1e-9):
        room = 1.5 * (total - high[own[1]].sum()) / high[~own[1]].sum()
        high = np.where(own[1], high, high * room)
    elif total is not None and total < low.sum() * (1 - 1e-9):
        room, low = 0.0, np.where(own[0], low, 0)
    if room != 1:
        warn(
            f"A total of {total:,.6g} lies outside the range of spend seen ({seen[0].sum():,.6g} "
            f"to {seen[1].sum():,.6g}, before bounds), so the default bounds were widened. The "
            "plan extrapolates."
        )
    lower = np.where((low < seen[0])[:, None], 0, lowest)
    upper = highest * (high / seen[1].clip(1e-300)).clip(1)[:, None]
    cells = np.arange(lower.size).reshape(lower.shape)
    typical = ((window.usual + window.highest) / 2).ravel() / size
    return Limits(
        lower.ravel() / size,
        upper.ravel() / size,
        typical.clip(1e-6 * typical.max()),
        (0, np.inf) if total is None else (1, 1),
        list(zip(cells, low / size, high / size, strict=True)),
    )


def read_pair(name: object, pair: tuple[float | None, float | None]) -> np.ndarray:
    """A user's (least, most), with NaN for a side that is left to the default."""
    try:
        values = np.array(pair, dtype=float).reshape(2)
    except (TypeError, ValueError):
        values = np.array([-1.0, -1.0])
    if (values < 0).any() or np.isinf(values).any() or values[0] > values[1]:
        raise ValueError(
            f"The bounds of {name!r} must be (least, most), finite, with 0 <= least <= most, "
            f"not {pair}. None leaves a side at its default."
        )
    return values


def _starts(current: np.ndarray, limits: Limits) -> list[np.ndarray]:
    """An S-shaped curve has a local optimum at zero, so each channel also starts off, and high."""
    each, rng = np.eye(len(current))[..., None, None], np.random.default_rng(0)
    upper = limits.upper.reshape(current.shape)
    starts = [current, *(current * (1 - each)), *np.where(each, upper, current)]
    starts += [upper * rng.random(upper.shape) for _ in range(_RANDOM_STARTS)]
    return [start.ravel() for start in starts]

"""Splitting an advertising budget."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, tails
from torchdemand.analysis.media.window import Window
from torchdemand.analysis.search import Limits, gain_table, maximize, read_pair
from torchdemand.errors import check_count, check_flag, choose, listing, warn

Bounds = Mapping[str, tuple[float | None, float | None]]

_RANDOM_STARTS = 3


@dataclass(frozen=True)
class BudgetPlan:
    """The result of `optimize_budget`.

    Attributes:
        allocation: `spend` by `channel`, and by `group` and time if asked, with the `current` mix,
            and the `bound` that it ended on, "lower", "upper" or "".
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
    window = Window(
        fit, check_count("periods", periods), by_group, check_flag("by_period", by_period)
    )
    draws, usual = Draws.of(fit), window.usual.ravel()
    size = total or usual.sum()
    fixed = None if marginal_roi else size
    limits = _limits(window, bounds or {}, fixed, size)
    current = usual / usual.sum()

    # The search sees shares of the budget and of its effect, so that the currency cannot matter.
    def net(x: Tensor) -> Callable[[], Tensor]:
        total, cost = window.total(x * size), (marginal_roi or 0) * size * x.sum()
        # What happens without any spend moves a quantile, but not the best mean.
        return lambda: (total() - (0 if quantile is None else without()) - cost) / unit

    def outcomes(x: np.ndarray) -> np.ndarray:
        total = window.total(torch.from_numpy(x * size).to(fit.model.device))
        return draws.map(lambda _: total(), window.cells)

    without = window.total(torch.zeros_like(torch.from_numpy(usual.copy()).to(fit.model.device)))
    before = outcomes(current)
    unit = abs((before - outcomes(0 * current)).mean()) + (marginal_roi or 0) * size or 1.0
    best = maximize(
        draws,
        net,
        window.cells,
        limits,
        _starts(current.reshape(window.usual.shape), limits),
        quantile,
    )
    table = window.keys.assign(spend=best * size, current=current * size, bound=limits.ended(best))
    capped = table["channel"][table["bound"] == "upper"].unique()
    capped = [name for name in capped if np.isnan(_given(bounds, name)[1])]
    if marginal_roi and capped:
        warn(
            f"Channels {listing(capped)} stop at the most spend seen, where their marginal ROI is "
            f"still above {marginal_roi:g}. Give bounds= to extrapolate."
        )
    return BudgetPlan(table, gain_table(before, outcomes(best), level), window.filled(best * size))


def _given(bounds: Bounds | None, channel: str) -> np.ndarray:
    return read_pair(channel, (bounds or {}).get(channel, (None, None)))


def _limits(window: Window, bounds: Bounds, total: float | None, size: float) -> Limits:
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


def _starts(current: np.ndarray, limits: Limits) -> list[np.ndarray]:
    """An S-shaped curve has a local optimum at zero, so each channel also starts off, and high."""
    each = np.eye(len(current))[..., None, None]
    rng = np.random.default_rng(0)
    upper = limits.upper.reshape(current.shape)
    starts = [current, *(current * (1 - each)), *np.where(each, upper, current)]
    starts += [upper * rng.random(upper.shape) for _ in range(_RANDOM_STARTS)]
    return [start.ravel() for start in starts]

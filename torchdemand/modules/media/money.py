"""What the channels cost, with no money counted twice, and what the target is worth."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.panel import Panel
from torchdemand.errors import listing, warn
from torchdemand.modules.media.channels import Channel, SpendColumns

_MONEY = re.compile("spend|spent|cost|budget|invest|usd|eur|gbp|mdsp|[$€£]|_s$", re.IGNORECASE)
_COUNT = re.compile(
    "impression|click|views?\\b|sends|session|organic|e-?mail|newsletter|grp|reach", re.IGNORECASE
)
_UNITS = re.compile(
    "units|volume|qty|quantity|visit|traffic|conver|order|install|sign.?up|lead|user|customer|"
    "(?<!dis)count(?!r)",
    re.IGNORECASE,
)
_EARNINGS = re.compile(
    "revenue|turnover|profit|margin|gmv|value|spend|dollar|[$€£]|(usd|euro?s?|gbp)(?![a-z])",
    re.IGNORECASE,
)
_LEAST_SHARE = 5e-4  # below it, spend is more likely in thousands


def money(channels: Iterable[Channel], panel: Panel) -> dict[str, np.ndarray]:
    """Each paid channel's spend, `[series, period]`. Together they sum to what was paid."""
    channels = [each for each in channels if each.cost]
    spend: dict[str, np.ndarray] = {}
    for column, sharing in _by_cost(channels).items():
        paid = max(sharing, key=lambda each: column in each.repeats).once(panel, column)
        shares = [1.0] if len(sharing) == 1 else _shares(paid, sharing, panel)
        spend |= {each.name: paid * share for each, share in zip(sharing, shares, strict=True)}
    return {each.name: spend[each.name] for each in channels}


def warn_of_unclear_costs(channels: dict[str, Channel], spend: SpendColumns) -> None:
    """Warn where a channel's values count as spend but may not be money, and of shared costs."""
    stated = spend if isinstance(spend, Mapping) else channels if spend is not None else ()
    doubtful = [
        name
        for name, each in channels.items()
        if each.cost == each.exposure and name not in stated and not _MONEY.search(name)
        if stated or _COUNT.search(name)
    ]
    if doubtful:
        warn(
            f"Channels {listing(doubtful)} have no cost column, so their own values count as "
            "money. If one is unpaid or its cost is unknown, list it in organic=. Otherwise give "
            "its cost column in spend=, which may be the channel itself."
        )
    for column, sharing in _by_cost(channels.values()).items():
        if len(sharing) > 1:
            warn(
                f"Channels {listing(each.name for each in sharing)} share the cost column "
                f"{column!r}. It is counted once, and split by how it follows their volumes. Give "
                "each its own column if you can."
            )


def unit_values(value: float | str, panel: Panel) -> np.ndarray:
    """`[series, period]`. What a unit of the target earns. Blanks take a nearby value."""
    if not isinstance(value, str):
        return np.full(panel.shape, float(value))
    numbers = panel.numbers(value)
    panel.reject(value, numbers < 0, "is negative", "unit_value is what one unit earns.")
    panel.reject(value, np.isnan(numbers) & np.isnan(numbers).all(), "is blank", "Fill it.")
    filled = pd.DataFrame(panel.array(value)).ffill(axis=1).bfill(axis=1)
    return filled.fillna(np.nanmean(numbers)).to_numpy()


def is_money(target: str) -> bool | None:
    """Whether the target's name speaks of money or of a count. None if it says neither."""
    if _EARNINGS.search(target):
        return True
    if _COUNT.search(target) or _UNITS.search(target):
        return False
    return "sales" in target.lower() or None


def unit_worth(value: float | str | None, panel: Panel, target: str, spend_share: float) -> float:
    """What a unit of the target earns in the spend's currency, or NaN if that is unknown.

    A target is taken for money unless its name, or the spend as a share of it, speaks against that.
    """
    if value is not None:
        return float(unit_values(value, panel).mean())
    return np.nan if is_money(target) is False or spend_share < _LEAST_SHARE else 1.0


def checked_unit_value(value: Any) -> float | str | None:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (value is None or isinstance(value, str) or (is_number and 0 < value < np.inf)):
        raise ValueError(f"unit_value must be a positive number or a column, not {value!r}.")
    return value


def _by_cost(channels: Iterable[Channel]) -> dict[str, list[Channel]]:
    sharing: dict[str, list[Channel]] = {}
    for channel in channels:
        if channel.cost:
            sharing.setdefault(channel.cost, []).append(channel)
    return sharing


def _shares(paid: np.ndarray, channels: list[Channel], panel: Panel) -> Any:
    """Each channel's share of a common cost column, `[channel, series, period]`.

    The shares follow the channels' volumes, at the unit prices that best explain what was paid.
    """
    volumes = np.stack([each.impressions(panel) for each in channels])
    volumes /= volumes.sum((1, 2), keepdims=True).clip(1e-300)
    design = volumes.reshape(len(volumes), -1).T
    totals, _, rank, _ = np.linalg.lstsq(design, paid.ravel(), rcond=1e-6)
    # Unless the data give every channel a positive price of its own, each gets an equal total.
    if rank < len(totals) or totals.min() <= 1e-6 * totals.max():
        totals = np.ones(len(totals))
    parts = volumes * totals[:, None, None]
    parts = np.where(parts.any(0), parts, totals[:, None, None])
    return parts / parts.sum(0)

"""Media channels: the columns of exposure and cost for each, and where it can be bought."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, listing, one_of, warn
from torchdemand.modules.media.checks import checked_amounts
from torchdemand.modules.media.repeats import Repeats

SpendColumns = Iterable[str | None] | Mapping[str, str | None] | None


@dataclass(frozen=True)
class Channel:
    """One channel of a media term.

    Attributes:
        exposure: the column that grows with spend: spend itself, impressions or reach.
        cost: its column of spend, or None for an organic channel.
        frequency: the column by which a reach is multiplied to give impressions.
        national: true if the channel cannot be bought region by region.
        repeats: for each of its columns that repeats one total on several rows, which rows do so.
    """

    name: str
    exposure: str
    cost: str | None
    frequency: str | None = None
    national: bool = False
    repeats: Mapping[str, Repeats] = field(default_factory=dict)

    @property
    def inputs(self) -> list[str]:
        return [self.exposure, *filter(None, [self.frequency])]

    def once(self, panel: Panel, column: str) -> np.ndarray:
        """`[series, period]`: one of its columns, with a repeated total split among its rows."""
        values = np.nan_to_num(panel.array(column))
        return self.repeats[column].split(values) if column in self.repeats else values

    def impressions(self, panel: Panel) -> np.ndarray:
        """`[series, period]`: the volume bought, which is exposure times any frequency."""
        times = np.nan_to_num(panel.array(self.frequency)) if self.frequency else 1.0
        return self.once(panel, self.exposure) * times


def channels_of(terms: Iterable[Any]) -> dict[str, Channel]:
    """The channels of some media terms. A user's own term needs only the attribute `spend`."""
    found: dict[str, Channel] = {}
    for term in terms:
        plain = {name: Channel(name, name, cost) for name, cost in term.spend.items()}
        found |= getattr(term, "channel_specs", plain)
    return found


def declared_channels(
    media: Iterable[str],
    spend: SpendColumns,
    organic: Iterable[str] | None,
    reach: Mapping[str, Sequence[str]] | None,
) -> dict[str, Channel]:
    """The channels that the arguments of `Media` describe. Organic ones need not be in `media`."""
    listed, unpaid = column_list("media", media), column_list("organic", organic)
    names = [*listed, *(name for name in unpaid if name not in listed)]
    if not names:
        raise DataError("media must name at least one column.")
    costs = _costs(listed, spend, unpaid)
    if both := [name for name in unpaid if costs.get(name) not in (None, name)]:
        raise DataError(f"Channels {listing(both)} are organic, but have a cost in spend.")
    if not isinstance(reach or {}, Mapping):
        raise TypeError("reach must be a dict, as in {'video': ('video_reach', 'video_freq')}.")
    cost_columns = {name: None if name in unpaid else costs.get(name, name) for name in names}
    channels = {name: Channel(name, name, cost) for name, cost in cost_columns.items()}
    for name, pair in (reach or {}).items():
        channel = channels[one_of("channel in reach", name, names)]
        if len(columns := column_list(f"reach[{name!r}]", pair)) != 2:
            raise DataError(f"reach[{name!r}] must name two columns: reach, then frequency.")
        channels[name] = replace(channel, exposure=columns[0], frequency=columns[1])
    return channels


def _costs(media: list[str], spend: SpendColumns, unpaid: list[str]) -> dict[str, str | None]:
    """The cost column that the user gave for each channel."""
    if spend is None:
        return {}
    if isinstance(spend, Mapping):
        return {one_of("channel in spend", name, [*media, *unpaid]): spend[name] for name in spend}
    # Several channels may share a column.
    columns = [spend] if isinstance(spend, str) else list(spend)
    paid = [name for name in media if name not in unpaid]
    if len(columns) not in (len(paid), len(media)):
        raise DataError(
            f"spend names {len(columns)} columns for {len(paid)} media channels. Give one each."
        )
    return dict(zip(paid if len(columns) == len(paid) else media, columns, strict=True))


def resolved_channels(
    channels: dict[str, Channel], panel: Panel, size: np.ndarray, national: list[str] | None
) -> dict[str, Channel]:
    """The channels, updated from the data for empty cost columns and repeated national totals."""
    resolved = {name: _with_known_cost(each, panel) for name, each in channels.items()}
    for name, channel in resolved.items():
        columns = dict.fromkeys(filter(None, [channel.exposure, channel.cost]))
        for column in columns:
            if not checked_amounts(panel, column).any():
                raise DataError(
                    f"Column {column!r} is always zero, so it has no effect to measure. Leave it "
                    "out."
                )
        found = {column: Repeats.find(panel, column, size) for column in columns}
        repeats = {column: each for column, each in found.items() if each is not None}
        declared = name in (national or ())
        if declared:
            _check_reaches_regions(channel, panel)
        if repeats and channel.cost and not declared and national != []:
            _warn_of_repeats(name, repeats, counted_once=national is None)
        if declared or national is None:
            everywhere = declared or any(each.across_groups for each in repeats.values())
            resolved[name] = replace(channel, national=everywhere, repeats=repeats)
    return resolved


def _with_known_cost(channel: Channel, panel: Panel) -> Channel:
    if channel.cost in (None, channel.exposure):
        return channel
    column = panel.column(channel.cost)
    if column.notna().any() and np.nan_to_num(panel.numbers(channel.cost)).any():
        return channel
    warn(
        f"Column {channel.cost!r} is always zero or blank, so {channel.name!r} is organic: it has "
        "a contribution, but no ROI and no budget."
    )
    return replace(channel, cost=None)


def _check_reaches_regions(channel: Channel, panel: Panel) -> None:
    ran = np.nan_to_num(panel.array(channel.exposure)).any(1)
    if len(panel.groups) > 1 and len(set(panel.series_group[ran])) == 1:
        raise DataError(
            f"Column {channel.exposure!r} is national, but zero in all regions but one. Repeat the "
            "national total on each region's rows."
        )


def _warn_of_repeats(name: str, repeats: Mapping[str, Repeats], counted_once: bool) -> None:
    over = next(iter(repeats.values())).over
    advice = (
        f"so it is taken as one national total, and counted once. Confirm that with "
        f"national=[{name!r}], or pass national=[] if each row has its own share"
        if counted_once
        else f"and is summed over them. If it is one national total, add {name!r} to national="
    )
    warn(f"Column {listing(repeats)} repeats the same amount for each {over}, {advice}.")

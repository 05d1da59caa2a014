"""What a plan's money buys: impressions at today's prices, and reach at a frequency."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import periods_per_year, recent
from torchdemand.analysis.media.channels import paid_channels
from torchdemand.analysis.media.frequency import optimal_frequency
from torchdemand.errors import one_of
from torchdemand.modules.media.channels import Channel
from torchdemand.modules.media.money import money

MediaCosts: TypeAlias = Literal["recent", "average"] | Mapping[str, float | Sequence[float]]
Frequencies: TypeAlias = Literal["optimal", "current"] | Mapping[str, float]


@dataclass(frozen=True)
class Purchase:
    """The prices and frequencies at which a plan buys one paid channel.

    Attributes:
        spent: `[series, period]`, the spend in the data.
        revalued: what the same impressions would cost at the plan's prices.
        impressions_per_cost: `[series, period of the plan]`.
        usual_frequency: `[series]`, last year's.
        frequency: `[series]`, the plan's. It rises once the reach would pass `most_reach`.
    """

    channel: Channel
    spent: np.ndarray
    revalued: np.ndarray
    impressions_per_cost: np.ndarray
    usual_frequency: np.ndarray
    frequency: np.ndarray
    most_reach: np.ndarray


def purchases(
    fit: Fitted, periods: int, costs: MediaCosts, frequency: Frequencies
) -> Iterator[Purchase]:
    channels, panel = paid_channels(fit), fit.panel
    reached = [name for name, each in channels.items() if each.frequency]
    prices = _by_channel("costs", costs, ["recent", "average"], list(channels), periods)
    chosen = _by_channel("frequency", frequency, ["optimal", "current"], reached, 1)
    optimal = [] if frequency == "current" else [name for name in reached if name not in chosen]
    if optimal:
        chosen |= optimal_frequency(fit)["planned"][optimal].to_dict()
    quarter = max(round(periods_per_year(fit) / 4), 1)
    for name, spent in money(channels.values(), panel).items():
        channel = channels[name]
        impressions = channel.impressions(panel)
        if name in prices:
            rate = np.ones((len(spent), 1)) / prices[name]
        elif costs == "average":
            rate = _ratio(impressions, spent)[:, None]
        else:
            rate = _recent_rate(impressions, spent, quarter)[:, None]
        usual_price = 1 / np.where(rate > 0, rate, np.inf).mean(1, keepdims=True)
        usual_frequency = _usual_frequency(fit, channel)
        most = np.nan_to_num(panel.array(channel.exposure)).max(1)
        yield Purchase(
            channel,
            spent,
            revalued=spent if costs == "average" else impressions * usual_price,
            impressions_per_cost=np.broadcast_to(rate, (len(spent), periods)),
            usual_frequency=usual_frequency,
            frequency=np.full(len(spent), chosen.get(name, usual_frequency)),
            most_reach=np.where((most > 0) & (name in optimal), most, np.inf),
        )


def _by_channel(
    argument: str, given: object, words: list[str], names: list[str], periods: int
) -> dict[str, np.ndarray]:
    """The user's numbers by channel: one, or one per period. Empty if `given` is one of `words`."""
    if not hasattr(given, "items"):
        one_of(argument, given, words)
        return {}
    found = {}
    for name, value in given.items():
        one_of(f"channel in {argument}", name, names)
        numbers = np.asarray(value).ravel()
        if numbers.dtype.kind not in "fiu" or not (np.isfinite(numbers) & (numbers > 0)).all():
            raise ValueError(f"{argument} of {name!r} must be positive, not {value!r}.")
        if len(numbers) not in (1, periods):
            raise ValueError(f"{argument} of {name!r} has {len(numbers)} values for {periods}.")
        found[name] = numbers.astype(float)
    return found


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`[series]`: the ratio of the totals over time, or zero where the divisor is zero."""
    return top.sum(-1) / np.where(bottom.sum(-1) > 0, bottom.sum(-1), np.inf)


def _recent_rate(impressions: np.ndarray, spent: np.ndarray, quarter: int) -> np.ndarray:
    """`[series]`: impressions per unit of money, in the quarter up to the last purchase."""
    bought = np.flatnonzero(spent.any(0) & impressions.any(0))
    if not len(bought):  # it is never billed in a period in which it runs
        return _ratio(impressions, spent)
    lately = slice(max(bought[-1] + 1 - quarter, 0), bought[-1] + 1)
    own, overall = _ratio(impressions[:, lately], spent[:, lately]), _ratio(impressions, spent)
    # Where a series bought nothing in that quarter, assume that its price moved like the others'.
    drift = impressions[:, lately].sum() / max(overall @ spent[:, lately].sum(1), 1e-300)
    return np.where(own > 0, own, overall * drift)


def _usual_frequency(fit: Fitted, channel: Channel) -> np.ndarray:
    """`[series]`: impressions over reach in the last year, or else in all the data."""
    reach, impressions = channel.once(fit.panel, channel.exposure), channel.impressions(fit.panel)
    year = recent(fit)
    lately, ever = _ratio(impressions * year, reach * year), _ratio(impressions, reach)
    return np.select([lately > 0, ever > 0], [lately, ever], impressions.sum() / reach.sum())

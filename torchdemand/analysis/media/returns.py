"""What advertising does, from predictions with each channel's media scaled."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, interval, term_of, training_what_if
from torchdemand.analysis.media.channels import media_terms, paid_channels, target_values
from torchdemand.analysis.media.paths import View, direct_view, induced_spend, short_term_view
from torchdemand.data.arguments import Names, is_by_group
from torchdemand.data.dates import one_time
from torchdemand.errors import DataError
from torchdemand.modules.media.channels import channels_of
from torchdemand.modules.media.money import money
from torchdemand.modules.model import Model
from torchdemand.modules.what_if import Changes, WhatIf

_MARGINAL_STEP = 0.01
_HALF_LIFE_GRID = 20  # points per period
_CLEARLY = 0.6  # of the prior's usual ROI, which about half of the prior lies above
#: For a model with some capability: the part of an effect that a view counts, and then the rest.
_PARTS = [
    ("long_term", short_term_view, ("short_term", "long_term")),
    ("funnel", direct_view, ("direct", "indirect")),
]


def roi(
    fit: Fitted,
    *,
    level: float = LEVEL,
    by_group: bool = False,
    threshold: float | None = None,
    start: Any = None,
    end: Any = None,
    by: Names = None,
) -> pd.DataFrame:
    """Return on investment: the target with a paid channel minus without it, per unit of spend.

    Both are totals over the training rows. There is a row per `channel`, with its `spend` and
    `contribution`, the ROI's `mean`, `lower` and `upper`, and `cpa`, `cpa_lower` and `cpa_upper`.
    `evidence` is the chance that the channel does anything at all: one half before any data, and
    blank if its prior rules out that it does nothing.
    If the model has a `unit_value`, the `contribution` and the ROI are revenue, and `acquisitions`
    is what the target gained. `cpa` is the cost per acquisition: the spend per unit of the target.

    `mean` is the whole effect, over the channel's own spend. `horizon` is how many periods of it
    count, and `short_term` is its part within the model's `lags`. So the two ROIs are the same,
    unless the model has a `long_term`, which adds that column. With `drives` there are `direct`,
    `indirect`, and the `induced_spend` on other channels. Each further ROI has its interval.

    Args:
        fit: of a model with media, such as `MarketingMix`.
        level: the probability that each central interval holds, between 0 and 1.
        by_group: the same as `by="group"`.
        threshold: adds `probability`, that ROI exceeds it.
        start: the first period whose spend counts, with its carry-over. None is the data's first.
        end: the last period whose spend counts. None is the data's last.
        by: "group", or the name of the panel's group column, for a row per region and channel.
    """
    return _returns(fit, 0.0, level, by_group, threshold, start, end, by)


def marginal_roi(
    fit: Fitted,
    *,
    level: float = LEVEL,
    by_group: bool = False,
    threshold: float | None = None,
    start: Any = None,
    end: Any = None,
    by: Names = None,
) -> pd.DataFrame:
    """As `roi`, for 1% more of a channel in every row.

    The columns are those of `roi`, but `spend` and `contribution` are those of the extra 1%.

    Args:
        fit: of a model with media, such as `MarketingMix`.
        level: the probability that each central interval holds, between 0 and 1.
        by_group: the same as `by="group"`.
        threshold: adds `probability`, that ROI exceeds it.
        start: the first period whose spend counts, with its carry-over. None is the data's first.
        end: the last period whose spend counts. None is the data's last.
        by: "group", or the name of the panel's group column, for a row per region and channel.
    """
    return _returns(fit, 1 + _MARGINAL_STEP, level, by_group, threshold, start, end, by)


def roi_draws(fit: Fitted, draws: Draws) -> pd.DataFrame:
    """A row per draw, and a column per paid channel."""
    spend = _spend(fit).sum()
    return pd.DataFrame(-_change_in_earnings(fit, draws, 0.0), columns=spend.index) / spend


def mean_effects(fit: Fitted) -> dict[str, np.ndarray]:
    """What each paid channel adds to the target, `[series, period]`."""
    what_if, channels = training_what_if(fit), paid_channels(fit)
    off = [(each.exposure, 0 * what_if.column(each.exposure)) for each in channels.values()]
    effects, usable = what_if.each_effect(off), what_if.actual.usable
    draws = Draws.of(fit)
    sums = draws.map(lambda _: -torch.where(usable, effects(), 0).sum(1)[None], usable.numel())
    return dict(zip(channels, sums.sum(0) / len(draws), strict=True))


def response_curves(
    fit: Fitted, *, multipliers: Iterable[float] | None = None, level: float = LEVEL
) -> pd.DataFrame:
    """A channel's total contribution had its media been scaled.

    The columns: `channel`, `multiplier`, `spend`, and the contribution's `mean`, `lower`, `upper`.

    Args:
        fit: of a model with media, such as `MarketingMix`.
        multipliers: of the actual media in every row, none negative. By default 0, 0.2, ..., 2.
        level: the probability that each central interval holds, between 0 and 1.
    """
    grid = np.linspace(0, 2, 11) if multipliers is None else np.array(list(multipliers), float)
    if not (np.isfinite(grid).all() and len(grid) and grid.min() >= 0):
        raise ValueError("multipliers must be one or more finite numbers, none negative.")
    spend, draws = _spend(fit).sum(), Draws.of(fit)
    without = _change_in_earnings(fit, draws, 0.0)
    curves = np.stack([_change_in_earnings(fit, draws, each) - without for each in grid], -1)
    keys = pd.MultiIndex.from_product([spend.index, grid], names=["channel", "multiplier"])
    table = keys.to_frame(index=False).assign(spend=np.outer(spend, grid).ravel())
    return table.join(interval(curves, level))


def half_lives(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """The periods after a spend until its weight has fallen to half its peak, at most `lags`.

    A row per `channel`, with `mean`, `lower` and `upper`.

    Args:
        fit: of a model with media, such as `MarketingMix`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    term_of(fit, "carry_over")
    terms = fit.model.terms_with("carry_over").values()

    def each(part: slice) -> Tensor:
        count = part.stop - part.start
        return torch.cat([_half_life(term, fit.model).expand(count, -1) for term in terms], -1)

    channels = pd.Index([name for term in terms for name in channels_of([term])], name="channel")
    return interval(Draws.of(fit).map(each, 200), level).set_axis(channels)


def effectiveness(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """For each `varying` channel and period, its effect as a multiple of its typical one.

    The columns are `channel`, the panel's time, `mean`, `lower` and `upper`.

    Args:
        fit: of a model that names channels in `varying`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    terms = [term for term in media_terms(fit.model).values() if hasattr(term, "effectiveness")]
    if not terms:
        raise ValueError(
            "No channel's effect changes over time. Name some in the model's varying=."
        )
    data_of, times = training_what_if(fit).data_of, fit.panel.timeline.labels

    def gains(_: slice) -> Tensor:
        return torch.cat([term.effectiveness(data_of(term)["patterns"]) for term in terms], -2)

    channels = [name for term in terms for name in term.effectiveness.channels]
    keys = pd.MultiIndex.from_product([channels, times], names=["channel", fit.panel.time])
    return keys.to_frame(index=False).join(interval(Draws.of(fit).map(gains, len(keys)), level))


def _half_life(term: Any, model: Model) -> Tensor:
    count = term.lags * _HALF_LIFE_GRID + 1
    lags = torch.linspace(0, term.lags, count, dtype=model.dtype, device=model.device)
    height = term.weights(lags).log()
    peak, top = height.max(-1, keepdim=True)
    excess = height - peak + np.log(2)
    fallen = (excess <= 0) & (lags > lags[top])
    after = fallen.int().argmax(-1, keepdim=True).clamp_min(1)
    above, below = excess.gather(-1, after - 1), excess.gather(-1, after)
    # Linear in the log weight, which is exact for geometric decay.
    crossing = (after - 1 + above / (above - below)) / _HALF_LIFE_GRID
    return torch.where(fallen.any(-1), crossing[..., 0], term.lags)


def _periods_between(fit: Fitted, start: Any, end: Any) -> np.ndarray:
    """`[period]`: whether its label lies from `start` to `end`."""
    timeline = fit.panel.timeline
    labels, inside = timeline.labels.to_numpy(), np.ones(timeline.length, bool)
    for name, given, side in (("start", start, np.greater_equal), ("end", end, np.less_equal)):
        if given is not None:
            times = one_time(given, name)
            timeline.containing(times, name)  # a date for dates, and a number for numbers
            inside &= side(labels, times[0])
    if not inside.any():
        raise DataError(
            f"No period lies between start and end. The data run from {timeline.label(0)} to "
            f"{timeline.label(timeline.length - 1)}."
        )
    return inside


def _returns(
    fit: Fitted,
    multiplier: float,
    level: float,
    by_group: bool,
    threshold: float | None,
    start: Any,
    end: Any,
    by: Names,
) -> pd.DataFrame:
    """The table of `roi`, for scaling each channel by `multiplier` from `start` to `end`."""
    by_group = is_by_group(fit.panel, by, by_group, "channel")
    during = _periods_between(fit, start, end)
    spend, side = _spend(fit, during) * abs(multiplier - 1), np.sign(multiplier - 1)
    member, index = np.ones((len(spend), 1)), spend.columns
    if by_group:
        if fit.panel.group is None:
            raise ValueError("by_group needs a panel with a group column.")
        member = np.eye(len(fit.panel.groups))[fit.panel.series_group]
        index = pd.MultiIndex.from_product([fit.panel.groups, index], names=["group", "channel"])

    def by_row(values: np.ndarray) -> np.ndarray:
        """From `[..., channel, series]`."""
        return (values @ member).swapaxes(-1, -2).reshape(*values.shape[:-2], -1)

    def gained(view: View | None = None) -> np.ndarray:
        return by_row(side * _effect_of_scaling(fit, Draws.of(fit), multiplier, during, view))

    cost, effects = pd.Series(by_row(spend.to_numpy().T), index), gained()
    units, ratio = effects[[0, -1]] / cost.where(cost > 0).to_numpy()
    table = interval(ratio, level).set_axis(cost.index)
    table.insert(0, "spend", cost)
    table.insert(1, "contribution", effects[-1].mean(0))
    if threshold is not None:
        table["probability"] = np.where(table["lower"].notna(), (ratio > threshold).mean(0), np.nan)
    if len(effects) > 1:
        table["acquisitions"] = effects[0].mean(0)
    bought = interval(units, level)[["mean", "upper", "lower"]]
    table[["cpa", "cpa_lower", "cpa_upper"]] = 1 / bought.where(bought > 0).to_numpy()
    table["evidence"] = _evidence(fit).reindex(table.index.get_level_values("channel")).to_numpy()
    table["horizon"] = _horizons(fit).reindex(index.get_level_values("channel")).to_numpy()
    table["short_term"] = table["mean"]
    for capability, view, names in _PARTS:
        if fit.model.terms_with(capability):
            part = gained(view)[-1] / cost.where(cost > 0).to_numpy()
            rest = np.where(np.isclose(ratio, part, 1e-5, 0), 0, ratio - part)  # as for rounding
            for name, each in zip(names, (part, rest), strict=True):
                table[[name, f"{name}_lower", f"{name}_upper"]] = interval(each, level).to_numpy()
    if fit.model.terms_with("funnel"):
        induced = induced_spend(fit, _factor(fit, multiplier, during))
        table["induced_spend"] = by_row(side * induced.to_numpy().T) + 0.0
    return table


def _horizons(fit: Fitted) -> pd.Series:
    """By channel, the periods over which its effect counts."""
    terms = media_terms(fit.model).values()
    found = {name: term.memory + 1 for term in terms for name in channels_of([term])}
    for term in fit.model.terms_with("adds_to_channels").values():
        found |= {name: max(found[name], term.memory + 1) for name in term.channels}
    return pd.Series(found)


def _evidence(fit: Fitted) -> pd.Series:
    """By channel, for those that may be idle. A point estimate has none."""
    draws, what_if, found = Draws.of(fit), fit.model.training_what_if, dict[str, float]()
    for term in fit.model.terms_with("media").values():
        if len(draws) > 1 and getattr(term, "idle", False) and term.pooled:

            def both_odds(_: slice, term: Any = term) -> Tensor:
                return torch.stack([*term.evidence(what_if.data_of(term)).values()], -2)

            odds = draws.map(both_odds, what_if.actual.target.numel()).mean(0)
            found |= zip(term.pooled, odds[:, 0] / odds.sum(1), strict=True)
            if further := fit.model.terms_with("adds_to_channels").values():
                # An idle first carry-over says nothing against a channel's other paths.
                units = -_effect_of_scaling(fit, draws, 0.0)[0].sum(-1)
                whole = pd.DataFrame(units, columns=list(paid_channels(fit))) / _spend(fit).sum()
                chance = (whole > _CLEARLY * term.pool.typical).mean()
                for name in {x for each in further for x in each.channels} & found.keys():
                    found[name] = max(found[name], chance[name])
    return pd.Series(found, dtype=float)


def _spend(fit: Fitted, during: np.ndarray | bool = True) -> pd.DataFrame:
    """Total spend by series and channel, over the rows that can be predicted."""
    counted = fit.model.prepare(fit.panel).usable.cpu().numpy() & during
    spend = money(paid_channels(fit).values(), fit.panel)
    totals = {name: (each * counted).sum(-1) for name, each in spend.items()}
    return pd.DataFrame(totals).rename_axis(columns="channel")


def _factor(fit: Fitted, multiplier: float, during: np.ndarray | bool) -> Tensor:
    return torch.from_numpy(np.where(during, multiplier, 1.0)).to(fit.model.device)


def _seen(what_if: WhatIf, changes: Changes, view: View) -> Callable[[], Tensor]:
    """As `WhatIf.each_effect`, for the paths that a view counts."""
    batches = [view(what_if, dict([change])) for change in changes]
    return lambda: torch.stack([*map(what_if.expected, batches)]) - what_if.expected(what_if.actual)


def _change_in_earnings(fit: Fitted, draws: Draws, multiplier: float) -> np.ndarray:
    """`[draw, channel]`: the total effect of scaling each channel, in revenue if that is known."""
    return _effect_of_scaling(fit, draws, multiplier)[-1].sum(-1)


def _effect_of_scaling(
    fit: Fitted,
    draws: Draws,
    multiplier: float,
    during: np.ndarray | bool = True,
    view: View | None = None,
) -> np.ndarray:
    """The change from scaling one channel at a time, as `[measure, draw, channel, series]`.

    The first measure is the target, and the second is revenue if the model has a `unit_value`.
    """
    what_if, value = training_what_if(fit), target_values(fit)
    columns = [each.exposure for each in paid_channels(fit).values()]
    changes = [(name, what_if.column(name) * _factor(fit, multiplier, during)) for name in columns]
    effects = what_if.each_effect(changes) if view is None else _seen(what_if, changes, view)
    usable, weights = what_if.actual.usable, [] if value is None else [what_if.panel.tensor(value)]

    def totals(_: slice) -> Tensor:
        changed = torch.where(usable, effects(), 0).transpose(0, 1)
        return torch.stack([changed.sum(-1), *((changed * x).sum(-1) for x in weights)], 1)

    return draws.map(totals, usable.numel()).swapaxes(0, 1)

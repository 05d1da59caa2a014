"""Channels that raise searches or visits, which raise sales in turn."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, listing, one_of
from torchdemand.modules.media.first_stage import adstock_weights, estimate_lifts
from torchdemand.modules.media.followers import is_running
from torchdemand.modules.term import Data, Term
from torchdemand.priors import Beta, Normal

#: By channel, the channels or columns that it raises.
Drives: TypeAlias = Mapping[str, str | Iterable[str]] | None

_STEP = 0.05  # of a finite difference
_WAVES = 4
_LEAST_PERIODS = 20


def mediators_of(drives: Drives, media: Any) -> dict[str, list[str]]:
    """By mediator, the channels that raise it, with each after any that it depends on.

    A *mediator* is a column between a channel and sales. To raise a channel that follows a column
    of demand is to raise that column.
    """
    if not isinstance(drives or {}, Mapping):
        raise TypeError("drives must be a dict, as in {'tv': ['search']}.")
    specs, found = media.channel_specs, dict[str, list[str]]()
    exposures = {name: each.exposure for name, each in specs.items()}
    columns = exposures | {name: x for name, x in media.follows_demand.items() if x}
    for driver, driven in (drives or {}).items():
        one_of("channel in drives", driver, list(specs))
        for name in column_list(f"drives[{driver!r}]", driven):
            mediator = columns.get(name, name)
            found[mediator] = list(dict.fromkeys([*found.get(mediator, []), driver]))
    graph = {name: [columns[driver] for driver in drivers] for name, drivers in found.items()}
    try:
        return {k: found[k] for k in TopologicalSorter(graph).static_order() if k in found}
    except CycleError as error:
        circle = listing(dict.fromkeys(error.args[1]))
        raise DataError(f"drives goes in a circle through {circle}. It must run one way.") from None


class Lift(nn.Module):
    """By how much some channels raise one mediator, in logs, with the errors of that estimate."""

    scale: Tensor  # [channel, series, 1] typical spend
    ceiling: Tensor  # [1 + error, channel, 1, 1]: the estimate, then a small step along each error
    weights: Tensor  # [1 + error, channel, lag] the adstock's, over the curve's scale

    def __init__(self, exposures: list[str], scale: Tensor, found: Any, per_year: float) -> None:
        super().__init__()
        settings, errors, self.chance = found
        self.exposures, each = exposures, np.concatenate([[settings], settings + _STEP * errors])
        weights = adstock_weights(each, per_year) / np.exp(each[..., 2:])
        self.register_buffer("scale", scale.clone())
        self.register_buffer("ceiling", constant(each[..., :1, None]))
        self.register_buffer("weights", constant(weights))
        self.error = Param({"error": range(1, len(errors) + 1)}, prior=Normal(0.0, 1.0))

    def forward(self, panel: Panel) -> tuple[Tensor, Tensor]:
        """The lift, `[series, period]`, and its errors, `[error, series, period]`."""
        media = torch.stack([panel[name] for name in self.exposures], 1).nan_to_num(0.0)
        media = pad(media / self.scale.to(media).transpose(0, 1), (self.weights.shape[-1] - 1, 0))
        kernels = self.weights.to(media).transpose(0, 1).flatten(0, 1).flip(-1)[:, None]
        stocks = conv1d(media, kernels, groups=len(self.exposures))
        stocks = stocks.unflatten(1, (len(self.exposures), -1)).permute(2, 1, 0, 3)
        lifts = -(self.ceiling.to(media) * (-stocks).expm1()).sum(1)
        return lifts[0], (lifts[1:] - lifts[0]) / _STEP

    @staticmethod
    def weighted(errors: Tensor, sizes: Param) -> Tensor:
        """The sum of `[error, ...]` times their sizes."""
        return (sizes() @ errors.flatten(1)).unflatten(-1, errors.shape[1:])


class Funnel(Term):
    """Moves the mediators when a channel changes, and tells their driven part from the rest.

    Each mediator is first regressed on its channels. Every draw takes its own `error` of that step,
    so intervals allow for it. Sales do not inform that error, since a slight misfit would bend it.

    A mediator that is no channel counts in full for its organic part, and times `conversion` for
    its driven part: a search that an advertisement set off may lead to fewer sales than one that
    need did. The driven part's shape is free by `reshaping`, within the first step's errors.

    Args:
        media: the model's `Media` term.
        mediators: from `mediators_of`.
    """

    capabilities = ("adds_to_channels", "funnel")

    def __init__(self, media: Any, mediators: dict[str, list[str]]) -> None:
        specs, self.mediators, self._media = media.channel_specs, mediators, (media,)
        named = {name for drivers in mediators.values() for name in drivers}
        depth = {x: at for at, drivers in enumerate(mediators.values()) for x in drivers[::-1]}
        #: By mediator, the channels that move in step with it.
        self.riders = {
            column: [
                k for k, x in specs.items() if column in (x.exposure, media.follows_demand.get(k))
            ]
            for column in mediators
        }
        depth |= {x: at + len(specs) for at, each in enumerate(self.riders.values()) for x in each}
        #: The channels that raise something, each before any that it raises.
        self.channels = sorted((name for name in specs if name in named), key=depth.__getitem__)
        super().__init__(dict.fromkeys([*(specs[x].exposure for x in self.channels), *mediators]))
        self.lifts: Any = nn.ModuleList()

    def complete(self, model: Any, choices: dict[str, Any]) -> Mapping[str, Term]:
        (media,), panel = self._media, model.panel.to("cpu", torch.float64)
        self._demand = tuple(model.terms_with("demand").values())
        self.controls = [k for k in self.mediators if any(k in x.columns for x in self._demand)]
        moving = {name for each in self.riders.values() for name in each}
        for column, drivers in self.mediators.items():
            if column not in choices:
                choices[column] = list(first_stage(model, media, column, drivers, moving))
            rows = [list(media.channel_specs).index(name) for name in drivers]
            exposures = [media.channel_specs[name].exposure for name in drivers]
            per_year = panel.timeline.periods_per_year
            self.lifts.append(lift := Lift(exposures, media.scale[rows], choices[column], per_year))
            for name in self.riders[column]:
                if media.follows_demand.get(name, "") is None:  # what was driven is not demand
                    organic = panel.array(column) / lift(panel)[0].exp().numpy()
                    media.followers.imply(name, panel, organic)
        for _, lift in self._lifts_of_controls():
            lift.reshaping = Param(lift.error.dims, prior=Normal(0.0, 1.0))
        if self.controls:
            self.conversion = Param({"column": self.controls}, prior=Beta(1.0, 1.0), bounds=(0, 1))
        self.memory = self.lifts[0].weights.shape[-1] - 1
        return {}

    def moved_columns(self, mediator: str) -> list[str]:
        """A mediator, and the columns of the channels that move with it."""
        specs = self._media[0].channel_specs
        return list(dict.fromkeys([mediator, *(specs[k].exposure for k in self.riders[mediator])]))

    def prepare(self, panel: Panel) -> Data:
        data = {}
        for column, lift in self._lifts_of_controls():
            (demand,), (size, errors) = self._demand, lift(panel)
            organic = panel[column].nan_to_num(0.0) / size.exp()
            whole = demand.shapes(column, panel[column].nan_to_num(0.0))
            data[f"driven {column}"] = whole - demand.shapes(column, organic)
            data[f"errors {column}"] = errors[:, None] * self._slopes(column, organic)
        return data

    def knock_on(self, what_if: Any, given: Mapping[str, Tensor]) -> tuple[Data, Data]:
        """The further columns that `given` ones move, and further tensors for `forward`."""
        (media,), actual, columns, data = self._media, what_if.panel, dict(given), {}
        for column, lift in zip(self.mediators, self.lifts, strict=True):
            if column in given or not columns.keys() & set(lift.exposures):
                continue
            (size, errors), (before, earlier) = lift(actual.assign(columns)), lift(actual)
            moved = [name for name in self.moved_columns(column) if name not in given]
            columns |= {name: actual[name] * (size - before).exp() for name in moved}
            if column in self.controls:
                slopes = self._slopes(column, columns[column].nan_to_num(0.0))
                data[f"moved {column}"] = (errors - earlier)[:, None] * slopes
            for name in self.riders[column]:
                if media.channel_specs[name].exposure in moved:
                    data[f"rides {name}"] = errors - earlier
                    data |= {f"media {k}": x for k, x in what_if.data_of(media).items()}
        return {name: x for name, x in columns.items() if name not in given}, data

    def forward(self, data: Data) -> Tensor:
        return sum(self.parts(data).values(), self._media[0].lag.new_zeros(1, 1))

    def parts(self, data: Data) -> dict[str, Tensor]:
        parts = {}
        for index, (column, lift) in enumerate(self._lifts_of_controls()):
            (demand,), share = self._demand, self.conversion()[..., index, None, None, None]
            reshaped = lift.weighted(data[f"errors {column}"], lift.reshaping)
            features = (share - 1) * (data[f"driven {column}"] + reshaped)
            if f"moved {column}" in data:
                features = features + lift.weighted(data[f"moved {column}"], lift.error)
            first = 2 * demand.columns.index(column)
            parts[column] = (demand.by_series()[..., first : first + 2, :, :] * features).sum(-3)
        if actual := {k[6:]: x for k, x in data.items() if k.startswith("media ")}:
            # An error in a channel's change of spend is as large a share of that channel's effect.
            effects = self._media[0].parts(actual)
            for column, lift in zip(self.mediators, self.lifts, strict=True):
                for name in (name for name in self.riders[column] if f"rides {name}" in data):
                    parts[name] = effects[name] * lift.weighted(data[f"rides {name}"], lift.error)
        return parts

    def columns_with_range(self, panel: Panel) -> list[str]:
        return []  # other terms have them

    def _lifts_of_controls(self) -> list[tuple[str, Any]]:
        each = zip(self.mediators, self.lifts, strict=False)  # there are none before `complete`
        return [(column, lift) for column, lift in each if column in self.controls]

    def _slopes(self, column: str, values: Tensor) -> Tensor:
        """Of the column's features, by its log."""
        up, down = (self._demand[0].shapes(column, values * np.exp(x)) for x in (_STEP, -_STEP))
        return (up - down) / (2 * _STEP)


def first_stage(
    model: Any, media: Any, column: str, drivers: list[str], moving: set[str]
) -> tuple[np.ndarray, ...]:
    """`estimate_lifts` for one column, given all planned channels but those that are `moving`."""
    panel = model.panel.to("cpu", torch.float64)
    values, per_year = panel.array(column), panel.timeline.periods_per_year
    known = is_running(values, per_year)
    if known.any(0).sum() < _LEAST_PERIODS:
        raise DataError(
            f"Column {column!r} is above zero in under {_LEAST_PERIODS} periods, too few to "
            "measure what drives it."
        )
    exposures = np.stack([panel.array(each.exposure) for each in media.channel_specs.values()])
    scaled = dict(
        zip(media.channel_specs, np.nan_to_num(exposures) / media.scale.cpu().numpy(), strict=True)
    )
    left_out = {*drivers, *moving, *media.follows_demand}
    planned = [np.log1p(x)[None] for name, x in scaled.items() if name not in left_out]
    own = np.stack([scaled[name] for name in drivers])
    logs = np.log(np.where(known, values, np.nan))
    return estimate_lifts(
        logs, own, np.concatenate([_other_drivers(model, media, panel), *planned]), per_year
    )


def _other_drivers(model: Any, media: Any, panel: Panel) -> np.ndarray:
    """`[driver, series, period]`: the season, a trend, and the controls, events and steps."""
    years = np.arange(panel.shape[1]) / panel.timeline.periods_per_year
    orders = range(1, 1 + min(_WAVES, round(panel.timeline.periods_per_year / 8)))
    waves = [wave(2 * np.pi * order * years) for order in orders for wave in (np.sin, np.cos)]
    found = [np.stack([years, *waves])[:, None]]
    for term in model.terms.values():
        if not ("demand" in term.capabilities or hasattr(term, "history")):
            features = term.prepare(panel.to(media.scale.device, media.scale.dtype)).get("features")
            found += [] if features is None else [features.detach().cpu().numpy()]
    return np.concatenate([np.broadcast_to(x, (len(x), *panel.shape)) for x in found])

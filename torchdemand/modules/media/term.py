"""The media term: carry-over and diminishing returns per channel."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.component import constant
from torchdemand.core.former import formerly
from torchdemand.core.jit.compiled import enabled
from torchdemand.core.overrides import overrides
from torchdemand.core.param import Param
from torchdemand.core.prior import Prior
from torchdemand.core.runtime import FIRST_ORDER
from torchdemand.data.frames import with_pandas
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean, series_scales
from torchdemand.errors import check_count, check_flag, one_of
from torchdemand.modules.layer import LayerMix, layers_for
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.media.adstock import ADSTOCKS, Adstock
from torchdemand.modules.media.calibration import Calibration
from torchdemand.modules.media.channels import (
    Spend,
    checked_amounts,
    declared_channels,
    settled_channels,
    warn_if_not_money,
)
from torchdemand.modules.media.checks import check_curves, check_weights, cut_short, warn_if_weak
from torchdemand.modules.media.frequency import Frequency
from torchdemand.modules.media.money import checked_unit_value, unit_values, warn_of_shared_costs
from torchdemand.modules.media.pool import RoiPool
from torchdemand.modules.media.response import Response
from torchdemand.modules.media.saturation import (
    POOLED_SATURATIONS,
    SATURATIONS,
    Saturation,
    is_linear,
    saturated,
)
from torchdemand.modules.media.tracing import curve_kind, shape_and_scale
from torchdemand.modules.media.varying import Effectiveness
from torchdemand.modules.minibatch import cut_to_series
from torchdemand.modules.term import Data, LinearTerm, Pooling, Signs, sign_codes
from torchdemand.modules.what_if import WhatIf

# The priors' scales for an effect at saturation, as shares of the target.
_ALL_CEILINGS, _ORGANIC_CEILING = 0.6, 0.15


class Media(LinearTerm):
    """`Σ_channel β saturation(adstock(x))`, with `β >= 0` unless `signs` says otherwise.

    A channel in `reach` has `β adstock(reach × saturation(frequency))` instead.

    Args:
        channels: the columns of spend or impressions.
        spend: if `channels` are impressions, their spend columns, as a list or a dict by channel.
        adstock: the carry-over: "geometric", "delayed", "weibull" or "none"; or an `Adstock`; or a
            dict of either by channel.
        saturation: the curve: "weibull", "hill", "logistic" or "none"; or a `Saturation`; or a dict
            of either by channel.
        lags: how many periods an effect lasts, counting the period of the spend. "auto" is 13
            weeks, 56 days or 4 months, and at most a quarter of the data.
        adstock_first: false saturates each period's media before it carries over.
        normalize: whether the adstock weights sum to one.
        drop_initial: mask periods whose `lags - 1` predecessors are not all in the data.
        signs: "+", "-" or "free" by channel. The others are "+".
        prior: replaces the coefficients' whole default prior, so only a hierarchical one still
            pools partially.
        pooling: how the series share coefficients: "partial", "partial_item", "none", "full" or
            "item"; see `LinearTerm`.
        lift_tests: a table of experiments' results, which `docs/budgets.md` describes.
        roi_priors: priors on ROI by channel, in place of those on the coefficients' size.
        pool_roi: true, or some channels, for the others of them to share a prior on ROI.
        organic: unpaid channels, which have no ROI and no budget.
        national: channels that cannot be bought by region. A total that is repeated on each
            region's rows is counted once. By default, any channel whose column is so repeated.
        varying: channels whose effect may change over time.
        reach: by channel, its columns of reach and of frequency.
        unit_value: what one unit of the target earns, as a number or a column.
        population: a column by which regions' media are scaled, in place of their mean target.
    """

    capabilities = ("media", "carry_over")
    series_axes: ClassVar = {"media": -2, "reach": -2, "frequency": -2}
    scale: Tensor
    lag: Tensor
    grouped: Tensor  # the channels' indices, with those that have a frequency last

    @formerly(national=())
    def __init__(
        self,
        channels: Iterable[str],
        *,
        spend: Spend = None,
        adstock: Any = "geometric",
        saturation: Any = "weibull",
        lags: int | Literal["auto"] = 8,
        adstock_first: bool = True,
        normalize: bool = True,
        drop_initial: bool = False,
        signs: Signs | None = None,
        prior: Prior | None = None,
        pooling: Pooling = "partial",
        lift_tests: pd.DataFrame | None = None,
        roi_priors: Mapping[str, Prior] | None = None,
        pool_roi: bool | Iterable[str] = False,
        organic: Iterable[str] | None = None,
        national: Iterable[str] | None = None,
        varying: Iterable[str] | None = None,
        reach: Mapping[str, Sequence[str]] | None = None,
        unit_value: float | str | None = None,
        population: str | None = None,
    ) -> None:
        declared = declared_channels(channels, spend, organic, reach)
        inputs = dict.fromkeys(column for each in declared.values() for column in each.inputs)
        super().__init__(inputs, prior=prior, pooling=pooling)
        self._declared = self._channels = declared
        self._stated_costs, names = spend, list(declared)
        self.spend = {name: each.cost for name, each in declared.items() if each.cost}
        self._national = None if national is None else _among("national", national, names)
        self._varying = _among("varying", varying, names)
        self.unit_value, self._population = checked_unit_value(unit_value), population
        self._auto = lags == "auto"
        self.lags = 1 if self._auto else check_count("lags (or 'auto')", lags)
        self.memory = self.lags - 1
        self.adstock_first = check_flag("adstock_first", adstock_first)
        self.normalize = check_flag("normalize", normalize)
        self.drop_initial = check_flag("drop_initial", drop_initial)
        self.signs = sign_codes(names, signs, default=1)
        self._layers = (adstock, saturation)
        self._known = (with_pandas(lift_tests), dict(roi_priors or {}))
        if isinstance(pool_roi, str) or not isinstance(pool_roi, Iterable):
            pool_roi = names * check_flag("pool_roi", pool_roi)
        wanted = _among("pool_roi", pool_roi, names)
        signed = [name for name, sign in zip(names, self.signs, strict=True) if sign > 0]
        self.pooled = [name for name in signed if name in wanted and name not in (roi_priors or {})]

    def attach(self, likelihood: Likelihood) -> None:
        self._likelihood = (likelihood,)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        population = self._populations(panel)
        size = target.size if population is None else population
        self._settle_channels(panel, size)
        if self._auto:
            self.lags = _usual_lags(panel)
            self.memory = self.lags - 1
        names = list(self._channels)
        values = np.stack([checked_amounts(panel, x.exposure) for x in self._channels.values()])
        scale = np.stack([series_scales(each, size) for each in masked_mean(values, values > 0)])
        self.register_buffer("scale", constant(scale)[..., None])
        self.register_buffer("lag", constant(np.arange(self.lags)), persistent=False)
        linear = self._build_layers(panel, scale.mean(1))
        ceiling: Any = _ALL_CEILINGS / math.sqrt(len(names))
        if len(self.spend) < len(names):
            ceiling = np.where(np.isin(names, list(self.spend)), ceiling, _ORGANIC_CEILING)
        # Without a curve the feature is in the column's units, and so the coefficient is per unit.
        unit = np.where(linear, scale.T, 1.0)
        self.declare(
            panel, target, names, size=ceiling, scale=unit, signs=self.signs, axis="channel"
        )
        warn_if_weak(names, values / scale[..., None], panel.present)
        (likelihood,), (tests, priors) = self._likelihood, self._known
        if tests is not None or priors:
            self.calibration = Calibration(self, panel, likelihood, tests, priors)
        if self.pooled:
            tested = [] if tests is None else list(tests["channel"])
            self.pool = RoiPool(self, panel, likelihood, self.pooled, tested)
        self.calibrated = hasattr(self, "calibration") or bool(self.pooled)

    def columns_to_keep(self) -> list[str]:
        others = [
            *(each.cost for each in self._declared.values()),
            self._population,
            self.unit_value,
        ]
        return list(dict.fromkeys([*self.columns, *(x for x in others if isinstance(x, str))]))

    def prepare(self, panel: Panel) -> Data:
        exposures = [each.exposure for each in self._channels.values()]
        for name in exposures:
            checked_amounts(panel, name)
        scaled = torch.stack([panel[name] for name in exposures]).nan_to_num(0.0) / self.scale
        data = {"media": scaled}
        if hasattr(self, "frequency"):
            data["media"], data["reach"] = scaled[self.grouped].tensor_split([self._stocked])
            data["frequency"] = self.frequency.prepare(panel)
        if self._varying:
            data["patterns"] = self.effectiveness.prepare(panel)
        return data

    def usable(self, panel: Panel) -> np.ndarray:
        present = panel.present
        if not self.drop_initial:
            return present
        padded = np.pad(present, ((0, 0), (self.memory, 0)))
        return np.asarray(np.lib.stride_tricks.sliding_window_view(padded, self.lags, -1).all(-1))

    def weights(self, lags: Tensor) -> Tensor:
        """The adstock weights at any lags, not normalised, `[..., channel, lag]`.

        Args:
            lags: `[lag]`, in periods since the spend. They need not be whole.
        """
        if isinstance(self.adstock, LayerMix):
            return self.adstock.gather(lambda layer, members: layer(lags, len(members)))
        return self.adstock(lags, len(self._channels))

    def features(self, data: Data) -> Tensor:
        weights = self.weights(self.lag)
        if hasattr(self, "frequency"):
            stocked, reached = weights[..., self.grouped, :].tensor_split([self._stocked], -2)
            parts = [self._responses(data["media"], stocked)] if self._stocked else []
            parts += [self._carried(data["reach"] * self.frequency(data["frequency"]), reached)]
            features = self._in_order(parts, -3)
        else:
            features = self._responses(data["media"], weights)
        if not self._varying:
            return features
        gains = dict(
            zip(self._varying, self.effectiveness(data["patterns"]).unbind(-2), strict=True)
        )
        steady = torch.ones_like(gains[self._varying[0]])
        return (
            features
            * torch.stack([gains.get(name, steady) for name in self._channels], -2)[..., None, :]
        )

    def parts(self, data: Data) -> dict[str, Tensor]:
        return dict(zip(self._channels, self.weighted(data).unbind(-3), strict=True))

    def log_calibration(self, what_if: WhatIf) -> Tensor:
        features = self.features(what_if.data_of(self)) if self.pooled else None
        return self._log_evidence(
            what_if, None if features is None else self.pool.exposure(features)
        )

    def batch_log_calibration(
        self, what_if: WhatIf, series: Tensor, cache: dict[str, Any]
    ) -> Tensor:
        """The pooled prior judges the ROI of the batch's series, if they have enough spend."""
        if not self.pooled or overrides(self, Media, "features", "log_calibration"):
            return self.log_calibration(what_if)
        if "sample" not in cache:
            data = cut_to_series(self, what_if.data_of(self), series)
            cache["sample"] = data, self.pool.sample_weight(series)
        data, weight = cache["sample"]
        if weight is None:
            return self.log_calibration(what_if)
        exposure = self.pool.sample_exposure(self.features(data), weight, series)
        return self._log_evidence(what_if, exposure)

    def _log_evidence(self, what_if: WhatIf, exposure: Tensor | None) -> Tensor:
        parts = []
        if hasattr(self, "calibration"):
            parts += [self.calibration.log_density(what_if, self.coefficient)]
        if exposure is not None and self.pooled:
            parts += [self.pool.log_density(self, exposure)]
        return sum(parts[1:], parts[0])

    def restate_prior(self, what_if: WhatIf, values: dict[Param, Tensor]) -> None:
        if hasattr(self, "calibration"):
            self.calibration.restate(what_if, self.coefficient, values)
        if self.pooled:
            self.pool.restate(self, what_if.data_of(self), values)

    def fit_notes(self) -> list[str]:
        lags = torch.arange(5 * self.lags, device=self.lag.device, dtype=self.lag.dtype)
        return cut_short(list(self._channels), self.weights(lags), self.lags)

    def columns_with_range(self, panel: Panel) -> list[str]:
        return self.columns

    def _populations(self, panel: Panel) -> np.ndarray | None:
        if self._population is None:
            return None
        values = panel.array(self._population)
        means = masked_mean(values, ~np.isnan(values))
        remedy = "Give each region's population."
        panel.reject(self._population, means[panel.row_series] <= 0, "is not positive", remedy)
        return means

    def _settle_channels(self, panel: Panel, size: np.ndarray) -> None:
        self._channels = settled_channels(self._declared, panel, size, self._national)
        self.spend = {name: each.cost for name, each in self._channels.items() if each.cost}
        self.pooled = [name for name in self.pooled if name in self.spend]
        warn_if_not_money(self._channels, self._stated_costs)
        warn_of_shared_costs(self._channels.values())
        if self.unit_value is not None:
            unit_values(self.unit_value, panel)

    def _build_layers(self, panel: Panel, unit: np.ndarray) -> np.ndarray:
        """Returns which channels have no curve."""
        (adstock, saturation), names = self._layers, list(self._channels)
        self.adstock = layers_for("adstock", adstock, ADSTOCKS, Adstock, names, unit)
        check_weights(self.weights(self.lag))
        reached = [each for each in self._channels.values() if each.frequency]
        stocked = np.array([not each.frequency for each in self._channels.values()])
        order = torch.from_numpy(np.argsort(~stocked, kind="stable"))
        self.register_buffer("grouped", order, persistent=False)
        self._stocked, linear = int(stocked.sum()), np.zeros(len(names), bool)
        if reached:
            self.frequency = Frequency(reached, panel, saturation)
            check_curves(self.frequency.curve, len(reached))
        if self._stocked:
            own = [name for name, flag in zip(names, stocked, strict=True) if flag]
            if isinstance(saturation, Mapping):
                saturation = {k: x for k, x in saturation.items() if k in own or k not in names}
            curves = POOLED_SATURATIONS if self.pooled else SATURATIONS
            self.saturation = layers_for(
                "saturation", saturation, curves, Saturation, own, unit[stocked]
            )
            check_curves(self.saturation, len(own))
            linear[stocked] = is_linear(self.saturation, len(own))
        if self._varying:
            self.effectiveness = Effectiveness(self._varying, panel)
        return linear

    def _responses(self, media: Tensor, weights: Tensor) -> Tensor:
        """The features of the channels that have no frequency."""
        cells, kind = media.shape[-2:], curve_kind(self.saturation)
        if not self.adstock_first:
            return self._carried(
                saturated(self.saturation, media.flatten(-2)).unflatten(-1, cells), weights
            )
        compilable = enabled() and media.is_cpu and kind is not None
        if compilable and not overrides(self, Media, "features") and FIRST_ORDER.get():
            curve = shape_and_scale(self.saturation)
            return Response.apply(media, weights, *curve, kind, self.normalize)
        weights = self._normalized(weights)
        # One product per channel serves the whole batch, with no copy of the lagged data.
        by_channel = weights.reshape(-1, *weights.shape[-2:]).transpose(0, 1)
        lagged = torch.stack(self._shifts(media), 1).flatten(-2)  # [channel, lag, cell]
        stock = torch.bmm(by_channel, lagged).transpose(0, 1).reshape(*weights.shape[:-1], -1)
        return saturated(self.saturation, stock).unflatten(-1, cells)

    def _carried(self, effects: Tensor, weights: Tensor) -> Tensor:
        """Each period's effects, spread over the periods that follow."""
        pairs = zip(self._normalized(weights).unbind(-1), self._shifts(effects), strict=True)
        return sum((w[..., None, None] * x for w, x in pairs), weights.new_zeros(()))

    def _normalized(self, weights: Tensor) -> Tensor:
        return weights / weights.sum(-1, keepdim=True) if self.normalize else weights

    def _in_order(self, parts: list[Tensor], axis: int) -> Tensor:
        """Join values for the channels without and with a frequency, along the channel axis."""
        batch = np.broadcast_shapes(*(part.shape[:axis] for part in parts))
        joined = torch.cat([part.expand(*batch, *part.shape[axis:]) for part in parts], axis)
        return joined.index_select(axis, self.grouped.argsort())

    @property
    def _curves(self) -> list[Any]:
        """The saturation layers, in the order of `grouped`."""
        stocked = [self.saturation] if self._stocked else []
        return stocked + ([self.frequency.curve] if hasattr(self, "frequency") else [])

    def _is_compiled(self) -> bool:
        built_in = all(curve_kind(layer) is not None for layer in self._curves)
        return (
            self.adstock_first
            and built_in
            and not overrides(self, Media, "features", "log_calibration")
        )

    def _shifts(self, x: Tensor) -> list[Tensor]:
        padded, periods = pad(x, (self.memory, 0)), x.shape[-1]
        return [padded.narrow(-1, self.memory - lag, periods) for lag in range(self.lags)]


def _usual_lags(panel: Panel) -> int:
    per_year = panel.timeline.periods_per_year
    weeks = 8 if per_year > 100 else 13  # daily lags cost seven times as much
    lags = round(weeks * per_year / 52.18) + (per_year < 26)  # a long period also counts itself
    return max(min(lags, panel.shape[1] // 4), 1)


def _among(argument: str, given: Iterable[str] | None, names: list[str]) -> list[str]:
    return [one_of(f"channel in {argument}", name, names) for name in column_list(argument, given)]

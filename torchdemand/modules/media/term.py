"""The media term: carry-over and diminishing returns per channel."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.former import formerly
from torchdemand.core.overrides import overrides
from torchdemand.core.param import Param
from torchdemand.core.prior import Prior
from torchdemand.data.experiments import results_in
from torchdemand.data.frames import with_pandas
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean, series_scales
from torchdemand.errors import DataError, check_count, check_flag, one_of
from torchdemand.modules.layer import LayerMix, layers_for
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.media import checks, saturation
from torchdemand.modules.media.adstock import ADSTOCKS, Adstock
from torchdemand.modules.media.calibration import Calibration, log_evidence
from torchdemand.modules.media.channels import SpendColumns, declared_channels, resolved_channels
from torchdemand.modules.media.demand import DemandBias
from torchdemand.modules.media.features import media_features
from torchdemand.modules.media.followers import Followers, FollowsDemand, demand_columns
from torchdemand.modules.media.frequency import Frequency
from torchdemand.modules.media.history_bias import HistoryBias
from torchdemand.modules.media.lift_tests import LiftTests, as_table
from torchdemand.modules.media.market import Market
from torchdemand.modules.media.money import checked_unit_value, unit_values, warn_of_unclear_costs
from torchdemand.modules.media.pool import RoiPool
from torchdemand.modules.media.varying import Effectiveness
from torchdemand.modules.term import Data, LinearTerm, Pooling, Signs, Term, sign_codes
from torchdemand.modules.what_if import WhatIf

# The priors' scales for the effect at saturation, as shares of the target: of all paid channels
# together, and of one organic channel.
_PAID_CEILING, _ORGANIC_CEILING = 0.6, 0.15
_UNPOOLED = 0.03  # the usual share of the target, for a channel without the shared prior on ROI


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
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
        lift_tests: results of `measure_experiment`, or a table as `docs/budgets.md` describes.
        roi_priors: priors on ROI by channel, in place of those on the coefficients' size.
        pool_roi: true, or a list of channels, to give the paid ones that `roi_priors` leaves out a
            shared prior on ROI.
        organic: unpaid channels, which have no ROI and no budget.
        national: channels that cannot be bought by region. A total that is repeated on each
            region's rows is counted once. By default, any channel whose column is so repeated.
        varying: channels whose effect may change over time.
        reach: by channel, its columns of reach and of frequency.
        unit_value: what one unit of the target earns, as a number or a column.
        population: a column by which regions' media are scaled, in place of their mean target.
        idle: a pooled channel may do nothing, and ROI in money is not expected to be very high.
        grows: if the business grows severalfold, so do its curves, in both spend and effect.
        follows_demand: channels whose spend rises with demand, or by channel the column that
            measures that demand. Another term must then take that column as a control.
    """

    capabilities = ("media", "carry_over")
    series_axes: ClassVar = dict.fromkeys(["media", "reach", "frequency", "gain", "demand"], -2)
    scale: Tensor
    lag: Tensor
    grouped: Tensor  # the channels' indices, with those that have a frequency last

    @formerly(national=())
    def __init__(
        self,
        channels: Iterable[str],
        *,
        spend: SpendColumns = None,
        adstock: Any = "geometric",
        saturation: Any = "weibull",
        lags: int | Literal["auto"] = 8,
        adstock_first: bool = True,
        normalize: bool = True,
        drop_initial: bool = False,
        signs: Signs | None = None,
        prior: Prior | None = None,
        pooling: Pooling = "partial",
        lift_tests: LiftTests = None,
        roi_priors: Mapping[str, Prior] | None = None,
        pool_roi: bool | Iterable[str] = False,
        organic: Iterable[str] | None = None,
        national: Iterable[str] | None = None,
        varying: Iterable[str] | None = None,
        reach: Mapping[str, Sequence[str]] | None = None,
        unit_value: float | str | None = None,
        population: str | None = None,
        idle: bool = False,
        grows: bool = False,
        follows_demand: FollowsDemand = None,
    ) -> None:
        declared = declared_channels(channels, spend, organic, reach)
        inputs = dict.fromkeys(column for each in declared.values() for column in each.inputs)
        followed = demand_columns(follows_demand, declared)
        demand = list(dict.fromkeys(filter(None, followed.values())))
        super().__init__([*inputs, *demand], prior=prior, pooling=pooling)
        self.follows_demand, self.demand_columns = followed, demand
        self._declared = declared
        #: By name, each channel's columns and how it is bought. `setup` completes them.
        self.channel_specs = declared
        self._stated_costs, names = spend, list(declared)
        self.spend = {name: each.cost for name, each in declared.items() if each.cost}
        self._national = None if national is None else _channel_list("national", national, names)
        self._varying = _channel_list("varying", varying, names)
        self.unit_value, self._population = checked_unit_value(unit_value), population
        self.idle, self._grows = check_flag("idle", idle), check_flag("grows", grows)
        self._auto_lags = lags == "auto"
        self.lags = 1 if self._auto_lags else check_count("lags (or 'auto')", lags)
        self.memory = self.lags - 1
        self.adstock_first = check_flag("adstock_first", adstock_first)
        self.normalize = check_flag("normalize", normalize)
        self.drop_initial = check_flag("drop_initial", drop_initial)
        self.signs = sign_codes(names, signs, default=1)
        self._layers = (adstock, saturation)
        self._evidence = (with_pandas(lift_tests), dict(roi_priors or {}))
        if isinstance(pool_roi, str) or not isinstance(pool_roi, Iterable):
            pool_roi = names * check_flag("pool_roi", pool_roi)
        wanted = _channel_list("pool_roi", pool_roi, names)
        signed = [name for name, sign in zip(names, self.signs, strict=True) if sign > 0]
        self.pooled = [name for name in signed if name in wanted and name not in (roi_priors or {})]

    def attach(self, likelihood: Likelihood) -> None:
        self._likelihood, self.is_log = (likelihood,), getattr(likelihood, "log", False)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        size = target.size if self._population is None else _populations(panel, self._population)
        self._resolve_channels(panel, size)
        if self._auto_lags:
            self.lags = _usual_lags(panel)
            self.memory = self.lags - 1
        names, channels = list(self.channel_specs), self.channel_specs.values()
        values = np.stack([checks.checked_amounts(panel, each.exposure) for each in channels])
        if self._grows and not getattr(self._likelihood[0], "signed", False):
            self.market = Market(panel, self._likelihood[0].target)
        if self.follows_demand:
            given, (likelihood,) = self.follows_demand, self._likelihood
            self.followers = Followers(given, self.channel_specs, panel, likelihood)
        values = self._per_market(panel.to("cpu", torch.float64), constant(values))["media"].numpy()
        scale = np.stack([series_scales(each, size) for each in masked_mean(values, values > 0)])
        self.register_buffer("scale", constant(scale)[..., None])
        self.register_buffer("lag", constant(np.arange(self.lags)), persistent=False)
        linear = self._build_layers(panel, scale.mean(1))
        ceiling: Any = _PAID_CEILING / math.sqrt(len(names))
        if len(self.spend) < len(names):
            ceiling = np.where(np.isin(names, list(self.spend)), ceiling, _ORGANIC_CEILING)
        # Without a curve the feature is in the column's units, and so the coefficient is per unit.
        unit = np.where(linear, scale.T, 1.0)
        self.declare(
            panel, target, names, size=ceiling, scale=unit, signs=self.signs, axis="channel"
        )
        checks.warn_if_weak(names, values / scale[..., None], panel.present, self.idle)
        (likelihood,), (tests, priors) = self._likelihood, self._evidence
        tests = as_table(tests, panel, self.channel_specs)
        if tests is not None or priors:
            self.calibration = Calibration(self, panel, likelihood, tests, priors)
        if self.pooled:
            tested = [] if tests is None else list(tests["channel"])
            self.pool = RoiPool(self, panel, likelihood, self.pooled, tested)
        self.calibrated = hasattr(self, "calibration") or bool(self.pooled)

    def complete(self, model: Any, choices: dict[str, Any]) -> dict[str, Term]:
        measured = as_table(results_in(self._evidence[0]), model.panel, self.channel_specs)
        further: dict[str, Term] = {}
        if measured is not None:
            further["history_bias"] = HistoryBias(self.channel_specs, measured)
        for column in (
            name for name in self.demand_columns if len(model.terms_reading([name])) < 2
        ):
            raise DataError(f"Column {column!r} measures demand, so it must be a control too.")
        return further | ({"demand_bias": DemandBias(self)} if self.demand_columns else {})

    def columns_to_keep(self) -> list[str]:
        costs = (each.cost for each in self._declared.values())
        others = [*costs, self._population, self.unit_value]
        return list(dict.fromkeys([*self.columns, *(x for x in others if isinstance(x, str))]))

    def scaled(self, panel: Panel) -> Data:
        """All channels' "media" in multiples of their typical level, and any "gain" and "demand".

        Args:
            panel: any rows that the model is asked about, for training or prediction.
        """
        exposures = [each.exposure for each in self.channel_specs.values()]
        for name in exposures:
            checks.checked_amounts(panel, name)
        media = torch.stack([panel[name] for name in exposures]).nan_to_num(0.0)
        return self._per_market(panel, media / self.scale)

    def prepare(self, panel: Panel) -> Data:
        data = self.scaled(panel)
        scaled = data["media"]
        if hasattr(self, "frequency"):
            first_reach = len(scaled) - len(self.frequency.channels)
            data["media"], data["reach"] = scaled[self.grouped].tensor_split([first_reach])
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
        return self.adstock(lags, len(self.channel_specs))

    def features(self, data: Data) -> Tensor:
        return media_features(self, data, may_compile=not overrides(self, Media, "features"))

    def parts(self, data: Data) -> dict[str, Tensor]:
        return dict(zip(self.channel_specs, self.weighted(data).unbind(-3), strict=True))

    def log_calibration(self, what_if: WhatIf) -> Tensor:
        exposure = self.pool.exposure(self.features(what_if.data_of(self))) if self.pooled else None
        return log_evidence(self, what_if, exposure)

    def restate_prior(self, what_if: WhatIf, values: dict[Param, Tensor]) -> None:
        if hasattr(self, "calibration"):
            self.calibration.rescale_draws(what_if, self.coefficient, values)
        if self.pooled:
            self.pool.rescale_draws(self, what_if.data_of(self), values)

    def evidence(self, data: Data) -> dict[str, Tensor]:
        """For each channel that may be idle, draws of the odds for and against that it works.

        Args:
            data: the tensors from `prepare`, for the training rows.
        """
        if not (self.pooled and self.idle):
            return {}
        chances = self.pool.evidence(self, self.pool.exposure(self.features(data))).unbind(-2)
        return {k: x for k, x in zip(self.channel_specs, chances, strict=True) if k in self.pooled}

    def usual_shares(self) -> np.ndarray:
        """`[channel]`: the share of the target that each would explain at the prior's usual ROI."""
        shares = np.zeros(len(self.channel_specs))
        if self.pooled:
            shares = (self.pool.typical * self.pool.cost.exp() * self.pool.pooled).cpu().numpy()
        return np.where(shares > 0, shares, _UNPOOLED)

    def fit_notes(self) -> list[str]:
        lags = torch.arange(5 * self.lags, device=self.lag.device, dtype=self.lag.dtype)
        return checks.truncation_notes(list(self.channel_specs), self.weights(lags), self.lags)

    def columns_with_range(self, panel: Panel) -> list[str]:
        return self.columns

    def _per_market(self, panel: Panel, media: Tensor) -> Data:
        """The media over the market's size, and the followers' over their demand."""
        data, size = {"media": media}, media.new_ones(())
        if hasattr(self, "market") and self.market.changes:
            size = self.market(panel)
            data = {"media": media / size} | ({} if self._likelihood[0].log else {"gain": size})
        if self.follows_demand:
            demand = self.followers.demand(panel, size)
            data["media"] = self.followers.per_demand(data["media"], demand)
            data |= {"demand": demand.log()} if self.demand_columns else {}
        return data

    def _resolve_channels(self, panel: Panel, size: np.ndarray) -> None:
        channels = resolved_channels(self._declared, panel, size, self._national)
        self.channel_specs = channels
        self.spend = {name: each.cost for name, each in channels.items() if each.cost}
        self.pooled = [name for name in self.pooled if name in self.spend]
        warn_of_unclear_costs(channels, self._stated_costs)
        if self.unit_value is not None:
            unit_values(self.unit_value, panel)

    def _build_layers(self, panel: Panel, unit: np.ndarray) -> np.ndarray:
        """Create the adstock and saturation layers, and return which channels have no curve."""
        (adstock, curves), names = self._layers, list(self.channel_specs)
        self.adstock = layers_for("adstock", adstock, ADSTOCKS, Adstock, names, unit)
        checks.check_weights(self.weights(self.lag))
        by_reach = [each for each in self.channel_specs.values() if each.frequency]
        others = [name for name, each in self.channel_specs.items() if not each.frequency]
        is_other, linear = np.isin(names, others), np.zeros(len(names), bool)
        order = torch.from_numpy(np.argsort(~is_other, kind="stable"))
        self.register_buffer("grouped", order, persistent=False)
        if by_reach:
            self.frequency = Frequency(by_reach, panel, curves)
            checks.check_curves(self.frequency.curve, len(by_reach))
        if others:
            if isinstance(curves, Mapping):
                curves = {k: x for k, x in curves.items() if k in others or k not in names}
            pooled = saturation.IDLE_SATURATIONS if self.idle else saturation.POOLED_SATURATIONS
            named = pooled if self.pooled else saturation.SATURATIONS
            self.saturation = layers_for(
                "saturation", curves, named, saturation.Saturation, others, unit[is_other]
            )
            checks.check_curves(self.saturation, len(others))
            linear[is_other] = saturation.is_linear(self.saturation, len(others))
        if self._varying:
            self.effectiveness = Effectiveness(self._varying, panel)
        return linear


def is_compilable(term: Any) -> bool:
    """Whether the compiled kernels compute exactly what this media term does."""
    if overrides(term, Media, "features", "log_calibration") or not term.adstock_first:
        return False
    return None not in map(saturation.curve_kind, saturation.saturation_layers(term))


def _populations(panel: Panel, column: str) -> np.ndarray:
    """`[series]`: the mean of the population column."""
    values = panel.array(column)
    means = masked_mean(values, ~np.isnan(values))
    remedy = "Give each region's population."
    panel.reject(column, means[panel.row_series] <= 0, "is not positive", remedy)
    return means


def _usual_lags(panel: Panel) -> int:
    """The number of lags for `lags="auto"`."""
    per_year = panel.timeline.periods_per_year
    weeks = 8 if per_year > 100 else 13  # daily lags cost seven times as much
    lags = round(weeks * per_year / 52.18) + (per_year < 26)  # a long period also counts itself
    return max(min(lags, panel.shape[1] // 4), 1)


def _channel_list(argument: str, given: Iterable[str] | None, names: list[str]) -> list[str]:
    return [one_of(f"channel in {argument}", name, names) for name in column_list(argument, given)]

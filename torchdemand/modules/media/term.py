"""The media term: carry-over and diminishing returns per channel."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.component import constant
from torchdemand.core.overrides import overrides
from torchdemand.core.param import Param
from torchdemand.core.prior import Prior
from torchdemand.core.runtime import FIRST_ORDER
from torchdemand.data.checks import collinear
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean, series_scales
from torchdemand.errors import DataError, check_count, check_flag, listing, one_of, warn
from torchdemand.modules.layer import LayerMix, layers_for
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.media.adstock import ADSTOCKS, Adstock
from torchdemand.modules.media.calibration import Calibration
from torchdemand.modules.media.pool import RoiPool
from torchdemand.modules.media.response import HILL, LOGISTIC, WEIBULL, Response
from torchdemand.modules.media.saturation import (
    POOLED_SATURATIONS,
    SATURATIONS,
    HillSaturation,
    LogisticSaturation,
    Saturation,
    WeibullSaturation,
)
from torchdemand.modules.term import Data, LinearTerm, Pooling, Signs, sign_codes
from torchdemand.modules.what_if import WhatIf

_NEAR_ZERO = 0.2  # of typical spend
_CUT_OFF = 0.05  # of the adstock's weight
_COMPILED = {WeibullSaturation: WEIBULL, HillSaturation: HILL, LogisticSaturation: LOGISTIC}


class Media(LinearTerm):
    """Σ_channel β saturation(adstock(x)), with β >= 0 unless `signs` says otherwise.

    Args:
        channels: the columns of spend or impressions.
        spend: if `channels` are impressions, their spend columns, as a list or a dict by channel.
        adstock, saturation: a name, a layer, or a dict of either by channel.
        lags: how many periods an effect lasts, counting the period of the spend. "auto" is 13
            weeks, 56 days or 4 months, and at most a quarter of the data.
        adstock_first: false saturates each period's media before it carries over.
        normalize: whether the adstock weights sum to one.
        drop_initial: mask periods whose `lags - 1` predecessors are not all in the data.
        lift_tests: a table of experiments' results, which `docs/decisions.md` describes.
        roi_priors: priors on ROI by channel, in place of those on the coefficients' size.
        pool_roi: true, or some channels, for the others of them to share a prior on ROI.
    """

    capabilities = ("media", "carry_over")
    scale: Tensor
    lag: Tensor

    def __init__(
        self,
        channels: Iterable[str],
        *,
        spend: Iterable[str] | Mapping[str, str] | None = None,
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
    ) -> None:
        super().__init__(column_list("media", channels), prior=prior, pooling=pooling)
        if not self.columns:
            raise DataError("media must name at least one column.")
        self.spend = _spend_columns(self.columns, spend)
        self._auto = lags == "auto"
        self.lags = 1 if self._auto else check_count("lags (or 'auto')", lags)
        self.memory = self.lags - 1
        self.adstock_first = check_flag("adstock_first", adstock_first)
        self.normalize = check_flag("normalize", normalize)
        self.drop_initial = check_flag("drop_initial", drop_initial)
        self.signs = sign_codes(self.columns, signs, default=1)
        self._layers = (adstock, saturation)
        self._known = (lift_tests, dict(roi_priors or {}))
        if isinstance(pool_roi, str) or not isinstance(pool_roi, Iterable):
            pool_roi = self.columns * check_flag("pool_roi", pool_roi)
        wanted = [one_of("channel in pool_roi", name, self.columns) for name in pool_roi]
        signed = [name for name, sign in zip(self.columns, self.signs, strict=True) if sign > 0]
        self.pooled = [name for name in signed if name in wanted and name not in (roi_priors or {})]
        self.calibrated = lift_tests is not None or bool(roi_priors or self.pooled)

    def attach(self, likelihood: Likelihood) -> None:
        self._likelihood = (likelihood,)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        for name in self.columns_to_keep():
            if not _checked(panel, name).any():
                raise DataError(
                    f"Column {name!r} is always zero, so it has no effect to measure. Leave it out."
                )
        if self._auto:
            self.lags = _usual_lags(panel)
            self.memory = self.lags - 1
        values = np.stack([_checked(panel, name) for name in self.columns])
        scale = np.stack(
            [series_scales(each, target.size) for each in masked_mean(values, values > 0)]
        )
        self.register_buffer("scale", constant(scale)[..., None])
        self.register_buffer("lag", constant(np.arange(self.lags)), persistent=False)
        unit = scale.mean(1)
        adstock, saturation = self._layers
        self.adstock = layers_for("adstock", adstock, ADSTOCKS, Adstock, self.columns, unit)
        curves = POOLED_SATURATIONS if self.pooled else SATURATIONS
        self.saturation = layers_for(
            "saturation", saturation, curves, Saturation, self.columns, unit
        )
        self._check_layers()
        # Without a curve the feature is in the column's units, and so the coefficient is per unit.
        linear = np.array([name in self._unsaturated() for name in self.columns])
        self.declare(
            panel,
            target,
            self.columns,
            size=0.6 / math.sqrt(len(self.columns)),
            scale=np.where(linear, scale.T, 1.0),
            signs=self.signs,
            axis="channel",
        )
        self._warn_if_weak(values / scale[..., None], panel.present)
        (likelihood,), (tests, priors) = self._likelihood, self._known
        if tests is not None or priors:
            self.calibration = Calibration(self, panel, likelihood, tests, priors)
        if self.pooled:
            tested = [] if tests is None else list(tests["channel"])
            self.pool = RoiPool(self, panel, likelihood, self.pooled, tested)

    def prepare(self, panel: Panel) -> Data:
        for name in self.columns:
            _checked(panel, name)
        media = torch.stack([panel[name] for name in self.columns])
        return {"media": media.nan_to_num(0.0) / self.scale}

    def usable(self, panel: Panel) -> np.ndarray:
        present = panel.present
        if not self.drop_initial:
            return present
        padded = np.pad(present, ((0, 0), (self.memory, 0)))
        return np.asarray(np.lib.stride_tricks.sliding_window_view(padded, self.lags, -1).all(-1))

    def weights(self, lags: Tensor) -> Tensor:
        """The adstock weights at any lags, not normalised, `[..., channel, lag]`."""
        if isinstance(self.adstock, LayerMix):
            return self.adstock.gather(lambda layer, members: layer(lags, len(members)))
        return self.adstock(lags, len(self.columns))

    def features(self, data: Data) -> Tensor:
        if FIRST_ORDER.get() and data["media"].is_cpu and self._is_compiled():
            return Response.apply(data["media"], *self._settings(), *self._form())
        weights, cells = self.weights(self.lag), data["media"].shape[-2:]
        if self.normalize:
            weights = weights / weights.sum(-1, keepdim=True)
        if not self.adstock_first:
            shifts = self._shifts(self._saturate(data["media"].flatten(-2)).unflatten(-1, cells))
            terms = (
                w[..., None, None] * x for w, x in zip(weights.unbind(-1), shifts, strict=True)
            )
            return sum(terms, weights.new_zeros(()))
        # One product per channel serves the whole batch, with no copy of the lagged data.
        by_channel = weights.reshape(-1, *weights.shape[-2:]).transpose(0, 1)
        lagged = torch.stack(self._shifts(data["media"]), 1).flatten(-2)  # [channel, lag, cell]
        stock = torch.bmm(by_channel, lagged)
        stock = stock.transpose(0, 1).reshape(*weights.shape[:-1], -1)
        return self._saturate(stock).unflatten(-1, cells)

    def parts(self, data: Data) -> dict[str, Tensor]:
        return dict(zip(self.columns, self.weighted(data).unbind(-3), strict=True))

    def log_calibration(self, what_if: WhatIf) -> Tensor:
        parts = []
        if hasattr(self, "calibration"):
            parts += [self.calibration.log_density(what_if, self.coefficient)]
        if self.pooled:
            features = self.features(what_if.data_of(self))
            parts += [self.pool.log_density(self, self.pool.exposure(features))]
        return sum(parts[1:], parts[0])

    def restate_prior(self, what_if: WhatIf, values: dict[Param, Tensor]) -> None:
        if hasattr(self, "calibration"):
            self.calibration.restate(what_if, self.coefficient, values)
        if self.pooled:
            self.pool.restate(self, what_if.data_of(self), values)

    def fit_notes(self) -> list[str]:
        lags = torch.arange(5 * self.lags, device=self.lag.device, dtype=self.lag.dtype)
        weights = self.weights(lags).reshape(-1, len(self.columns), len(lags))
        beyond = weights[..., self.lags :].sum(-1) / weights.sum(-1)
        likely = ((beyond > _CUT_OFF).double().mean(0) > 2 / 3).tolist()
        names = [name for name, flag in zip(self.columns, likely, strict=True) if flag]
        if self.lags == 1 or not names:
            return []
        return [
            f"The carry-over of {listing(names)} is cut short by lags={self.lags}, which "
            "understates ROI. Raise lags."
        ]

    def _is_only_pooled(self) -> bool:
        return not (hasattr(self, "calibration") or overrides(self, Media, "log_calibration"))

    def _is_compiled(self) -> bool:
        kind = self._curve_kind()
        return self.adstock_first and kind is not None and not overrides(self, Media, "features")

    def _curve_kind(self) -> int | None:
        for base, kind in _COMPILED.items():
            if not overrides(self.saturation, base, "forward", "curve"):
                return kind
        return None

    def _form(self) -> tuple[Any, bool]:
        return self._curve_kind(), self.normalize

    def _settings(self) -> tuple[Tensor, Tensor, Tensor]:
        """The adstock weights, and the curve's shape and scale."""
        curve = self.saturation
        shape = self.lag.new_ones(()) if self._curve_kind() == LOGISTIC else curve.shape()
        return self.weights(self.lag), shape, curve.scale()

    def _saturate(self, x: Tensor) -> Tensor:
        if isinstance(self.saturation, LayerMix):
            return self.saturation.gather(lambda layer, members: layer(x[..., members, :]))
        return self.saturation(x)

    def _shifts(self, x: Tensor) -> list[Tensor]:
        padded, periods = pad(x, (self.memory, 0)), x.shape[-1]
        return [padded.narrow(-1, self.memory - lag, periods) for lag in range(self.lags)]

    def _unsaturated(self) -> list[str]:
        mix = self.saturation
        everyone = [(mix, range(len(self.columns)))]
        layers = (
            zip(mix.children(), mix.members, strict=True) if isinstance(mix, LayerMix) else everyone
        )
        return [
            self.columns[i]
            for layer, members in layers
            for i in members
            if isinstance(layer, SATURATIONS["none"])
        ]

    def columns_with_range(self, panel: Panel) -> list[str]:
        return self.columns

    @torch.no_grad()
    def _check_layers(self) -> None:
        weights = self.weights(self.lag)
        if not (((weights >= 0) & weights.isfinite()).all() and (weights.sum(-1) > 0).all()):
            raise ValueError("An adstock's weights must be finite, not negative, and not all zero.")
        points = constant([1e-200, 1e-100, 1.0]).expand(len(self.columns), -1)
        least, small, usual = self._saturate(points).abs().unbind(-1)
        if ((least > 0.01 * usual) & (least > 0.99 * small)).any():
            raise ValueError(
                "A saturation curve must be zero at zero spend. Subtract its value there."
            )

    def _warn_if_weak(self, scaled: np.ndarray, present: np.ndarray) -> None:
        names = np.array(self.columns, dtype=object)
        tangled = names[collinear(scaled, present)]
        if len(tangled):
            warn(
                f"Channels {listing(tangled, 20)} are collinear: they move together, so the split "
                "of their joint effect rests on the priors. Consider adding them into one channel."
            )
        always_on = names[np.quantile(scaled[:, present], 0.02, axis=1) > _NEAR_ZERO]
        if len(always_on):
            warn(
                f"Channels {listing(always_on, 20)} are never near zero, so their ROI rests on the "
                "assumed shape of the curve below the spend seen. Marginal ROI is safer."
            )


def _usual_lags(panel: Panel) -> int:
    per_year = panel.timeline.periods_per_year
    weeks = 8 if per_year > 100 else 13  # daily lags cost seven times as much
    lags = round(weeks * per_year / 52.18) + (per_year < 26)  # a long period also counts itself
    return max(min(lags, panel.shape[1] // 4), 1)


def _checked(panel: Panel, name: str) -> np.ndarray:
    """A media or spend column. Periods without a row pass on no carry-over."""
    values = panel.numbers(name)
    panel.reject(name, np.isnan(values), "is missing", "Put 0 where nothing was spent.")
    panel.reject(name, values < 0, "is negative", "Net refunds against the spend they correct.")
    return panel.spread(values, 0.0)


def _spend_columns(
    channels: list[str], spend: Iterable[str] | Mapping[str, str] | None
) -> dict[str, str]:
    if isinstance(spend, Mapping):
        for name in spend:
            one_of("channel in spend", name, channels)
        return {name: spend.get(name, name) for name in channels}
    columns = channels if spend is None else column_list("spend", spend)
    if len(columns) != len(channels):
        raise DataError(
            f"spend names {len(columns)} columns for {len(channels)} media channels. Give one each."
        )
    return dict(zip(channels, columns, strict=True))

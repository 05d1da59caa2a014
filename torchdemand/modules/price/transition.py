"""The smooth-transition price layer: small changes, large rises and large cuts."""

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.param import SERIES, Param
from torchdemand.core.prior import Prior
from torchdemand.data.collinearity import warn_if_price_is_unidentified
from torchdemand.data.panel import Panel
from torchdemand.data.series import consecutive, filled_log_prices, mean_log_prices
from torchdemand.data.traits import standardized_traits
from torchdemand.errors import choose
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling
from torchdemand.priors import Normal
from torchdemand.priors.regression import TraitRegression

REGIMES = ["small", "increase", "decrease"]


def beyond(change: Tensor, threshold: Tensor, sharpness: Tensor) -> Tensor:
    """The part of a change past a threshold, smoothed: F(z) z for z = change - threshold."""
    excess = change - threshold
    return (excess * sharpness).sigmoid() * excess


class SmoothTransition(LinearTerm):
    """`G(x) = small x + (increase - small) beyond(x, rise) - (decrease - small) beyond(-x, cut)`.

    `x` is the change in log price, and `beyond` its part past a threshold, smoothed. The paper's
    symbols are β for the three slopes, τ for the two thresholds and γ for the sharpness.

    Args:
        price: the column of prices paid, all positive.
        sharpness: how abruptly the slope turns at a threshold, per log price: a number or a prior.
        reference: measure x from the "previous" period's price, or from the series' "mean".
        traits: a table to regress the slopes on, with a full covariance; an empty one for an
            intercept alone. Without it the slopes follow `pooling`.
        threshold: each one's prior, as a change in log price. None is N(0.1, variance 0.025).
        largest_threshold: the upper limit of both thresholds.
        prior: of the three slopes, in place of the default and of any regression on `traits`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    capabilities = ("regimes",)
    series_axes: ClassVar = {"change": -2}
    centre: Tensor

    def __init__(
        self,
        price: str,
        *,
        sharpness: float | Prior = 50.0,
        reference: str = "previous",
        traits: pd.DataFrame | None = None,
        threshold: Prior | None = None,
        largest_threshold: float = 0.4,
        prior: Prior | None = None,
        pooling: Pooling = "partial",
    ) -> None:
        super().__init__([price], prior=prior, pooling=pooling)
        is_valid = isinstance(sharpness, Prior) or 0 < sharpness < math.inf
        if not (is_valid and 0 < largest_threshold < math.inf):
            raise ValueError("sharpness and largest_threshold must be positive.")
        self.price, self.traits, self.largest_threshold = price, traits, largest_threshold
        self.memory = choose("reference", reference, {"previous": 1, "mean": 0})
        self._given = (sharpness, threshold or Normal(0.1, math.sqrt(0.025)))

    def setup(self, panel: Panel, target: TargetScale) -> None:
        sharpness, threshold = self._given
        warn_if_price_is_unidentified(panel, self.price)
        self.register_buffer("centre", constant(mean_log_prices(panel, self.price)))
        by_side: Any = {SERIES: panel.series, "side": REGIMES[1:]}
        self.threshold = Param(by_side, prior=threshold, bounds=(0, self.largest_threshold))
        if isinstance(sharpness, Prior):
            self.sharpness = Param(prior=sharpness, signs=1)
        else:
            self.register_buffer("fixed_sharpness", constant(sharpness))
        if self.traits is None or self._priors[0] is not None:
            self.declare(panel, target, REGIMES, size=2.0, centre=-1.0, axis="regime")
        else:
            traits = standardized_traits(panel, self.traits) if len(self.traits.columns) else None
            prior = TraitRegression(traits)
            by_regime: Any = {SERIES: panel.series, "regime": REGIMES}
            self.coefficient = Param(by_regime, prior=prior, unit=target.unit[:, None])

    def prepare(self, panel: Panel) -> Data:
        level = (filled_log_prices(panel, self.price).to(panel.dtype) - self.centre).nan_to_num(0.0)
        return {"change": level.diff(prepend=level[:, :1]) if self.memory else level}

    def scored(self, panel: Panel) -> np.ndarray:
        known = ~np.isnan(panel.array(self.price))
        return consecutive(known) if self.memory else known

    def steepness(self) -> Tensor:
        """The sharpness, `[..., 1, 1]`."""
        learned = isinstance(self._given[0], Prior)
        value = self.sharpness() if learned else self.get_buffer("fixed_sharpness")
        return value[..., None, None]

    def features(self, data: Data) -> Tensor:
        change = data["change"]
        rise, cut = self.threshold()[..., None].unbind(-2)
        up = beyond(change, rise, self.steepness())
        down = -beyond(-change, cut, self.steepness())
        return torch.stack([change - up - down, up, down], -3)

    def slope(self, change: Tensor) -> Tensor:
        """dG/dx exactly, at changes `[series, n]`. It overshoots a little near each threshold.

        Args:
            change: in log price.
        """

        def rate(excess: Tensor) -> Tensor:
            share = (excess * self.steepness()).sigmoid()
            return share * (1 + self.steepness() * excess * (1 - share))

        rise, cut = self.threshold()[..., None].unbind(-2)
        small, increase, decrease = self.by_series().unbind(-3)
        up, down = rate(change - rise), rate(-change - cut)
        return small + (increase - small) * up + (decrease - small) * down

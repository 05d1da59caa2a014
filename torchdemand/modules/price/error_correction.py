"""The error-correction term: how sales return toward the level that price implies."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.component import constant
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.data.series import consecutive, filled_log_prices, mean_log_prices
from torchdemand.modules.likelihoods.base import Gaussian, Likelihood, TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling


class ErrorCorrection(LinearTerm):
    """`persistence y[t-1] + lagged_price log price[t-1]`, both less their series' means.

    `y` is the scaled target. In differences this is the paper's `ρ y[t-1] + δ log price[t-1]`, with
    `persistence = 1 + ρ`, and the long-run elasticity is `δ / (1 - persistence)`.

    Args:
        price: the column of prices paid, all positive.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    capabilities = ("long_run",)
    memory = 1
    reads_target = True
    centre: Tensor
    variance: Tensor

    def __init__(
        self, price: str, *, prior: Prior | None = None, pooling: Pooling = "none"
    ) -> None:
        super().__init__([price], prior=prior, pooling=pooling)
        self.price = price

    def attach(self, likelihood: Likelihood) -> None:
        if not isinstance(likelihood, Gaussian):
            raise ValueError(
                f"ErrorCorrection cannot join {type(likelihood).__name__}: it lags the target on "
                "the scale of its errors, and so needs a Gaussian or Student-t likelihood."
            )
        self._likelihood = (likelihood,)  # in a tuple, or it would become a submodule

    def setup(self, panel: Panel, target: TargetScale) -> None:
        level = target.level[:, None]
        variance = masked_mean((self._target(panel) - level) ** 2, target.known)
        self.register_buffer("centre", constant([level, mean_log_prices(panel, self.price)]))
        self.register_buffer("variance", constant(variance)[:, None])
        scale = np.stack([target.unit, np.ones_like(target.unit)], 1)
        labels = ["persistence", "lagged price"]
        self.declare(panel, target, labels, size=np.array([1.0, 5.0]), scale=scale, axis="lag")

    def prepare(self, panel: Panel) -> Data:
        y = np.pad(self._target(panel)[:, :-1], ((0, 0), (1, 0)), constant_values=np.nan)
        prices = filled_log_prices(panel, self.price).to(panel.dtype)
        lagged = torch.stack([panel.tensor(y), torch.cat([prices[:, :1], prices[:, :-1]], 1)])
        missing = np.isnan(y)
        begun = np.maximum.accumulate(~missing, 1)
        carried, runs = missing & begun, (missing & begun).cumsum(1)
        longest = int((runs - np.maximum.accumulate(runs * ~carried, 1)).max())
        return {
            "features": (lagged - self.centre).nan_to_num(0.0),
            "carried": panel.tensor(carried),
            "first": panel.tensor(~begun),
            # Its length is the number of steps that `propagate` needs for the longest gap.
            "doublings": panel.tensor(np.zeros(longest.bit_length(), bool)),
        }

    def scored(self, panel: Panel) -> np.ndarray:
        return consecutive(~np.isnan(self._target(panel) + panel.array(self.price)))

    def propagate(self, data: Data, predictor: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of y given the values known before it.

        Where the last value is unknown, its own prediction stands in, and uncertainty accumulates.
        Before the first known value, the series' mean and variance stand in.

        Args:
            data: the tensors from `prepare`.
            predictor: the model's, `[..., series, period]`, with unknown lags at the series' mean.
            noise: the standard deviation of one period's error, which broadcasts against it.
        """
        persistence = self.by_series()[..., 0, :, :]
        link = (persistence * data["carried"]).expand_as(predictor)
        mean = predictor - self.centre[0]
        variance = noise**2 + persistence**2 * self.variance * data["first"]
        # The recursion x[t] = link[t] x[t-1] + b[t], solved over spans that double.
        for span in (2**power for power in range(len(data["doublings"]))):
            mean = mean + link * pad(mean[..., :-span], (span, 0))
            variance = variance + link**2 * pad(variance[..., :-span], (span, 0))
            link = link * pad(link[..., :-span], (span, 0))
        return mean + self.centre[0], variance.sqrt()

    def _target(self, panel: Panel) -> np.ndarray:
        (likelihood,) = self._likelihood
        if likelihood.target not in panel.columns:
            return np.full(panel.shape, np.nan)
        return likelihood.scaled(panel)

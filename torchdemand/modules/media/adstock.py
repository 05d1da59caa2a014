"""Adstock layers: how a period's media carries over into later periods."""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.core.prior import Prior
from torchdemand.modules.layer import ChannelLayer
from torchdemand.priors import Beta, Gamma, LogNormal


class Adstock(ChannelLayer):
    """`x̃[t] = Σ_lag w(lag) x[t - lag]`. A subclass declares parameters and defines `weight`.

    For a free weight at each lag, it need only declare a `Param({"lag": range(n)})`. To compute n
    weights from other parameters, it defines `kernel()`, which gives `[..., channel, n]`.
    """

    def weight(self, lag: Tensor) -> Tensor:
        """`w(lag) >= 0`. The weights need not sum to one.

        By default it is linear between the kernel's weights, and zero from a lag past the last.

        Args:
            lag: periods since the spend, from 0. It broadcasts against the parameters as they are.
        """
        by_lag = (x for x in self.children() if isinstance(x, Param) and "lag" in x.dims)
        kernels: list[Any] = [self.kernel] if hasattr(self, "kernel") else list(by_lag)
        if len(kernels) != 1:
            raise NotImplementedError(
                f"{type(self).__name__} must define weight(lag) or kernel(), or have one Param "
                "with a 'lag' axis."
            )
        weights = kernels[0]()
        count = weights.shape[-1]
        if getattr(kernels[0], "dims", {}).get("lag", [*range(count)]) != [*range(count)]:
            raise ValueError(f"The lags of {type(self).__name__} must be range({count}).")
        whole = torch.arange(count, dtype=lag.dtype, device=lag.device)
        return (weights * (1 - (lag[..., None] - whole).abs()).clamp_min(0)).sum(-1)

    def _check(self, channels: int) -> None:
        # One lag, and then two, so that no other axis can pass for theirs.
        for count in (1, 2):
            self(constant(range(count)), channels)

    def forward(self, lags: Tensor, channels: int) -> Tensor:
        """The weights at `lags`, `[..., channel, lag]`.

        Args:
            lags: `[lag]`, in periods since the spend.
            channels: the number of channels that use this layer.
        """
        weights = self.weight(lags.reshape(-1, *[1] * (self._batch_axes() + 1)))
        if weights.dim() < 2 or len(weights) != len(lags) or weights.shape[-1] not in (1, channels):
            raise ValueError(
                f"{type(self).__name__}.weight must give one weight for each lag that it is given, "
                f"by broadcasting. For {len(lags)} lags its shape is {tuple(weights.shape)}. To "
                "give all the weights at once, `[..., channel, lag]`, define kernel() instead."
            )
        if weights.shape[-1] != channels:
            weights = weights.expand(*weights.shape[:-1], channels)
        return weights.movedim(0, -1)


class GeometricAdstock(Adstock):
    """`w(lag) = decay^lag`. The paper's symbol for `decay` is α.

    Args:
        decay: the prior of the share that is left a period later. None is `Beta(2, 3)`.
    """

    def __init__(self, decay: Prior | None = None) -> None:
        super().__init__()
        self.decay = Param(prior=decay or Beta(2.0, 3.0), bounds=(0, 1))

    def weight(self, lag: Tensor) -> Tensor:
        return (lag * _log(self.decay())).exp()


class DelayedAdstock(Adstock):
    """`w(lag) = decay^((lag - delay)²)`, which peaks `delay` periods after the spend.

    Args:
        decay: the prior of the weight one period from the peak, in (0, 1). None is `Beta(3, 2)`.
        delay: the prior of the periods until the peak. None is `Gamma(2, 1.5)`.
    """

    def __init__(self, decay: Prior | None = None, delay: Prior | None = None) -> None:
        super().__init__()
        self.decay = Param(prior=decay or Beta(3.0, 2.0), bounds=(0, 1))
        self.delay = Param(prior=delay or Gamma(2.0, 1.5), signs=1)

    def weight(self, lag: Tensor) -> Tensor:
        return _peak_of_one((lag - self.delay()) ** 2 * _log(self.decay()))


class WeibullAdstock(Adstock):
    """`w(lag) ∝` the Weibull density at `lag + 1`: a delayed peak if `shape > 1`, else a long tail.

    Args:
        shape: the prior of the density's shape. None is `LogNormal(0.2, 0.4)`.
        scale: the prior of its scale, in periods. None is `LogNormal(0.6, 0.6)`.
    """

    def __init__(self, shape: Prior | None = None, scale: Prior | None = None) -> None:
        super().__init__()
        self.shape = Param(prior=shape or LogNormal(0.2, 0.4), signs=1)
        self.scale = Param(prior=scale or LogNormal(0.6, 0.6), signs=1)

    def weight(self, lag: Tensor) -> Tensor:
        log_ratio, shape = ((lag + 1) / self.scale()).log(), self.shape()
        return _peak_of_one((shape - 1) * log_ratio - (shape * log_ratio).exp())


class NoAdstock(Adstock):
    """All of the effect falls in the period of the spend."""

    def weight(self, lag: Tensor) -> Tensor:
        return (lag == 0).to(lag.dtype)


def _log(decay: Tensor) -> Tensor:
    return decay.clamp_min(torch.finfo(decay.dtype).tiny).log()


def _peak_of_one(log_weights: Tensor) -> Tensor:
    return (log_weights - log_weights.amax(0)).exp()


ADSTOCKS: dict[str, type[ChannelLayer]] = {
    "geometric": GeometricAdstock,
    "delayed": DelayedAdstock,
    "weibull": WeibullAdstock,
    "none": NoAdstock,
}

"""Coordinates that separate a total, which the data fix, from its shares, which they leave open."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Param
from torchdemand.modules.media import idle
from torchdemand.priors import Hierarchical


def white_and_passing(total: Tensor, ratio: Tensor, log_new_share: float) -> tuple[Tensor, Tensor]:
    """The logs of a white and a passing scale, from those of their joint size and their ratio.

    Either scale can stand in for the other, so their own posterior is bent into an L. The
    Jacobian is one. `log_new_share` is the log of the share of the passing variance that is new in
    each period.
    """
    white = total - 0.5 * softplus(2 * ratio + log_new_share)
    return white, white + ratio


class TotalAndShares:
    """Coordinates for signed coefficients.

    A feature's first coordinate is the log of its total effect, Σ_series |β| exposure. Where
    `usual` gives a positive total, the coordinate is on the signed scale of `media/idle.py`.

    Under a hierarchical prior the others are log(spread / mean), and for each series the z of
    |β| = spread softplus(mean / spread + z), which is nearly standard normal in the prior. A free
    feature beside signed ones has β = mean + spread z.
    """

    def __init__(self, coefficient: Param, free: list[Param], usual: Tensor | None = None) -> None:
        assert coefficient.signs is not None
        prior: Any = coefficient.prior
        self.params, self.by_series = [coefficient], SERIES in coefficient.dims
        self.signed = coefficient.signs.expand(coefficient.shape[-1:]) != 0
        if not overrides(prior, Hierarchical, "moments"):
            levels = [prior.mean, prior.spread]
            if all(param in free and not param.domain.bounded for param in levels):
                self.params += levels
        self.usual = None if self.by_series and len(self.params) == 1 else usual

    def unconstrained(self, x: list[Tensor], exposure: Tensor | None) -> tuple[list[Tensor], Any]:
        """The unconstrained values of `params`, and the log Jacobian.

        `exposure` is `[chain, series, feature]`, or None for features that never change.
        """
        if self.usual is None or exposure is None:
            return self._from_log_totals(x, exposure)
        at, has_usual = int(len(x) > 1), self.usual > 0
        relative = idle.from_signed(x[at] * has_usual)
        total = (relative * self.usual.where(has_usual, 1)).log().where(has_usual, x[at])
        raw, log_jacobian = self._from_log_totals([*x[:at], total, *x[at + 1 :]], exposure)
        return raw, log_jacobian - (idle.log_slope(relative) * has_usual).sum(-1)

    def _from_log_totals(
        self, x: list[Tensor], exposure: Tensor | None
    ) -> tuple[list[Tensor], Any]:
        if len(x) == 1:
            if exposure is None:
                return x, 0
            total = exposure if self.by_series else exposure.sum(-2)
            return [x[0] - torch.where(self.signed, total.clamp_min(1e-100).log(), 0)], 0
        z, size, relative = x
        argument = (-relative).exp()[:, None] * self.signed + z
        shares = softplus(argument)
        total = (shares if exposure is None else shares * exposure).sum(-2)
        spread = torch.where(self.signed, size - total.log(), relative)
        mean = torch.where(self.signed, spread - relative, size)
        signed = spread[:, None] + shares.log()
        free = size[:, None] + relative.exp()[:, None] * z
        log_jacobian = torch.where(
            self.signed, logsigmoid(argument) - shares.log(), relative[:, None]
        )
        return [torch.where(self.signed[None], signed, free), mean, spread], log_jacobian.sum(
            (-2, -1)
        )

    def near(self, raw: list[Tensor]) -> list[Tensor]:
        """Coordinates that give about these unconstrained values, where exposures sum to one."""
        total = raw[len(raw) > 1]
        if self.usual is not None:
            total = (
                idle.to_signed(total.exp() / self.usual).clamp(-1, 2).where(self.usual > 0, total)
            )
        if len(raw) == 1:
            return [total]
        coefficient, mean, spread = raw
        return [torch.zeros_like(coefficient), total, spread - mean * self.signed]

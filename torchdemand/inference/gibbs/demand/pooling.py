"""The means and scales of many pooled terms, with every item's coefficients integrated out."""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import State
from torchdemand.inference.gibbs.demand.tree import TreeMove
from torchdemand.inference.gibbs.messages import RowWise, message

_EFFORT = 20  # a term's turn is rare and has a costly start, so make the most of it


class JointPooling:
    """Where terms have correlated features, one term's prior hardly moves while the others' stay.

    So the terms take turns at a `TreeMove` with the others' coefficients integrated out, and then
    all their common means move at once. The caller must draw the coefficients afterwards.

    `spans` gives each parameter's columns in a row of the likelihood.
    """

    def __init__(self, moves: dict[Param, TreeMove], spans: dict[Param, slice]) -> None:
        self.moves, self.spans, self.sweep = moves, spans, 0
        self.rooted: list[Any] = [p for p in spans if getattr(p.prior, "root", False)]
        self.widths = [param.shape[-1] for param in self.rooted]
        columns = [at for p in self.rooted for at in range(spans[p].start, spans[p].stop)]
        self.columns = next(iter(spans)).start.new_tensor(columns, dtype=torch.int64)

    def __call__(
        self, state: State, likelihood: RowWise, loc: Tensor, scale: Tensor, adapting: bool
    ) -> None:
        """`loc` and `scale` are the coefficients' prior moments, which are kept up to date."""
        self.sweep = (self.sweep + 1) % 2
        for param, part in list(self.spans.items())[self.sweep :: 2]:
            scale[..., part] = 0
            precision, slope = _of_means(likelihood, loc, scale)
            own = message(precision[..., part, part], slope[..., part], loc[..., part])
            self.moves[param](state, own, adapting, _EFFORT)
            loc[..., part], scale[..., part] = param.moments()
        if self.rooted:
            self._shift(state, *_of_means(likelihood, loc, scale), loc)

    def _shift(self, state: State, precision: Tensor, slope: Tensor, loc: Tensor) -> None:
        """Move each common mean, and the group means below it, by one amount."""
        at, weights, pulls = self.columns, [], []
        for root in (param.prior.top[0] for param in self.rooted):
            centre, spread = root.moments()
            weights.append((spread**-2).expand_as(state[root])[:, 0])
            pulls.append(weights[-1] * (centre - state[root])[:, 0])
        shift = conjugate.gaussian(
            precision.sum(1)[:, at[:, None], at] + torch.cat(weights, -1).diag_embed(),
            slope.sum(1)[:, at] + torch.cat(pulls, -1),
        )[:, None]
        for param, amount in zip(self.rooted, shift.split(self.widths, -1), strict=True):
            loc[..., self.spans[param]] += amount
            for node in param.prior._locations():
                state[node] = state[node] + amount


def _of_means(likelihood: RowWise, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The precision of the prior means' likelihood, and its gradient at `loc`."""
    precision, linear = likelihood.integrate(scale)[0]
    return precision, linear - (precision @ loc[..., None])[..., 0]

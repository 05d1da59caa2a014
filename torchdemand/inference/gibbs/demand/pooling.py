"""The means and scales of many pooled terms, with every item's coefficients integrated out."""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import State
from torchdemand.inference.gibbs.messages import RowMessage, message
from torchdemand.inference.gibbs.tree import TreeUpdate

_EFFORT = 20  # computing a term's message costs far more than trying many candidates
_COSTLY = 50_000  # numbers in the likelihood, from which a message is worth two updates


class JointPooling:
    """Updates the priors of several pooled terms, with all their coefficients integrated out.

    If the terms have correlated features, one term's hyperparameters mix slowly given the other
    terms' coefficients. So each sweep makes a `TreeUpdate` for every second term, and then draws
    the common means of all terms jointly. The caller must draw the coefficients afterwards.

    `spans` gives each parameter's columns in a row of the likelihood.
    """

    def __init__(self, moves: dict[Param, TreeUpdate], spans: dict[Param, slice]) -> None:
        self.moves, self.spans, self.parity = moves, spans, 0
        self.rooted: list[Any] = [p for p in spans if getattr(p.prior, "root", False)]
        self.widths = [param.shape[-1] for param in self.rooted]
        columns = [at for p in self.rooted for at in range(spans[p].start, spans[p].stop)]
        self.columns = next(iter(spans)).start.new_tensor(columns, dtype=torch.int64)

    def __call__(
        self, state: State, likelihood: RowMessage, loc: Tensor, scale: Tensor, adapting: bool
    ) -> None:
        """`loc` and `scale` are the coefficients' prior moments, which are kept up to date."""
        self.parity = (self.parity + 1) % 2
        for param, part in list(self.spans.items())[self.parity :: 2]:
            scale[..., part] = 0
            own = message(*_likelihood_of_means(likelihood, loc, scale, part), loc[..., part])
            for _ in range(1 + (likelihood.precision.numel() > _COSTLY)):
                self.moves[param](state, own, adapting, _EFFORT)
            loc[..., part], scale[..., part] = param.moments()
        if self.rooted:
            self._translate_means(
                state, *_likelihood_of_means(likelihood, loc, scale, slice(None)), loc
            )

    def _translate_means(self, state: State, precision: Tensor, slope: Tensor, loc: Tensor) -> None:
        """Draw, for each term, one shift of its common mean and of all its group means."""
        at, weights, gradients = self.columns, [], []
        for root in (param.prior.top[0] for param in self.rooted):
            centre, spread = root.moments()
            weights.append((spread**-2).expand_as(state[root])[:, 0])
            gradients.append(weights[-1] * (centre - state[root])[:, 0])
        shift_precision = precision.sum(1)[:, at[:, None], at] + torch.cat(weights, -1).diag_embed()
        shift_slope = slope.sum(1)[:, at] + torch.cat(gradients, -1)
        shift = conjugate.draw_gaussian(shift_precision, shift_slope)[:, None]
        for param, amount in zip(self.rooted, shift.split(self.widths, -1), strict=True):
            loc[..., self.spans[param]] += amount
            for node in param.prior.location_params():
                state[node] = state[node] + amount


def _likelihood_of_means(
    likelihood: RowMessage, loc: Tensor, scale: Tensor, part: slice
) -> tuple[Tensor, Tensor]:
    """With the coefficients integrated out: these columns' precision, and gradient at `loc`."""
    precision, linear = likelihood
    slope = linear[..., None] - precision @ loc[..., None]
    wanted = torch.cat([precision[..., part], slope], -1)
    inner = scale[..., None] * precision * scale[..., None, :]
    inner.diagonal(dim1=-2, dim2=-1).add_(1)
    factor = torch.linalg.cholesky_ex(inner).L
    white = torch.linalg.solve_triangular(factor, scale[..., None] * wanted, upper=False)
    left = wanted[..., part, :] - white[..., :-1].mT @ white
    return left[..., :-1], left[..., -1]

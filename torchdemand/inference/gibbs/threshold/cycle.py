"""The marginal likelihood of a yearly cycle, with its amplitude and week effects integrated out."""

import math

import torch
from torch import Tensor

from torchdemand.modules import CyclicSeason

CELLS = 75


class CycleEvidence:
    """The Bayes factor of a cycle against none, as a function of its peak.

    For each week of the year, `sums` is the sum of the residual without the seasonal term, and
    `counts` is the number of observations. Tensors are `[..., series, season]`, or broadcast to
    that.
    """

    def __init__(self, term: CyclicSeason, sums: Tensor, counts: Tensor, noise: Tensor) -> None:
        shrink = 1 / (noise**2 + counts * term.week.moments()[1] ** 2)
        cos, sin = term.angles().cos(), term.angles().sin()
        self.linear = (sums * shrink) @ torch.stack([cos, sin], -1)
        self.quadratic = (counts * shrink) @ torch.stack([cos * cos, 2 * cos * sin, sin * sin], -1)
        self.variance = (term.amplitude.moments()[1] ** 2)[..., None]

    def __call__(self, turns: Tensor, variance: Tensor | float | None = None) -> Tensor:
        """The log likelihood ratio against no cycle, for peaks `[..., n]` as shares of a year.

        `variance` is the amplitude's, and by default that of its prior.
        """
        variance = self.variance if variance is None else variance
        cos, sin = (2 * math.pi * turns).cos(), (2 * math.pi * turns).sin()
        (a, b), (aa, ab, bb) = (x[..., None].unbind(-2) for x in (self.linear, self.quadratic))
        inflation = 1 + variance * (aa * cos**2 + ab * (cos * sin) + bb * sin**2)
        return 0.5 * (variance * (a * cos + b * sin) ** 2 / inflation - inflation.log())

"""A small neural network as a term."""

from collections.abc import Iterable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchdemand.core.component import constant
from torchdemand.core.runtime import seeded
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count, one_of
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, Term


class Neural(Term):
    """`f(z) - f(0)`, for a network `f` of tanh units on a row's standardised columns `z`.

    All series share it. Its weights are point estimates, so intervals leave out their uncertainty.

    Args:
        columns: the numeric inputs, one or more.
        hidden: the number of units in each hidden layer.
        price: the one of `columns` that is the price, for elasticities and price plans.
    """

    knows_series = False
    series_axes: ClassVar = {"inputs": 0}
    centre: Tensor
    scale: Tensor

    def __init__(
        self, columns: Iterable[str], hidden: Iterable[int] = (16,), *, price: str | None = None
    ) -> None:
        super().__init__(column_list("columns", columns))
        if not self.columns:
            raise DataError("Neural needs at least one column.")
        self.hidden = [check_count("hidden", width) for width in hidden]
        self.price = price and one_of("price", price, self.columns)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        values = np.stack([panel.numbers(name) for name in self.columns], 1)
        spread = np.nanstd(values, 0)
        self.register_buffer("centre", constant(np.nanmean(values, 0)))
        self.register_buffer("scale", constant(np.where(spread > 0, spread, 1)))
        self.register_buffer("size", constant(target.variation))
        widths, cpu = [len(self.columns), *self.hidden], torch.device("cpu")
        with seeded(0, cpu), cpu:
            self.network = nn.Sequential()
            for inputs, outputs in zip(widths, self.hidden, strict=False):
                self.network.extend([nn.Linear(inputs, outputs), nn.Tanh()])
            self.network.append(last := nn.Linear(widths[-1], 1, bias=False))
        nn.init.zeros_(last.weight)  # it starts by adding nothing to the other terms

    def prepare(self, panel: Panel) -> Data:
        values = torch.stack([panel[name] for name in self.columns], -1)
        return {"inputs": ((values - self.centre) / self.scale).nan_to_num(0.0)}

    def forward(self, data: Data) -> Tensor:
        at_mean = self.network(torch.zeros_like(self.centre))
        return self.get_buffer("size") * (self.network(data["inputs"]) - at_mean)[..., 0]

"""Counterfactual predictions for rows of a table, on which all plans are built."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.prediction import with_history
from torchdemand.data.frames import as_frame
from torchdemand.data.panel import Panel
from torchdemand.errors import listing
from torchdemand.modules import Model, WhatIf
from torchdemand.modules.predictor import Batch


def what_if(fit: Fitted, inputs: Mapping[str, Tensor], frame: pd.DataFrame | None = None) -> Tensor:
    """The expected target, `[draw, row]`, had these columns been other than they are.

    The rows are `frame`'s, as for `fit.predict`, or else the training rows. Blank rows stay blank.

    Args:
        fit: from `td.fit` or `td.load`, of any model.
        inputs: by column, one value or one per row, in the user's units. Each gets a gradient.
        frame: the panel's keys and the model's inputs, or None for the training rows.
    """
    frame = None if frame is None else as_frame(frame)
    panel = fit.panel if frame is None else with_history(fit.model, fit.panel, frame)
    rows = Rows(fit.model, panel, len(panel if frame is None else frame))
    batch, draws = rows.batch(inputs), Draws.of(fit)
    with draws.using(slice(None)):
        expected = rows.expected(batch).expand(len(draws), -1)
    return expected.where(batch.usable[rows.cells], torch.nan)


def panel_of_rows(panel: Panel, kept: np.ndarray) -> Panel:
    """A panel built anew from the rows where `kept` is true, for a refit."""
    rows = Panel.from_frame(panel.to_frame()[kept], panel.time, panel.group, panel.item)
    return rows.to(panel.device, panel.dtype)


class Rows:
    """A `WhatIf` for a panel's first `count` rows, with inputs and results in their order."""

    def __init__(self, model: Model, panel: Panel, count: int) -> None:
        self.what_if = WhatIf(model, panel)
        self.series, self.periods = panel.row_series[:count], panel.row_period[:count]
        self.cells = tuple(map(self.what_if.panel.tensor, (self.series, self.periods)))

    def batch(self, inputs: Mapping[str, Tensor]) -> Batch:
        """The model's batch, with these columns replaced."""
        if not inputs:
            return self.what_if.actual
        if odd := [k for k, x in inputs.items() if np.shape(x) not in ((), self.series.shape)]:
            raise ValueError(
                f"Inputs {listing(odd)} need a value for each of {len(self.series)} rows."
            )
        place: Any = {"dtype": torch.float64, "device": self.cells[0].device}
        values = [torch.as_tensor(x, **place).expand(len(self.series)) for x in inputs.values()]
        return self.deciding(lambda x: dict(zip(inputs, x, strict=True)), torch.stack(values))

    def deciding(self, inputs_of: Callable[[Tensor], Mapping[str, Tensor]], x: Tensor) -> Batch:
        """The batch for the columns `inputs_of(x)`, differentiable in the decision `x`."""
        return self.what_if.deciding(lambda point: self.spread(inputs_of(point)), x)

    def spread(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The `[series, period]` columns that have these values in the rows."""
        return {k: self.what_if.column(k).index_put(self.cells, x) for k, x in inputs.items()}

    def expected(self, batch: Batch) -> Tensor:
        """`[..., row]`: the expected value of the first target."""
        expected = self.what_if.expected(batch)
        expected = expected.select(-3, 0) if batch.target.dim() > 2 else expected
        return expected[..., self.cells[0], self.cells[1]].double()

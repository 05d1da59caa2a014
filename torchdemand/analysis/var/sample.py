"""The series that a VAR was fitted to, for analyses that estimate afresh."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchdemand.analysis.draws import Fitted, term_of
from torchdemand.modules.var.regression import Regression, lagged


@dataclass(frozen=True)
class TrainingSeries:
    """`[store, period, column]` in the model's scaled units, as float64 on the CPU."""

    values: Tensor
    others: Tensor  # the intercept and the exogenous columns
    rows: Tensor  # [store, period]: where the period and its lags are complete
    lags: int

    @classmethod
    def of(cls, fit: Fitted) -> Self:
        name, term = term_of(fit, "dynamics")
        batch = fit.model.prepare(fit.panel)
        values, others = (batch.terms[name][key].cpu().double() for key in ("values", "others"))
        rows = term.vector.to_grid(batch.observed).all(-1).cpu()
        return cls(values, others, rows.all(0).expand_as(rows) if term.across else rows, term.lags)

    def regression(self, values: Tensor | None = None) -> Regression:
        """The regression on lags, for the data or for bootstrap replicates of it."""
        values = self.values if values is None else values
        return Regression.of(lagged(values, self.lags), values, self.others, self.rows)

    def leverage(self) -> Tensor:
        """Each period's leverage through `others` alone."""
        used = self.others * self.rows[..., None]
        return (used * torch.linalg.pinv(used, rtol=1e-9).mT).sum(-1)

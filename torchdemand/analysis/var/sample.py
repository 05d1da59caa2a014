"""The series that a VAR was fitted to, for analyses that estimate afresh."""

from torch import Tensor

from torchdemand.analysis.draws import Fitted, term_of
from torchdemand.modules.var.regression import Regression


class TrainingSeries:
    """`[store, period, column]` in the model's scaled units, as float64 on the CPU."""

    def __init__(self, fit: Fitted) -> None:
        name, term = term_of(fit, "dynamics")
        batch, self.lags = fit.model.prepare(fit.panel), term.lags
        self.values = batch.terms[name]["values"].cpu().double()
        self.others = batch.terms[name]["others"].cpu().double()  # intercept and exogenous columns
        complete = term.vector.to_grid(batch.observed).all(-1).cpu()  # the period and its lags
        self.rows = complete.all(0).expand_as(complete) if term.across else complete

    def regression(self, values: Tensor | None = None) -> Regression:
        """The regression on lags, for the data or for bootstrap replicates of it."""
        values = self.values if values is None else values
        return Regression(values, self.lags, self.others, self.rows)

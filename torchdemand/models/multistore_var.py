"""The multi-class vector autoregression of Wilms, Barbaglia and Croux."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from torchdemand.data.panel import Panel
from torchdemand.models.parts import checked_likelihood, refuse_likelihood_options, with_user_terms
from torchdemand.modules import Autoregression, Likelihood, Model, Term, VectorGaussian
from torchdemand.modules.var.term import Strength


class MultiStoreVAR(Model):
    """A sparse VAR for each store, whose coefficients and error precisions are fused across stores.

    Args:
        panel: the training data, with the stores as its `group`. Every store needs every item.
        series: the columns to model. With items, each item and column is a series.
        lags: the order, or "bic" to choose it from least squares, up to four.
        exogenous: unpenalised columns that act in the same period. Forecasts need their values.
        log: true, or the columns to take logs of. Forecasts undo it.
        difference: true, or the columns to model as changes, after any log. Forecasts undo it.
        zeros: (response, impulse) pairs fixed at zero, by variable or by column; or a boolean
            `[response, impulse]` array that is true there.
        penalty: "adaptive" or "lasso" on each coefficient, or "group" on each item's impulses.
        fusion: how strongly the stores' coefficients are drawn together, the paper's λ₁: a number,
            a list to select from, or None to select on a grid computed from the data.
        sparsity: likewise, how strongly they are drawn to zero, λ₂.
        precision_fusion: as `fusion`, for the errors' precisions, γ₁.
        precision_sparsity: as `sparsity`, for the errors' precisions, γ₂.
        distances: a symmetric store-by-store table. Nearer stores are fused more strongly.
        traits: in place of `distances`, a table with the group column and a column per trait.
            Stores with like traits are fused more strongly.
        errors: "within" lets errors correlate inside a store, and "across" between stores too.
        likelihood: a `VectorGaussian` of your own, in place of `log` and `difference`.
        terms: further terms, by name. They must give `[..., column, series, period]`.
    """

    default_method = "proximal"

    def __init__(
        self,
        panel: Panel,
        series: Iterable[str],
        lags: int | str = 1,
        *,
        exogenous: Iterable[str] | None = None,
        log: bool | Iterable[str] = False,
        difference: bool | Iterable[str] = False,
        zeros: Any = None,
        penalty: str = "adaptive",
        fusion: Strength = None,
        sparsity: Strength = None,
        precision_fusion: Strength = None,
        precision_sparsity: Strength = None,
        distances: pd.DataFrame | None = None,
        traits: pd.DataFrame | None = None,
        errors: str = "within",
        likelihood: Likelihood | None = None,
        terms: Mapping[str, Term] | None = None,
    ) -> None:
        term = Autoregression(
            lags,
            exogenous or (),
            zeros=zeros,
            penalty=penalty,
            fusion=fusion,
            sparsity=sparsity,
            distances=distances,
            traits=traits,
            precision_fusion=precision_fusion,
            precision_sparsity=precision_sparsity,
            errors=errors,
        )
        vector = VectorGaussian(series, log=log, difference=difference)
        refuse_likelihood_options(
            likelihood, log=log is not False, difference=difference is not False
        )
        if isinstance(likelihood, str):
            raise ValueError(
                f"A VAR's errors are jointly normal, so {likelihood!r} cannot join it."
            )
        chosen = vector if likelihood is None else checked_likelihood(vector.targets, likelihood)
        super().__init__(panel, chosen, with_user_terms({"var": term}, terms))
        self.strengths, self.across = term.strengths, term.across

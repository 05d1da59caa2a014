"""The multi-class vector autoregression of Wilms, Barbaglia and Croux."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from torch import Tensor

from torchdemand.data.panel import Panel
from torchdemand.errors import choose
from torchdemand.modules import Autoregression, Model, VectorGaussian
from torchdemand.modules.model import Batch
from torchdemand.modules.var.forecast import forecast

Strength = float | Iterable[float] | None


class MultiStoreVAR(Model):
    """A sparse VAR for each store, whose coefficients and error precisions are fused across stores.

    Args:
        series: the columns to model. With items, each item and column is a series.
        log, difference: true, or the columns to transform. Forecasts undo both.
        fusion, sparsity: the strengths on the coefficients, the paper's λ₁ and λ₂. Each is a
            number, a list to select from, or None to select on a grid computed from the data.
        precision_fusion, precision_sparsity: the same for the error precisions, γ₁ and γ₂.
        errors: "across" lets errors correlate between stores too.

    The other arguments are those of `Autoregression`.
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
    ) -> None:
        given = {
            "fusion": fusion,
            "sparsity": sparsity,
            "precision_fusion": precision_fusion,
            "precision_sparsity": precision_sparsity,
        }
        strengths = {name: _grid(name, value) for name, value in given.items()}
        single = {
            name: grid[0] for name in ("fusion", "sparsity") if len(grid := strengths[name]) == 1
        }
        term = Autoregression(
            lags,
            exogenous or (),
            zeros=zeros,
            penalty=penalty,
            distances=distances,
            traits=traits,
            **single,
        )
        super().__init__(
            panel, VectorGaussian(series, log=log, difference=difference), {"var": term}
        )
        self.strengths = strengths
        self.across = choose("errors", errors, {"within": False, "across": True})

    def outlook(self, batch: Batch, probability: Tensor) -> tuple[Tensor, Tensor]:
        return forecast(self.terms["var"], batch.terms["var"], probability)


def _grid(name: str, value: Strength) -> list[float]:
    grid = (
        []
        if value is None
        else sorted(map(float, value if isinstance(value, Iterable) else [value]), reverse=True)
    )
    if not all(0 <= each < float("inf") for each in grid):
        raise ValueError(
            f"{name} must be zero or positive, not {value}. Leave it out to have it selected."
        )
    return grid

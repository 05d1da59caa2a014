"""The term of a vector autoregression."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.data.distances import pair_weights
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.series import carried_forward
from torchdemand.errors import DataError, check_count, choose, listing, one_of
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.term import Data, Term
from torchdemand.modules.var.forecast import forecast
from torchdemand.modules.var.regression import Regression, lagged
from torchdemand.modules.var.vector import VectorGaussian, labels_by_item
from torchdemand.penalties import L1, Fusion, GroupLasso

Strength = float | Iterable[float] | None

STRENGTHS = ("fusion", "sparsity", "precision_fusion", "precision_sparsity")
_MOST_LAGS = 4
_LEAST_ROWS = 3


class Autoregression(Term):
    """`y[t] = intercept + Σ_lag B[lag] y[t - lag] + Γ exogenous[t]`, for each group.

    `coefficient` is `[group, response, lag and impulse]`: `B[i, j]` is the effect of j on i.

    Args:
        lags: the order, or "bic" to choose it from least squares, up to four.
        exogenous: unpenalised columns that act in the same period. Forecasts need their values.
        zeros: (response, impulse) pairs fixed at zero, by variable or by column; or a boolean
            `[response, impulse]` array that is true there.
        penalty: "adaptive" or "lasso" on each coefficient, or "group" on each item's impulses.
        fusion: how strongly the stores' coefficients are drawn together, the paper's λ₁: a number,
            a list to select from, or None to select on a grid computed from the data.
        sparsity: likewise, how strongly they are drawn to zero, λ₂.
        distances: a symmetric store-by-store table. Nearer stores are fused more strongly.
        traits: in place of `distances`, a table with the group column and a column per trait.
            Stores with like traits are fused more strongly.
        precision_fusion: as `fusion`, for the errors' precisions, γ₁.
        precision_sparsity: as `sparsity`, for the errors' precisions, γ₂.
        errors: "across" lets errors correlate between groups too.
    """

    capabilities = ("dynamics",)
    reads_target = True
    centre: Tensor
    spread: Tensor
    mean: Tensor
    free: Tensor
    blocks: Tensor | None

    def __init__(
        self,
        lags: int | str = 1,
        exogenous: Iterable[str] = (),
        *,
        zeros: Any = None,
        penalty: str = "adaptive",
        fusion: Strength = None,
        sparsity: Strength = None,
        distances: pd.DataFrame | None = None,
        traits: pd.DataFrame | None = None,
        precision_fusion: Strength = None,
        precision_sparsity: Strength = None,
        errors: str = "within",
    ) -> None:
        super().__init__(column_list("exogenous", exogenous))
        self.lags = 0 if lags == "bic" else check_count("lags (or 'bic')", lags)
        self.kind = one_of("penalty", penalty, ("adaptive", "lasso", "group"))
        self.across = choose("errors", errors, {"within": False, "across": True})
        given = (fusion, sparsity, precision_fusion, precision_sparsity)
        self.strengths = {name: _grid(name, x) for name, x in zip(STRENGTHS, given, strict=True)}
        self._given = (zeros, distances, traits)

    def attach(self, likelihood: Likelihood) -> None:
        if not isinstance(likelihood, VectorGaussian):
            raise ValueError(
                f"Autoregression cannot join {type(likelihood).__name__}: it explains several "
                "series with correlated errors, and so needs a VectorGaussian likelihood."
            )
        self._vector = (likelihood,)  # in a tuple, or it would become a submodule

    @property
    def vector(self) -> VectorGaussian:
        """The model's likelihood, which names and scales the variables."""
        return self._vector[0]

    def setup(self, panel: Panel, target: TargetScale) -> None:
        zeros, distances, traits = self._given
        panel = panel.to("cpu", torch.float64)
        vector, variables = self.vector, self.vector.variables
        others = self._exogenous(panel)
        values = vector.to_grid(vector.prepare(panel))
        self.register_buffer("centre", others.nanmean((0, 1)).nan_to_num(0))
        spread = (others - self.centre).square().nanmean((0, 1)).sqrt().nan_to_num(1)
        self.register_buffer("spread", spread.where(spread > 0, 1))
        self.register_buffer("mean", values.nanmean(1, keepdim=True))
        self.lags = self.memory = self.lags or _best_order(values, others)
        rows = _complete_rows(values, others, self.lags)
        self._check_length(panel, rows, others.shape[-1])
        vector.check_distinct(panel, values.numpy(), rows.numpy())

        self.register_buffer("free", constant(np.tile(~self._zeros(zeros), self.lags)))
        lag, _, item = np.indices((self.lags, len(vector.names), vector.items))
        blocks = torch.from_numpy((lag * vector.items + item).ravel())
        self.register_buffer("blocks", blocks if self.kind == "group" else None)
        regression = self.regression(self.prepare(panel), values, rows)
        self.ridge = regression.best_ridge()
        self.pair_weights = pair_weights(panel, distances, traits)
        axes: dict[str, Any] = {"group": panel.groups, "response": variables}
        impulses = [f"{name} lag {lag + 1}" for lag in range(self.lags) for name in variables]
        grids = (self.strengths[name] for name in STRENGTHS[:2])
        fusion, sparsity = (grid[0] if len(grid) == 1 else None for grid in grids)
        penalty = self.penalty_for(fusion, sparsity, self.weights(regression))
        unit = vector.unit[:, None] / vector.unit.repeat(self.lags)
        self.coefficient = Param(axes | {"impulse": impulses}, penalty=penalty, unit=unit)
        regressors = labels_by_item(self.columns, panel)
        unit = vector.unit[:, None] / torch.cat([self.spread.new_ones(1), self.spread])
        start = regression.others(0 * regression.cross)
        self.others = Param(axes | {"regressor": ["intercept", *regressors]}, unit=unit, init=start)

    def weights(self, regression: Regression) -> Tensor:
        """Each coefficient's weight in the sparsity penalty: one for the lasso, or else adaptive.

        Args:
            regression: the training data, from the method of that name.
        """
        if self.kind == "lasso":
            return torch.ones_like(regression.cross)
        return regression.adaptive_weights(self.ridge, self.blocks)

    def penalty_for(self, fusion: float | None, sparsity: float | None, weights: Tensor) -> Fusion:
        """The penalty on `coefficient` at these strengths.

        Args:
            fusion: the strength between groups, or None while it is still to be selected.
            sparsity: the strength toward zero, likewise.
            weights: from the method of that name.
        """
        inner = L1(sparsity) if self.blocks is None else GroupLasso(self.blocks.tolist(), sparsity)
        inner.weights = weights
        return Fusion(fusion, inner, pair_weights=self.pair_weights, axis=-3).to(weights.device)

    def prepare(self, panel: Panel) -> Data:
        vector = self.vector
        values = vector.to_grid(vector.prepare(panel))
        levels = vector.levels(panel)
        others = ((self._exogenous(panel) - self.centre) / self.spread).nan_to_num(0)
        first = carried_forward(levels.reshape(-1, panel.shape[1]))[:, 0]
        first = first.reshape(*levels.shape[:2], 1)
        return {
            "values": values,
            "lagged": lagged(values, self.lags).nan_to_num(0),
            "others": pad(others, (1, 0), value=1.0),
            "levels": vector.to_grid(panel.tensor(levels)) / vector.unit,
            "first": vector.to_grid(panel.tensor(first)) / vector.unit,
        }

    def regression(self, data: Data, values: Tensor, rows: Tensor) -> Regression:
        """Each group's least-squares problem, with the intercept and exogenous columns taken out.

        Args:
            data: from `prepare`.
            values: the scaled series, `[group, period, variable]`.
            rows: `[group, period]`, true where a period counts.
        """
        return Regression(values, self.lags, data["others"].to(values), rows)

    def scored(self, panel: Panel) -> np.ndarray:
        values = self.vector.to_grid(self.vector.prepare(panel))
        rows = _complete_rows(values, self._exogenous(panel), self.lags)
        return rows.cpu().numpy()[panel.series_group]

    def forward(self, data: Data) -> Tensor:
        from_lags = data["lagged"] @ (self.coefficient() * self.free).mT
        return self.vector.from_grid(from_lags + data["others"] @ self.others().mT)

    def outlook(
        self, data: Data, predictor: Tensor, probability: Tensor, likelihood: Likelihood
    ) -> tuple[Tensor, Tensor]:
        usual = self.mean[:, 0]
        return forecast(self.vector, self.companion(), usual, data, predictor, probability)

    def companion(self) -> Tensor:
        """The transition of the stacked lags, `[..., group, state, state]`."""
        b = self.coefficient() * self.free
        size, state = b.shape[-2:]
        shift = torch.eye(state - size, state, dtype=b.dtype, device=b.device)
        return torch.cat([b, shift.expand(*b.shape[:-2], -1, -1)], -2)

    def _check_length(self, panel: Panel, rows: Tensor, exogenous: int) -> None:
        if (short := (rows.sum(-1) < _LEAST_ROWS + exogenous).numpy()).any():
            groups = listing(np.array(panel.groups, dtype=object)[short])
            names = "The data" if panel.group is None else f"{panel.group} {groups}"
            raise DataError(
                f"{names} has too few complete periods of {panel.time!r} for {self.lags} lag(s). "
                "Drop it, or use fewer lags."
            )

    def _exogenous(self, panel: Panel) -> Tensor:
        columns = np.array([panel.array(name) for name in self.columns]).reshape(-1, *panel.shape)
        return self.vector.to_grid(panel.tensor(columns))

    def _zeros(self, zeros: Any) -> np.ndarray:
        variables = self.vector.variables
        mask = np.zeros((len(variables),) * 2, dtype=bool)
        if zeros is not None and np.asarray(zeros).dtype == bool:
            if np.shape(zeros) != mask.shape:
                raise ValueError(f"zeros must be {mask.shape}, for {listing(variables)}.")
            return np.asarray(zeros)
        members = {name: [index] for index, name in enumerate(variables)}
        by_column = np.arange(len(variables)).reshape(-1, self.vector.items).tolist()
        members |= dict(zip(self.vector.names, by_column, strict=True))
        for response, impulse in () if zeros is None else zeros:
            rows, columns = (choose("series", name, members) for name in (response, impulse))
            mask[np.ix_(rows, columns)] = True
        return mask


def _complete_rows(values: Tensor, exogenous: Tensor, lags: int) -> Tensor:
    """`[group, period]`: where the period and its lags are complete."""
    return ~torch.cat([values, lagged(values, lags), exogenous], -1).isnan().any(-1)


def _best_order(values: Tensor, exogenous: Tensor) -> int:
    """The lag order with the least BIC, among those that leave enough periods."""
    size, others = values.shape[-1], pad(exogenous, (1, 0), value=1.0)
    complete = {lags: _complete_rows(values, exogenous, lags) for lags in range(1, _MOST_LAGS + 1)}
    spare = {lags: rows.sum(-1).min() - size * (lags + 1) for lags, rows in complete.items()}
    orders = [lags for lags, rows in spare.items() if rows > others.shape[-1]]

    def bic(lags: int) -> float:
        regression = Regression(values, lags, others, complete[orders[-1]])
        errors = regression.residuals(regression.ridge(1e-10))
        misfit = regression.count * (errors.mT @ errors).slogdet().logabsdet
        return float((misfit + lags * size**2 * regression.count.log()).sum())

    return min(orders, key=bic) if len(orders) > 1 else 1


def _grid(name: str, value: Strength) -> list[float]:
    listed = [] if value is None else value if isinstance(value, Iterable) else [value]
    grid = sorted(map(float, listed), reverse=True)
    if not all(0 <= each < float("inf") for each in grid):
        raise ValueError(
            f"{name} must be zero or positive, not {value}. Leave it out to have it selected."
        )
    return grid

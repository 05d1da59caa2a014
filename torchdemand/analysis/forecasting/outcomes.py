"""Joint draws of the target in every cell, which can be summed.

`predict` gives all cells of a draw the same quantile of the noise. Here each has noise of its own,
correlated as the likelihood says, and a lagged target passes it on to later periods.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdemand.analysis.draws import MOST_DRAWS, Draws, Fitted, draw_count
from torchdemand.core.param import latents_of
from torchdemand.modules.likelihoods.lagged import errors_at
from torchdemand.modules.likelihoods.sampling import as_draws
from torchdemand.modules.predictor import Batch, propagates_errors


@dataclass(frozen=True)
class _Repeated(Draws):
    """A point estimate as many draws, which differ only in their noise."""

    def __len__(self) -> int:
        return MOST_DRAWS

    def using(self, part: slice) -> AbstractContextManager[None]:  # type: ignore[override]
        return super().using(slice(1))


class OutcomeSimulator:
    """Simulates a fit's target, `[draw, (column,) series, period]`, in the user's units."""

    def __init__(self, fit: Fitted) -> None:
        self.fit, self.model = fit, fit.model
        self.likelihood: Any = fit.model.likelihood
        across = any(getattr(x, "across", False) for x in fit.model.terms_with("dynamics").values())
        self._across = _matrix_root(self._covariance_across()) if across else None

    def draws(self) -> Draws:
        """The fit's draws. A point estimate is repeated, with any moving baseline drawn anew."""
        draws, count = Draws.of(self.fit), draw_count(self.fit.panel)
        if len(draws) > 1:
            return draws
        if latents_of(self.model):
            return draws.repeated(count).completed(self.fit.panel)
        return _Repeated(self.model, draws.values)

    @property
    def can_sum_periods(self) -> bool:
        """Whether draws are joint over time, which they are not if a lag has its own `outlook`."""
        return not self.model.lagged_terms or self._is_var or propagates_errors(self.model)

    def noise_groups(self) -> Any:
        """`[series]`: a code that is equal for series whose noise is correlated."""
        panel = self.fit.panel
        if self._across is not None:
            return 0 * panel.series_group
        if self.likelihood.joins_items:
            return panel.series_group
        return panel.series_group * len(panel.items) + panel.series_item

    @torch.no_grad()
    def training_errors(self) -> Tensor:
        """Residuals of comparable size, and zero where the target was not observed."""
        batch = self.model.prepare(self.fit.panel)
        if self.likelihood.additive_errors:
            return torch.where(batch.observed, batch.target - self.model(batch), 0)
        mean = self.model.expected(batch)
        return torch.where(batch.observed, (batch.target - mean) / mean.sqrt(), 0)

    @as_draws()
    def simulate(self, batch: Batch, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """The mean and an outcome under each of the `count` draws that the model has taken."""
        model, generator = self.model, torch.Generator().manual_seed(seed)

        def normal() -> Tensor:
            shape = count, *batch.target.shape
            return torch.randn(shape, generator=generator, device="cpu").to(batch.target)

        if not (self._is_var or propagates_errors(model)):
            mean, outcome = model.outlook(batch, self._probabilities(normal()))
            # The mean may use the residuals' own distribution, so rescale for sums to match it.
            return mean, outcome * self.likelihood._excess_mean()
        name, predictor = model.lagged_terms[0], model(batch)
        term, data, half = model.terms[name], batch.terms[name], predictor.new_full((1, 1, 1), 0.5)
        mean = model.outlook(batch, half)[0]
        if self._is_var:
            # A VAR is linear, so adding errors to the predictor and taking the median gives a path.
            shocked = predictor + self._vector_errors(normal())
            return mean, term.outlook(data, shocked, half, self.likelihood)[1]
        levels = self._probabilities(normal())
        errors = errors_at(self.likelihood, predictor, levels, partial(term.propagate, data))
        path, initial_spread = term.propagate(data, predictor + errors, predictor.new_zeros(()))
        return mean, self.likelihood.to_units(path + initial_spread * normal())

    @property
    def _is_var(self) -> bool:
        return self.likelihood.joins_items and bool(self.model.terms_with("dynamics"))

    def _probabilities(self, white: Tensor) -> Tensor:
        """Each cell's quantile of its own noise."""
        white = self.likelihood.correlated(white)
        least = torch.finfo(white.dtype).eps
        return torch.special.ndtr(white).clamp(least, 1 - least)

    def _vector_errors(self, white: Tensor) -> Tensor:
        grid = self.likelihood.to_grid(white)  # [draw, group, period, variable]
        if self._across is None:
            return self.likelihood.from_grid(grid @ _matrix_root(self.likelihood.covariance()).mT)
        joined = grid.transpose(1, 2).flatten(2) @ self._across.mT
        return self.likelihood.from_grid(joined.unflatten(2, (grid.shape[1], -1)).transpose(1, 2))

    @torch.no_grad()
    def _covariance_across(self) -> Tensor:
        """The errors' covariance across groups, from residuals, since a fit does not keep it."""
        likelihood, errors = self.likelihood, self.training_errors()
        side_by_side = likelihood.to_grid(errors).transpose(0, 1).flatten(1)
        spread = likelihood.covariance().diagonal(dim1=-2, dim2=-1).sqrt().flatten()
        scaled = side_by_side * spread / side_by_side.norm(dim=0)
        return scaled.T @ scaled


def _matrix_root(covariance: Tensor) -> Tensor:
    """R with R Rᵀ = covariance, even if the covariance is singular."""
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt()[..., None, :]

"""A price system as a batch of regressions, one per row of the elasticity matrix."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchdemand.core.param import SERIES, Param
from torchdemand.modules.baseline.protocol import Covariance, whitened_baselines
from torchdemand.modules.model import Model
from torchdemand.modules.predictor import Batch
from torchdemand.modules.price.system import PriceSystem
from torchdemand.priors.substitution import Substitution

_SVD_NUMBERS = 2_000_000


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """`[equation or 1, a, b]` times `[chain, equation, b]`, with no copy per chain."""
    if matrix.dim() == 4:  # a matrix for each chain
        return (matrix @ vector[..., None])[..., 0]
    if len(matrix) == 1:
        return vector @ matrix[0].mT
    return torch.bmm(vector.transpose(0, 1), matrix.mT).transpose(0, 1)


@dataclass(frozen=True)
class Rotated:
    """The regressions in the basis of their prices' left singular vectors.

    That leaves at most one row for each price. If `Equations.complete`, all equations share one
    basis, and `prices` then includes each equation's own price.
    """

    prices: Tensor  # [equation or 1, row, price]
    eigenvalues: Tensor  # [equation or 1, row]
    columns: Tensor  # [equation, row, column]
    outside_gram: Tensor  # [equation, column, column] of the columns' part outside that basis

    @cached_property
    def gram(self) -> Tensor:
        """Each equation's Gram matrix of its prices and then its columns."""
        design = torch.cat([self.prices.expand(*self.columns.shape[:-1], -1), self.columns], -1)
        gram, prices = design.mT @ design, self.prices.shape[-1]
        gram[..., prices:, prices:] += self.outside_gram
        return gram


class Equations:
    """target = prices @ cross + columns @ others + noise, with zeros in the unobserved rows.

    An equation belongs to a product, or to a series with `by_group`. Its rows are the periods of
    each of its stores in turn, and a store's position there is its `slot`. The `others` are the own
    elasticity and the equation's coefficients in each linear term. The target is the last of
    `columns`. Under a baseline the rows are whitened, so that their errors are independent.
    """

    def __init__(self, model: Model, batch: Batch, name: str) -> None:
        system: PriceSystem = model.terms[name]
        self.system, data, observed = system, batch.terms[name], batch.observed
        (groups, items), (series, periods) = system.grid, observed.shape
        count = series if system.by_group else items
        numbers = torch.arange(count, device=model.device)
        self.of_series = numbers if system.by_group else system.series_item
        self.item = system.series_item if system.by_group else numbers
        self.slot = torch.zeros_like(self.of_series) if system.by_group else system.series_group
        self.slots = 1 if system.by_group else groups
        self.all_prices = data["prices"]

        def laid_out(cells: Tensor) -> Tensor:
            """`[column, series, period]` as `[equation, row, column]`."""
            grid = cells.new_zeros(count, self.slots, periods, len(cells))
            grid[self.of_series, self.slot] = (cells * observed).permute(1, 2, 0)
            return grid.flatten(1, 2)

        self.params: list[Param] = [system.own]
        blocks = [laid_out(data["own"][None])]
        prior = system.cross.prior
        #: The `Substitution` prior, if any. Its mean becomes a column, and it rescales the prices.
        self.substitution = prior if isinstance(prior, Substitution) else None
        if self.substitution:
            self.params.append(self.substitution.rivalry)
            shares = self.substitution.share[self.of_series]
            blocks.append(laid_out(self._weighted_prices(shares)[None]))
        target, counts = batch.target, torch.ones_like(batch.target)
        baselines = whitened_baselines(model)
        self.covariance: Covariance | None = None
        for key, inputs in batch.terms.items():
            if (baseline := baselines.get(key)) is not None:
                self.covariance = baseline.covariance(inputs, observed)
                target, counts = baseline.to_explain(inputs, target), baseline.counts(inputs)
            elif (term := model.terms[key]) is not system:
                block = laid_out(term.features(inputs).expand(-1, series, periods))
                if self.by_slot(term.coefficient):
                    eye = torch.eye(self.slots, dtype=block.dtype, device=block.device)
                    in_slot = eye.repeat_interleave(periods, 0)
                    block = (in_slot[:, :, None] * block[:, :, None]).flatten(2)
                self.params.append(term.coefficient)
                blocks.append(block)
        self.widths = [block.shape[-1] for block in blocks]
        self.columns = torch.cat([*blocks, laid_out(target[None])], -1)
        self.observed = laid_out(torch.ones_like(batch.target)[None])[..., 0]
        self.counts = laid_out(counts[None]).sum((1, 2))
        alike = not (system.by_group or self.substitution or self.covariance)
        #: Whether all equations have the same prices in the same rows.
        self.complete = alike and bool((self.observed == self.observed[0]).all())

    def by_slot(self, param: Param) -> bool:
        """Whether a coefficient differs between the stores of one equation, as intercepts do."""
        return self.slots > 1 and SERIES in param.dims

    def prices(self, part: slice) -> Tensor:
        """`[equation, row, price]` for some equations, without their own prices."""
        if self.system.by_group:
            prices = self.all_prices[self.system.series_group[part]].mT
        else:
            prices = self.all_prices.mT.flatten(0, 1)
        return prices * self.observed[part, :, None] * self._price_multipliers(part)[:, None]

    def _price_multipliers(self, equations: slice | Tensor) -> Tensor:
        """`[equation, price]`: what each price is multiplied by, which is zero for the own one."""
        mask = self.system.cross.get_buffer("mask")[equations]
        return mask * self.substitution.reach[equations] if self.substitution else mask

    def _weighted_prices(self, weights: Tensor) -> Tensor:
        """`[series, period]`, from `[series, price]` weights on the prices in its group."""
        system = self.system
        grid = weights.new_zeros(*system.grid, system.grid[1])
        grid[system.series_group, system.series_item] = weights
        return (grid @ self.all_prices)[system.series_group, system.series_item]

    def _independent(self, part: slice) -> tuple[Tensor, Tensor]:
        """The prices and the columns of some equations, in rows with independent errors."""
        if self.covariance is None:
            return self.prices(part), self.columns[part]
        series = self.covariance.members(part)
        equation, slot = self.of_series[series], self.slot[series]
        # Whitening gives unseen cells no weight, so the prices need no mask.
        prices = self.all_prices[self.system.series_group[series]].mT
        columns = self.columns.unflatten(1, (self.slots, -1))[equation, slot]
        cells = torch.cat([prices.mul_(self._price_multipliers(equation)[:, None]), columns], -1)
        rows = self.covariance.whitened(part, cells)
        return rows[..., : prices.shape[-1]], rows[..., prices.shape[-1] :]

    @cached_property
    def rotated(self) -> Rotated:
        if self.complete:
            prices = self.all_prices.mT.flatten(0, 1) * self.observed[0, :, None]
            pieces = [_rotate(prices[None], self.columns)]
        else:
            size = max(_SVD_NUMBERS // (self.columns.shape[1] * self.system.grid[1]), 1)
            parts = (slice(first, first + size) for first in range(0, len(self.columns), size))
            pieces = [_rotate(*self._independent(part)) for part in parts]
        return Rotated(*map(torch.cat, zip(*pieces, strict=True)))

    def gather(self, values: list[Tensor], chains: int, fill: float = 0.0) -> Tensor:
        """Join a value for each of `params` into one tensor, `[chain, equation, column]`."""
        joined = []
        for param, value in zip(self.params, values, strict=True):
            value = value.expand(chains, *param.shape)
            if self.by_slot(param):
                grid = value.new_full((chains, len(self.item), self.slots, param.shape[-1]), fill)
                grid[:, self.of_series, self.slot] = value
                value = grid.flatten(2)
            joined.append(value)
        return torch.cat(joined, -1)

    def others(self, state: dict[Param, Tensor]) -> Tensor:
        """The current values of `params`, gathered."""
        return self.gather([state[param] for param in self.params], len(state[self.system.own]))

    def scatter(self, joined: Tensor) -> dict[Param, Tensor]:
        """The inverse of `gather`."""
        values = dict(zip(self.params, joined.split(self.widths, -1), strict=True))
        for param in filter(self.by_slot, self.params):
            grid = values[param].unflatten(-1, (self.slots, -1))
            values[param] = grid[:, self.of_series, self.slot]
        return values

    def prior(self, chains: int) -> tuple[Tensor, Tensor]:
        """The current prior mean and standard deviation of the `others`."""
        locs, scales = zip(*(param.moments() for param in self.params), strict=True)
        return self.gather(list(locs), chains), self.gather(list(scales), chains, fill=1.0)


def _rotate(prices: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of `Rotated` for these regressions."""
    if prices.shape[1] <= prices.shape[2]:
        basis = torch.linalg.eigh(prices @ prices.mT).eigenvectors
    else:
        orthonormal, triangle = torch.linalg.qr(prices)
        basis = orthonormal @ torch.linalg.eigh(triangle @ triangle.mT).eigenvectors
    rotated, inside = basis.mT @ prices, basis.mT @ columns
    outside = columns - basis @ inside
    return rotated, rotated.square().sum(-1), inside, outside.mT @ outside

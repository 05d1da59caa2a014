"""How a store's products share their shoppers: a close relative of the nested logit.

A product's *pull* `u` is what its price and promotions add to its log units, before rivals count.
Each group of the product tree, and the whole store, has an index: the log of its products' mean of
exp(u), weighted by their usual units. Log units then move by `u - Σ rivalry[level] index[level]`.
The rivalries are positive and sum to under one, so what a product loses goes in part to its
neighbours, and the rest leaves.

An index also counts shoppers who buy nothing, as if the products had the share `inside` of all. If
that equals the only rivalry, this is a plain logit. At one, the market has no limit.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdemand.core.component import constant
from torchdemand.data.panel import Panel
from torchdemand.data.tree import ProductTree

MOST_PULL = 6.0
MOST_CHANGE = 1.0  # of a log price, beyond which its bend goes on in a line


class Shelf(NamedTuple):
    """What shoppers see, each `[series, period]`. Prices are logs, less their usual level."""

    price: Tensor
    regular: Tensor
    promoted: Tensor  # the pull of features and displays
    listed: Tensor  # one where the product is on the shelf


def nested_groups(panel: Panel, tree: ProductTree | None) -> np.ndarray:
    """`[level, item]`: the whole store, and then each level of the tree that divides it further."""
    found = [np.zeros(len(panel.items), np.int64)]
    for _, group in tree.groups(panel.items) if tree else []:
        found += [group] * bool(found[-1].max() < group.max() < len(group) - 1)
    return np.array(found)


class GroupSums(nn.Module):
    """For each level, sums over the other products of a series' group and store."""

    cell: Tensor  # [level, series]

    def __init__(self, store: np.ndarray, groups: np.ndarray) -> None:
        super().__init__()
        keys = np.broadcast_arrays(np.arange(len(groups))[:, None], store, groups)
        cells, cell = np.unique(np.reshape(keys, (3, -1)), axis=1, return_inverse=True)
        self.count = cells.shape[1]
        self.register_buffer("cell", torch.from_numpy(cell.reshape(groups.shape)), False)

    def forward(self, values: Tensor) -> Tensor:
        """`[level, series, column]`, of values that broadcast to that shape."""
        values = values.expand(*self.cell.shape, values.shape[-1])
        sums = values.new_zeros(self.count, values.shape[-1])
        return sums.index_add(0, self.cell.flatten(), values.flatten(0, 1))[self.cell] - values

    def mean(self, values: Tensor, weights: Tensor) -> Tensor:
        """Each level's weighted mean, in which a series counts itself. An empty group has zero."""
        weighted = values * weights
        total = self(weights) + weights
        return (self(weighted) + weighted) / total.where(total > 1e-9, torch.inf)

    def index(self, pull: Tensor, weights: Tensor, inside: Tensor) -> Tensor:
        rise = self.mean(pull.clamp(-MOST_PULL, MOST_PULL).expm1(), weights)
        return (inside * rise).log1p() / inside


class Shares(nn.Module):
    """The effects of `Switching`, and their derivatives.

    Each effect is taken less its straight line through the training data, since the price term has
    that line already. Like that term's, the line is the same in all stores.
    """

    slope: Tensor  # [series, 1] of the pull's line, by log price
    bend: Tensor  # [series, 1] zero if the pull is linear in the log price, and one if in the price
    rivalry: Tensor  # [level, series, 1]
    inside: Tensor  # [series, 1], the same for all
    weight: Tensor  # [series, 1] usual units
    chord: Tensor  # [level, series, 1] the slope of each index's line, by a series' pull
    to_rivals: Tensor  # the same, as far as the price term can give it to rivals
    bend_chord: Tensor  # [series, 1]
    lasting = 1.0  # zero where a lasting change is like any other

    def __init__(
        self, rivals: GroupSums, item: np.ndarray, shelf: Shelf, units: Tensor, *found: Tensor
    ) -> None:
        super().__init__()
        self.rivals = rivals
        self._keep(bend_chord=bend_line(shelf, item))
        self._keep(**dict(zip(("slope", "bend", "rivalry", "inside"), found, strict=True)))
        pull = logs = self.pull(shelf).clamp(-MOST_PULL, MOST_PULL)
        for _ in range(3):
            self._keep(weight=usual_units(units, ~units.isnan(), logs))
            logs = pull - (self.rivalry * self._index(pull, shelf)).sum(0)
        alone = (
            (self.inside * share * pull.expm1()).log1p() / self.inside
            for share in self._shares(self.weight * shelf.listed)
        )
        chord = torch.stack([_line(each, pull, shelf.listed, item) for each in alone])
        self._keep(chord=chord, to_rivals=chord)

    def pull(self, shelf: Shelf) -> Tensor:
        return self.slope * shelf.price + self.bend * self._bent(shelf) + shelf.promoted

    def forward(self, shelf: Shelf) -> Tensor:
        """`[effect, series, period]`, of those that a lasting change of price moves."""
        pull, bent = self.pull(shelf), self._bent(shelf)
        line = self.rivals(self.to_rivals * self.slope * shelf.price * shelf.listed)
        line = line + self.chord * (pull - self.bend * bent)
        taken = (self.rivalry * (self._index(pull, shelf) - line)).sum(0)
        drawn, total = self._drawn(pull, shelf)
        sums = ((x, self.rivals(drawn * x) + drawn * x) for x in self._more(shelf))
        net = [x - (self.rivalry * each / total).sum(0) for x, each in sums]
        return torch.stack([self.bend * bent - taken, *net])

    def stocked(self, shelf: Shelf) -> Tensor:
        """`[series, period]`: what rivals' deals took in the last two periods."""
        weights = self.weight * shelf.listed
        won = (self.slope * (shelf.price - shelf.regular)).clamp(0, MOST_PULL).expm1() * weights
        taken = (self.rivals(won) / (self.rivals(weights) + weights).clamp_min(1e-9)).log1p()
        padded = pad(-(self.rivalry * taken).sum(0), (2, 0))
        return padded[:, :-2] + padded[:, 1:-1]

    def derivatives(self, shelf: Shelf) -> tuple[Tensor, Tensor]:
        """By the log prices of one period, as a lasting change moves them.

        Returns:
            `own`, `[effect, series]`, and `indexed`, `[effect, level, series]`. The derivative of
            i's effect by a rival j's price is -Σ rivalry[level, i] indexed[level, j], over the
            levels at which they share a group.
        """
        pull = self.pull(shelf)
        drawn, total = self._drawn(pull, shelf)
        share = drawn / total
        bent = self.slope * (shelf.price.clamp(-MOST_CHANGE, MOST_CHANGE).expm1() - self.bend_chord)
        steep = (self.slope + self.bend * bent) * (pull.abs() < MOST_PULL)
        own = [self.bend * bent - (self.rivalry * (share * steep - self.chord * self.slope)).sum(0)]
        indexed = [share * steep - self.to_rivals * self.slope * shelf.listed]
        for more, slope in zip(self._more(shelf), (self.lasting * self.slope, bent), strict=True):
            mean = self.inside * (self.rivals(drawn * more) + drawn * more) / total
            indexed.append(share * (slope + steep * (more - mean)))
            own.append(slope - (self.rivalry * indexed[-1]).sum(0))
        return torch.stack(own)[..., 0], torch.stack(indexed)[..., 0]

    def _index(self, pull: Tensor, shelf: Shelf) -> Tensor:
        return self.rivals.index(pull, self.weight * shelf.listed, self.inside)

    def _drawn(self, pull: Tensor, shelf: Shelf) -> tuple[Tensor, Tensor]:
        """Each index's slope by a series' pull is the first of these over the second."""
        usual = self.weight * shelf.listed
        drawn = usual * pull.clamp(-MOST_PULL, MOST_PULL).exp()
        blend = usual.lerp(drawn, self.inside)
        return drawn, (self.rivals(blend) + blend).clamp_min(1e-9)

    def _more(self, shelf: Shelf) -> tuple[Tensor, Tensor]:
        """What `lasting` and `bend` add to the pull. They count to first order."""
        return self.lasting * self.slope * shelf.regular, self._bent(shelf)

    def _bent(self, shelf: Shelf) -> Tensor:
        return self.slope * (bend_of(shelf.price) - self.bend_chord * shelf.price)

    def _shares(self, weights: Tensor) -> Tensor:
        return weights / (self.rivals(weights) + weights).clamp_min(1e-9)

    def _keep(self, **buffers: Tensor) -> None:
        for name, values in buffers.items():
            self.register_buffer(name, constant(values), persistent=False)


def usual_units(units: Tensor, seen: Tensor, logs: Tensor) -> Tensor:
    """`[series, 1]`: the units where `logs` is zero. A series that never sold gets very few."""
    sold, expected = (x.where(seen, 0).sum(1, keepdim=True) for x in (units, logs.exp()))
    usual = sold / expected.clamp_min(1e-9)
    return (usual / usual.mean().clamp_min(1e-300)).clamp_min(1e-4)


def bend_line(shelf: Shelf, item: np.ndarray) -> Tensor:
    return _line(bend_of(shelf.price), shelf.price, shelf.listed, item)


def bend_of(price: Tensor) -> Tensor:
    """What a pull that is linear in the price has beyond one that is linear in its log."""
    near = price.clamp(-MOST_CHANGE, MOST_CHANGE)
    return near.expm1() * (1 + price - near) - near


def _line(y: Tensor, x: Tensor, weights: Tensor, of_series: np.ndarray) -> Tensor:
    """`[series, 1]`: the slope of y on x within series, pooled over each item's stores."""
    mean = (x * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True).clamp_min(1)
    centred, item = (x - mean) * weights, torch.tensor(of_series, device=x.device)
    sums = torch.stack([(centred * each).sum(-1) for each in (y, x)], -1)
    sums = sums.new_zeros(int(item.max()) + 1, 2).index_add(0, item, sums)[item]
    return sums[:, :1] / (sums[:, 1:] + 1e-9)

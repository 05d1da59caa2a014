"""Cross elasticities that follow from the product tree, without a matrix of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.discrete import incidence
from torchdemand.analysis.draws import Draws, interval


@dataclass(frozen=True)
class TreeCross:
    """`cross[i, j] = size[j] Σ weight[i, level]`, over the levels at which one group holds both."""

    weight: np.ndarray  # [draw, level, item]
    group: np.ndarray  # [level, item]
    size: np.ndarray  # [item]

    @classmethod
    def of(cls, draws: Draws, term: Any) -> "TreeCross":
        group, inverse, size = term.shares()
        return cls(draws.map(lambda _: term.rivalry().mT, 1) * inverse, group, size)

    def times(
        self, values: np.ndarray, store: np.ndarray, item: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """The matrix, or its transpose, times `[draw or 1, series]`, within each store."""
        total: Any = 0
        for weight, group in zip(self.weight.swapaxes(0, 1), self.group, strict=True):
            cell = store * (group.max() + 1) + group[item]
            inner, outer = (weight[:, item], self.size[item])[:: 1 if transposed else -1]
            each = values * inner
            sums = each @ incidence(np.arange(len(cell)), cell, (len(cell), cell.max() + 1))
            total = total + outer * (sums[:, cell] - each)
        return total

    def between(self, item: np.ndarray, rival: np.ndarray, level: float) -> pd.DataFrame:
        """The mean and interval of each pair's elasticity. No pair is a product with itself."""
        so_far = np.pad(self.weight.cumsum(1), ((0, 0), (1, 0), (0, 0)))
        table = interval(so_far, level)
        shared = (self.group[:, item] == self.group[:, rival]).sum(0)
        chosen = table.to_numpy()[shared * len(self.size) + item] * self.size[rival, None]
        return pd.DataFrame(chosen, columns=table.columns)

    def nearest(self, count: int) -> pd.DataFrame:
        """For each `item`, up to so many of `rival`: the largest of its closest relatives."""
        items, pairs = pd.DataFrame({"item": np.arange(len(self.size))}), []
        by_size = np.argsort(-self.size, kind="stable")
        for group in self.group[::-1]:
            largest = pd.DataFrame({"rival": by_size, "group": group[by_size]}).groupby("group")
            pairs.append(items.assign(group=group).merge(largest.head(count + 1), on="group"))
        table = pd.concat(pairs)[["item", "rival"]].drop_duplicates().query("item != rival")
        return table.groupby("item").head(count)

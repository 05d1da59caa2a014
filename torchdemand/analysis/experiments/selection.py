"""Drawing the groups to treat, from those sets whose measured lift would be most precise."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchdemand.analysis.experiments.sales import Comparison, Sales, listed
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import DataError, listing

_CANDIDATES, _REHEARSED, _MOST_WORK = 1500, 300, 3e7
_OWN_SAY = 0.2
_GOOD, _LEAST_GOOD = 1.05, 4  # a good set's error over the best one's, and how many count anyway


class Selection:
    """The user's limits, and the groups' sizes and noises from a comparison of all of them."""

    def __init__(
        self,
        sales: Sales,
        whole: Comparison,
        must_treat: Any,
        never_treat: Any,
        neighbours: Any,
        max_share: float | None,
    ) -> None:
        if max_share is not None and not 0 < max_share <= 1:
            raise ValueError(f"max_share must be a share such as 0.2, not {max_share}.")
        self.labels, count = sales.panel.groups, len(sales.panel.groups)
        self.max_share = max_share or 1.0
        self.required = sales.units("must_treat", must_treat)
        self.usable = np.isin(np.arange(count), whole.controls)
        self.allowed = self.usable & ~np.isin(
            np.arange(count), sales.units("never_treat", never_treat)
        )
        self.near = np.zeros((count, count), bool)
        for pair in _pairs(neighbours):
            first, second = sales.units("neighbours", pair)
            self.near[first, second] = self.near[second, first] = True
        if len(bad := self.required[~self.allowed[self.required]]):
            raise DataError(
                f"must_treat names {listing(self.labels[at] for at in bad)}, which are in "
                "never_treat or lack recent sales."
            )
        rates = masked_mean(whole.sales, ~np.isnan(whole.sales)).clip(0) * self.usable
        self.share, self.variance = rates / rates.sum(), np.full(count, 1e6)
        self._model, alone = whole.model, np.arange(len(whole.controls))[:, None]
        self.variance[whole.controls] = self._model.noise_of(alone).clip(1e-6) ** 2

    def drawn(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
        """The treated groups and their controls, or None if the limits allow no set."""
        clash = self.near[self.required][:, self.required].any()
        if clash or not len(self.required) <= count <= self.allowed.sum():
            return None
        sets = np.unique(self._candidates(count, rng), axis=0)
        sets = sets[(sets.sum(1) == count) & (sets @ self.share <= self.max_share)]
        controls = self.usable & ~sets & ~(sets.astype(np.float32) @ self.near > 0)
        sets, controls = sets[controls.any(1)], controls[controls.any(1)]
        if not len(sets):
            return None
        weights = sets * self.share
        variance = weights**2 @ self.variance / weights.sum(1) ** 2 + 1 / (
            controls @ (1 / self.variance)
        )
        # That took the groups as independent. A set's own history has only a small say, since
        # the best of many sets has been lucky in it.
        best = variance.argsort()[: int(np.clip(_MOST_WORK / count**3, 10, _REHEARSED))]
        members = sets[best][:, self.usable].nonzero()[1].reshape(len(best), count)
        say = _OWN_SAY * min(self._model.before / 100, 1) ** 2
        errors = variance[best] ** ((1 - say) / 2) * self._model.noise_of(members) ** say
        good = max((errors <= _GOOD * errors.min()).sum(), min(_LEAST_GOOD, len(sets) // 4), 1)
        at = best[errors.argsort()[rng.integers(good)]]
        return np.flatnonzero(sets[at]), np.flatnonzero(controls[at])

    def why_not(self, count: int) -> str:
        return (
            f"No {count} of the {self.usable.sum()} groups with recent sales can be treated, and "
            "leave a control, within must_treat, never_treat, neighbours and max_share."
        )

    def _candidates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`[set, group]`. Each set grows by the group that helps most, give or take some noise."""
        groups = len(self.share)
        size = int(np.clip(_MOST_WORK / (count * groups), 50, _CANDIDATES))
        sets, rows = np.zeros((size, groups), bool), np.arange(size)
        sets[:, self.required] = True
        free = self.allowed & ~sets & ~self.near[self.required].any(0)
        noise = np.geomspace(0.01, 1, size)[:, None] * rng.gumbel(size=(size, groups))
        # Under a limit on the share, some sets save room for their later members.
        thrift = rng.exponential(size=(size, 1)) ** 2 * (self.max_share < 1) / self.max_share
        smallest = np.r_[0, np.sort(self.share[self.allowed]).cumsum()]
        squares = self.share**2 * self.variance
        for left in range(count - len(self.required) - 1, -1, -1):
            share = (sets @ self.share)[:, None] + self.share
            variance = ((sets @ squares)[:, None] + squares) / share.clip(1e-12) ** 2
            members = count - left
            score = members * np.log(variance.clip(1e-300)) + count * thrift * self.share - noise
            fits = free & (share + smallest[left] <= self.max_share)
            best = np.where(fits, score, np.inf).argmin(1)
            sets[rows, best] |= fits[rows, best]
            free &= ~sets & ~self.near[best]
        return sets


def _pairs(neighbours: Any) -> list[list[Any]]:
    if isinstance(neighbours, Mapping):
        return [[key, each] for key, others in neighbours.items() for each in listed(others)]
    pairs = [listed(pair) for pair in listed(getattr(neighbours, "values", neighbours))]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("neighbours must be pairs of groups, or a dict of each group's list.")
    return pairs

"""Where the units that a product loses go: to which rivals, or out of the table."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.discrete import summing_matrix
from torchdemand.analysis.draws import LEVEL, Fitted, interval, tails
from torchdemand.analysis.future import NoPlanError
from torchdemand.analysis.price.steady_state import LocalDemand, SteadyStateDemand
from torchdemand.analysis.price.tree_cross import TreeCross
from torchdemand.data.rivals import CLOSER
from torchdemand.errors import check_count

ELSEWHERE = "(elsewhere)"
_LEAST_ELASTICITY = 0.3  # nearer zero, a ratio of elasticities means nothing
_MOST_STAYING = 0.97
_CLEAR = 0.98  # the chance from which the data insist on an effect
_FORM = 0.04  # the error in taking a change of price for a delisting, in the share that stays
_PASSES = 8
_ROUNDS, _PRECISION = 300, 1e-6


class Diversion:
    """Diversion ratios within each store, at today's regular prices, by draw.

    Of the units that j loses when its price rises, i gets `units[i] elasticity[i, j]`, over
    `-units[j] elasticity[j, j]`. Past launches and delistings are a second measure of the same
    shares, and each counts by its precision. The share that stays is held between zero and one,
    unless it is clearly negative, as for a complement.

    Attributes:
        units: `[draw, series]` for the series of `demand`.
        stays: `[draw, series]`, the share of each one's lost units that other products get.
        groups: `[level, item]`, the product tree, below one group of all.
    """

    def __init__(self, fit: Fitted) -> None:
        if len(fit.panel.items) < 2:
            raise NoPlanError("This analysis needs two or more products, in the panel's item=.")
        self.demand, tree = SteadyStateDemand(fit, regular=True), getattr(fit.model, "tree", None)
        levels = [group for _, group in tree.groups(fit.panel.items)] if tree else []
        self.groups = np.array([np.zeros(len(fit.panel.items), np.int64), *levels])
        self.units, local = self.demand.today.units, self.demand.today
        if local.cross is None:
            raise NoPlanError("In this model no price moves another product. Fit a DemandSystem.")
        self._summing = summing_matrix(self.demand.item, count=len(fit.panel.items)).T
        sources = [(self._within_markets(local), np.maximum(-local.own, _LEAST_ELASTICITY))]
        sources += self._from_absences(fit, local)
        each = [x.cross_times(self.units, True) / (self.units * slope) for x, slope in sources]
        precisions = [1 / (self._mean(x).var(0) + _FORM**2)[self.demand.item] for x in each]
        weights = precisions / np.sum(precisions, 0)
        found: Any = sum(x * weight for x, weight in zip(each, weights, strict=True))

        error = np.random.default_rng(0).normal(0, _FORM, (len(found), 1)) * (len(found) > 1)
        least = np.where((self._mean(found) < 0).mean(0) > _CLEAR, -np.inf, 0)[self.demand.item]
        self.stays = np.clip(found + error - error.mean(), least, _MOST_STAYING)
        # Rescaling a sum of parts of both signs that is near zero would blow them up.
        kept = np.clip(self.stays / np.where(found == 0, np.inf, found), 0, 1)
        self._sources = [
            (x, kept * weight / (self.units * slope))
            for (x, slope), weight in zip(sources, weights, strict=True)
        ]
        even = self._by_size(
            local, np.ones((1, len(fit.panel.items))), np.ones(len(self.groups[0]))
        )
        spread = even.cross_times(self.units, True)
        rest = (self.stays - kept * found) / np.where(spread > 0, spread, np.inf)
        self._sources.append((even, rest))
        self.stays = self.to_rivals(np.ones((1, len(self.demand.now))))

    def gained(self, lost: np.ndarray) -> Any:
        """`[draw, series]`: what each gains, as a share of its units, from these others' losses."""
        return sum(x.cross_times(lost * factor) for x, factor in self._sources)

    def to_rivals(self, worth: np.ndarray) -> Any:
        """`[draw, series]`: what one lost unit brings to rivals, whose units have this worth."""
        return sum(x.cross_times(self.units * worth, True) * factor for x, factor in self._sources)

    def by_item(self, values: np.ndarray) -> np.ndarray:
        """Sums over the stores, `[draw, item]`."""
        return values @ self._summing

    def settled(self, shift: np.ndarray) -> np.ndarray:
        """The factor on each series' units, if its appeal changes by `shift` of them.

        Shoppers whose second choice has gone too go on to a third. A product that is added beside a
        series counts as more of that series' appeal. This is exact for a logit.
        """
        own = self._closeness * self.units / (1 + self._closeness * self.units)
        per_unit, factor = shift * (1 - own), np.ones_like(self.units)
        for _ in range(_ROUNDS):
            before = factor
            factor = (1 - self.gained(per_unit * factor)) / (1 + own * shift / self.units)
            factor = factor.clip(0) if (shift <= 0).all() else (factor.clip(0) + before) / 2
            if np.abs(factor - before).max() < _PRECISION:
                break
        return factor

    @cached_property
    def _closeness(self) -> np.ndarray:
        """What a series' twin would gain of a lost unit, for each of the twin's own units.

        It is taken as the mean of that rate over the rivals in its smallest group.
        """
        found, (store, item) = np.zeros_like(self.units), (self.demand.store, self.demand.item)
        for group in self.groups[:, item]:
            cell = summing_matrix(store * (group.max() + 1) + group)
            rivals = (self.units @ cell.T) @ cell - self.units
            has_rivals = (np.ones(len(item)) @ cell.T) @ cell > 1
            rate = self._near(group) / np.where(has_rivals, rivals, np.inf)
            found = np.where(has_rivals, rate.clip(0), found)
        return found

    def _near(self, group: np.ndarray) -> Any:
        """The share that stays within the series' own group."""
        # Groups that lie far apart in the tree hardly trade, so one pass serves them all.
        passes = group % _PASSES == np.unique(group % _PASSES)[:, None]
        return sum(self.to_rivals(1.0 * each[None]) * each for each in passes)

    def _mean(self, shares: np.ndarray) -> np.ndarray:
        return self.by_item(shares * self.units) / self.by_item(self.units).clip(1e-300)

    def _within_markets(self, local: LocalDemand) -> LocalDemand:
        """Without the noise between categories, unless products clearly substitute across them."""
        if len(self.groups) == 1 or hasattr(local.cross, "times"):
            return local
        within = replace(local, cross=local.cross * (self.groups[1][:, None] == self.groups[1]))
        across = local.cross_times(self.units, True) - within.cross_times(self.units, True)
        is_clear = (across.sum(1) > 0).mean() > _CLEAR
        is_large = across.sum() > -0.05 * (local.own * self.units).sum()
        return local if is_clear and is_large else within

    def _from_absences(self, fit: Fitted, local: LocalDemand) -> list[tuple[LocalDemand, Any]]:
        found = []
        for term in fit.model.terms.values():
            if getattr(term, "measures_absence", False) and "item" in term.coefficient.dims:
                effect = self.demand.draws.map(lambda _, x=term: x.coefficient()[..., 0], 1)  # type: ignore[misc]
                found.append(
                    (self._by_size(local, effect, term.rivals.size.cpu().numpy(), True), 1)
                )
        return found

    def _by_size(
        self, local: LocalDemand, effect: np.ndarray, size: np.ndarray, as_shares: bool = False
    ) -> LocalDemand:
        """Each item gains `effect` times a rival's size, and more from a close one."""
        groups = self.groups[1:] if len(self.groups) > 1 else self.groups
        steps = np.diff(CLOSER ** np.arange(len(groups)), prepend=0)
        totals = steps @ np.array([np.bincount(each, size)[each] - size for each in groups])
        effect = effect / np.where(totals > 1e-9, totals, np.inf) if as_shares else effect
        cross = TreeCross(effect[:, None] * steps[:, None], groups, size)
        return replace(local, cross=cross, bend=None)


def diversion_ratios(fit: Fitted, *, top: int = 5, level: float = LEVEL) -> pd.DataFrame:
    """Of the units that `item` loses, by a higher price or by delisting, the share that goes `to`.

    The other columns are `mean`, `lower` and `upper`. Each item's last row is "(elsewhere)": the
    share that goes to no product in the table.

    Args:
        fit: of a `DemandSystem`, or another model in which prices move other products' units.
        top: the most rivals to list for each item, the largest share first.
        level: the probability that each central interval holds, between 0 and 1.
    """
    tails(level)
    check_count("top", top, 0)
    found, items, tables = Diversion(fit), pd.Index(fit.panel.items), []
    sold, on_sale = found.by_item(found.units), np.unique(found.demand.item)
    for item in on_sale:
        lost = found.units * (found.demand.item == item)
        shares = found.by_item(found.gained(lost) * found.units) / sold[:, [item]]
        rivals = on_sale[on_sale != item]
        rivals = rivals[np.argsort(-shares.mean(0)[rivals], kind="stable")[:top]]
        table = interval(np.c_[shares[:, rivals], 1 - shares.sum(1)], level)
        tables.append(
            pd.DataFrame({"item": items[item], "to": [*items[rivals], ELSEWHERE]}).join(table)
        )
    return pd.concat(tables, ignore_index=True)

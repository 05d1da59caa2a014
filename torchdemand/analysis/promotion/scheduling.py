"""The search for the best calendars, by large neighbourhood search.

HiGHS first fills the budget and the slots with deals that are valued one at a time. Since deals
interact, each later round removes a few and greedily adds those that then gain most.
"""

import numpy as np
import scipy.sparse

from torchdemand.analysis.discrete import MixedIntegerProgram, incidence
from torchdemand.analysis.promotion.surrogate import Surrogate

_ROUNDS, _ROUNDS_PER_DEAL, _MOST_ROUNDS = 400, 15, 2000
_MOST_REMOVED = 4
_SCORE_NOISE = 0.15  # in logs, so that rounds differ


class Scheduler:
    """Finds calendars with at most `slots` deals a period, and `min_gap` between an item's."""

    def __init__(self, surrogate: Surrogate, slots: int | None, min_gap: int) -> None:
        self.surrogate, self.rng = surrogate, np.random.default_rng(0)
        periods, count, length = surrogate.periods, len(surrogate.deals), surrogate.length[:, None]
        since = np.arange(periods) - surrogate.start[:, None]
        # A deal uses two resources: its item until the gap has passed, and a slot while it runs.
        deal, period = np.nonzero((since >= 0) & (since < length + min_gap))
        rows = (surrogate.item.max() + 1) * periods
        of_items = incidence(surrogate.item[deal] * periods + period, deal, (rows, count))
        deal, period = np.nonzero((since >= 0) & (since < length))
        self._usage = scipy.sparse.vstack([of_items, incidence(period, deal, (periods, count))])
        self._usage_by_deal = self._usage.T.tocsr()
        self._capacity = np.r_[np.ones(rows), np.full(periods, count if slots is None else slots)]

    def calendars(self, budget: float) -> list[list[int]]:
        """The calendars within the budget that the search visited, the most profitable first."""
        best, profit = self._trimmed(self._initial(budget), budget)
        profits = {frozenset[int](): self.surrogate.approximate([]).profit, frozenset(best): profit}
        for _ in range(min(_ROUNDS + _ROUNDS_PER_DEAL * len(best), _MOST_ROUNDS)):
            trial, profit = self._trimmed(self._neighbour(best, budget), budget)
            profits[frozenset(trial)] = profit
            if profit >= profits[frozenset(best)]:
                best = trial
        return [sorted(each) for each in sorted(profits, key=profits.__getitem__, reverse=True)]

    def _initial(self, budget: float) -> list[int]:
        """The calendar that would be best if deals did not interact."""
        gain, spend = self.surrogate.marginal(self.surrogate.approximate([]))
        if not len(useful := np.flatnonzero(gain > 0)):
            return []
        program = MixedIntegerProgram(np.ones(len(useful), bool))
        program.constrain(self._usage_by_deal[useful].T, upper=self._capacity)
        program.constrain(spend[useful], upper=budget)
        solution = program.maximize(gain[useful])
        return [] if solution is None else useful[solution > 0].tolist()

    def _trimmed(self, calendar: list[int], budget: float) -> tuple[list[int], float]:
        """The calendar, less random deals until it is within the budget, and its profit.

        Deals that raise each other's sales spend more together than they would apart.
        """
        while (found := self.surrogate.approximate(calendar)).spend > budget and calendar:
            calendar = self.rng.permutation(calendar)[1:].tolist()
        return calendar, found.profit

    def _neighbour(self, calendar: list[int], budget: float) -> list[int]:
        """The calendar with a few deals removed, and others added for as long as one gains."""
        rng, removed = self.rng, self._to_remove(calendar)
        kept = [each for each in calendar if each not in removed]
        # Under a budget, some rounds rank deals by their gain and some by their gain per spend.
        spend_power = rng.random() if np.isfinite(budget) else 0.0
        at_random = rng.random() < 0.25  # of deals that pay only together, one must be added first
        while True:  # this ends, since a deal that has been added no longer fits
            current = self.surrogate.approximate(kept)
            gain, spend = self.surrogate.marginal(current)
            full = self._usage @ np.bincount(kept, minlength=len(gain)) >= self._capacity
            fits = (self._usage_by_deal @ full == 0) & (spend <= budget - current.spend)
            fits[removed] &= rng.random(len(removed)) < 0.5
            noise = rng.lognormal(0, _SCORE_NOISE, len(gain))
            score = fits * gain / spend.clip(1e-9) ** spend_power * noise
            if at_random:
                score, at_random = fits * rng.random(len(gain)), False
            if not score.max() > 0:
                return kept
            kept.append(int(score.argmax()))

    def _to_remove(self, calendar: list[int]) -> list[int]:
        """A few deals: any at all, or those nearest to a random one in time, or in item."""
        if not calendar:
            return []
        item, start, rng = self.surrogate.item, self.surrogate.start, self.rng
        centre = rng.choice(calendar)
        in_time = np.abs(start[calendar] - start[centre])
        in_item = in_time + self.surrogate.periods * (item[calendar] != item[centre])
        order = ((0, in_time, in_item)[rng.integers(3)] + rng.random(len(calendar))).argsort()
        return [calendar[each] for each in order[: rng.integers(1, _MOST_REMOVED + 1)]]

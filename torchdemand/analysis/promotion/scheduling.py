"""The search for the best calendars.

HiGHS fills the budget and the slots with deals valued one at a time. Deals affect each other, so a
few are then taken out again and again, and the room is filled with those that now add most.
"""

import numpy as np
import scipy.sparse

from torchdemand.analysis.discrete import Program, incidence
from torchdemand.analysis.promotion.impacts import Impacts

_ROUNDS, _ROUNDS_PER_DEAL, _MOST_ROUNDS = 400, 15, 2000
_MOST_REMOVED = 4
_WHIM = 0.15  # the noise in a deal's appeal, in logs, so that rounds differ


class Scheduler:
    def __init__(self, impacts: Impacts, slots: int | None, min_gap: int) -> None:
        self.impacts, self.rng = impacts, np.random.default_rng(0)
        period, start = np.arange(impacts.periods), impacts.start[:, None]
        since, count = period - start, len(impacts.deals)
        # A deal takes up its product until the gap has passed, and a slot while it runs.
        deal, at = np.nonzero((since >= 0) & (since < impacts.length[:, None] + min_gap))
        rows = (impacts.item.max() + 1) * len(period)
        of_product = incidence(impacts.item[deal] * len(period) + at, deal, (rows, count))
        deal, at = np.nonzero((since >= 0) & (since < impacts.length[:, None]))
        self.takes = scipy.sparse.vstack([of_product, incidence(at, deal, (len(period), count))])
        self.room = np.r_[np.ones(rows), np.full(len(period), count if slots is None else slots)]
        self._taken_by = self.takes.T.tocsr()

    def calendars(self, budget: float) -> list[list[int]]:
        """Those that the search met within the budget, the most profitable first."""
        impacts = self.impacts
        best = self._within(self._by_program(budget), budget)
        met = {frozenset(each): impacts.profit(impacts.state(each)) for each in ([], best)}
        for _ in range(min(_ROUNDS + _ROUNDS_PER_DEAL * len(best), _MOST_ROUNDS)):
            trial = self._within(self._refilled(best, budget), budget)
            met[frozenset(trial)] = impacts.profit(impacts.state(trial))
            if met[frozenset(trial)] >= met[frozenset(best)]:
                best = trial
        return [sorted(each) for each in sorted(met, key=met.__getitem__, reverse=True)]

    def _by_program(self, budget: float) -> list[int]:
        gain, spend = self.impacts.of_adding(self.impacts.state([]))
        if not len(useful := np.flatnonzero(gain > 0)):
            return []
        program = Program(np.ones(len(useful), bool))
        program.limit(self._taken_by[useful].T, most=self.room)
        program.limit(spend[useful], most=budget)
        weights = program.best(gain[useful])
        return [] if weights is None else useful[weights > 0].tolist()

    def _within(self, chosen: list[int], budget: float) -> list[int]:
        """Deals that help each other spend more than they would apart."""
        while self.impacts.spend(self.impacts.state(chosen)) > budget:
            chosen = [*self.rng.permutation(chosen)[1:].tolist()]
        return chosen

    def _refilled(self, chosen: list[int], budget: float) -> list[int]:
        impacts, rng = self.impacts, self.rng
        barred = self._some_of(chosen)
        kept = [each for each in chosen if each not in barred]
        # Under a budget, some rounds go by gain and some by gain for the money.
        thrift = rng.random() if np.isfinite(budget) else 0.0
        gamble = rng.random() < 0.25  # deals that pay only together need one to go first
        while True:
            state = impacts.state(kept)
            gain, spend = impacts.of_adding(state)
            fits = self._fitting(kept) & (spend <= budget - impacts.spend(state))
            fits[barred] &= rng.random(len(barred)) < 0.5
            appeal = fits * gain / spend.clip(1e-9) ** thrift * rng.lognormal(0, _WHIM, len(gain))
            if gamble:
                appeal, gamble = fits * rng.random(len(gain)), False
            if not appeal.max() > 0:
                return kept
            kept.append(int(appeal.argmax()))

    def _some_of(self, chosen: list[int]) -> list[int]:
        """A few deals: any, or those close to one of them in product or in time."""
        if not chosen:
            return []
        impacts, rng, centre = self.impacts, self.rng, self.rng.choice(chosen)
        apart = np.abs(impacts.start[chosen] - impacts.start[centre])
        distances = [
            0 * apart,
            apart,
            apart + impacts.periods * (impacts.item[chosen] != impacts.item[centre]),
        ]
        order = (distances[rng.integers(3)] + rng.random(len(chosen))).argsort()
        return [chosen[each] for each in order[: rng.integers(1, _MOST_REMOVED + 1)]]

    def _fitting(self, chosen: list[int]) -> np.ndarray:
        full = self.takes @ np.bincount(chosen, minlength=self.takes.shape[1]) >= self.room
        return self._taken_by @ full == 0

"""A budget's bounds. The user's always hold, and the defaults from past spend may be widened."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import scipy.optimize

from torchdemand.analysis.media.caution import stopped_channels
from torchdemand.analysis.media.suspects import suspects
from torchdemand.analysis.media.window import Window
from torchdemand.analysis.search import Limits, read_pair
from torchdemand.errors import listing, one_of, warn

#: (least, most) by channel, or by a tuple of channels for their sum.
Bounds: TypeAlias = Mapping[str | tuple[str, ...], tuple[float | None, float | None]]

_HEADROOM = 1.5
_LARGEST_MULTIPLE = 5.0  # a bound up to this may be meant as a multiple of today's spend
_MOST_WIDENINGS = 60
_WIDEST_CHANGE = 100.0


class SpendBounds:
    """The bounds on each channel's total spend over a plan.

    Attributes:
        given: `[side, channel]`, the user's lower and upper bounds, and NaN where there is none.
        seen: `[side, channel]`, the range of past spend, which is the default.
        groups: for each bound on a sum of channels, its members, least and most.
        max_change: narrows the default to this share on either side of the current mix.
    """

    def __init__(
        self, window: Window, bounds: Bounds | None, max_change: float | None = None
    ) -> None:
        self.max_change = max_change
        self.window, self.names = window, np.array(window.channels, dtype=object)
        self.given = np.full((2, len(self.names)), np.nan)
        self.groups: list[tuple[np.ndarray, float, float]] = []
        for key, pair in (bounds or {}).items():
            listed = key if isinstance(key, tuple | frozenset) else [key]
            named = [one_of("channel in bounds", name, window.channels) for name in listed]
            members, (least, most) = np.isin(self.names, named), read_pair(key, pair)
            current = np.bincount(window.channel, window.usual)[members].sum()
            if 0 < np.fmax(least, most) <= min(_LARGEST_MULTIPLE, current / 100):
                warn(
                    f"The bounds of {key!r}, {pair}, are amounts of money, far below its current "
                    f"{current:,.0f}. For multiples of that, multiply them, or use max_change."
                )
            if members.sum() == 1:
                self.given[:, members] = [[least], [most]]
            else:
                self.groups.append((members, np.nan_to_num(least), np.fmin(most, np.inf)))
        ends = window.lowest, window.highest
        self.seen = np.stack([np.bincount(window.channel, each) for each in ends])
        self.widened = False  # by the last call of `limits`
        self.least = np.nan_to_num(self.given[0])
        self.most = np.where(self.seen[1] > 0, np.fmin(self.given[1], np.inf), 0)
        self._keep_to_demand()
        #: `[channel]`: whether it seems to follow demand, and so does not rise by default.
        self.held = np.zeros(len(self.names), bool)
        if max_change is not None:
            self.held = np.isin(self.names, suspects(window.fit).index) & np.isnan(self.given).all(
                0
            )
        if (unseen := self.least > self.most).any():
            raise ValueError(f"No series still in the data has run {listing(self.names[unseen])}.")

    def notes(self, amounts: np.ndarray) -> list[str]:
        """Where demand holds a plan back."""
        spend = np.bincount(self.window.channel, amounts)
        at_most = spend >= np.bincount(self.window.channel, self.window.ceiling) * (1 - 1e-3)
        notes = [
            f"Channels {listing(self.names[self.held])} seem to follow demand, so the plan does "
            "not raise them. See check(), or give bounds=.",
            f"Channels {listing(self.names[at_most])} buy as much of their demand as ever.",
        ]
        return notes[:1] * bool(self.held.any()) + notes[1:] * bool(at_most.any())

    def totals(self) -> tuple[float, float]:
        """The least that the user's bounds allow, and the most within them and the range seen."""
        low, high = self._widened_for_groups(self.least, self._defaults()[1], None)[:2]
        least, most = (self._extreme_total(low, high, None, side) for side in (1, -1))
        return least, most

    def limits(self, total: float | None, size: float) -> Limits:
        """The optimiser's limits on the window's amounts, in units of `size`."""
        window, channel = self.window, self.window.channel
        low, high = self._defaults()
        low, high, widened = self._widened_for_total(low, high, total)
        low, high, again = self._widened_for_groups(low, high, total)
        self.widened = widened or again
        if self.widened:
            least, most = self.seen.sum(1)
            cause = f"A total of {total:,.6g} lies" if widened else "The bounds on groups lie"
            warn(
                f"{cause} outside the range of spend seen ({least:,.6g} to {most:,.6g}, before "
                "bounds), so the default bounds were widened. The plan extrapolates."
            )
        if self.max_change is not None:
            low, high = self._near_current(low, high, total)
        lower = np.where((low < self.seen[0])[channel], 0, window.lowest)
        upper = window.highest * (high / self.seen[1].clip(1e-300)).clip(1)[channel]
        upper = np.minimum(upper, window.ceiling * self._beyond_demand[channel])
        sums = [*zip(np.eye(len(low), dtype=bool), low, high, strict=True), *self.groups]
        typical = (window.usual + window.highest) / 2 / size
        return Limits(
            lower / size,
            upper / size,
            typical.clip(1e-6 * typical.max()),
            (0, np.inf) if total is None else (total / size, total / size),
            [(np.flatnonzero(each[channel]), a / size, b / size) for each, a, b in sums],
        )

    def _keep_to_demand(self) -> None:
        """Lower the upper bounds to what demand allows, unless a lower bound asks for more."""
        ceiling = np.bincount(self.window.channel, self.window.ceiling)
        self._beyond_demand = np.maximum(self.least / ceiling.clip(1e-300), 1)
        if (forced := self._beyond_demand > 1 + 1e-9).any():
            warn(
                f"The lower bounds of {listing(self.names[forced])} ask for more of their demand "
                "than they have ever bought, so that money may not be spent."
            )
        ceiling = np.maximum(ceiling, self.least)
        self.most, self.given[1] = (
            np.minimum(self.most, ceiling),
            np.minimum(self.given[1], ceiling),
        )

    def _near_current(
        self, low: np.ndarray, high: np.ndarray, total: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Narrow the default bounds to `max_change`, or to the least change that can be met."""
        window, is_default = self.window, np.isnan(self.given)
        current = np.bincount(window.channel, window.usual)
        current *= 1 if total is None else total / current.sum()
        # A stopped channel restarts only if the user's bounds name it.
        named = ~is_default.all(0) | np.any([0 * low, *(x * (a > 0) for x, a, _ in self.groups)], 0)
        current = np.where(stopped_channels(window), 0, current)
        widest = np.minimum(low, current), np.maximum(high, current)

        def within(change: float) -> tuple[np.ndarray, np.ndarray]:
            least = np.maximum(widest[0], current * (1 - change)) * (current > 0)
            most = np.where(named & (current == 0), high, current * (1 + change * ~self.held))
            sides = np.stack([least, np.minimum(widest[1], most)]).clip(self.least, self.most)
            return tuple(np.where(is_default, sides, self.given))

        def is_feasible(change: float) -> bool:
            return not np.isnan(self._extreme_total(*within(change), total))

        change = self.max_change or 0.0
        if is_feasible(change):
            return within(change)
        while change < _WIDEST_CHANGE and not is_feasible(change):
            change = max(1.1 * change, change + 0.05)
        if change >= _WIDEST_CHANGE:  # the running channels cannot take it within their range
            widest = self.least, np.full_like(high, np.inf)
        limit = f"{change:.0%}" if change < _WIDEST_CHANGE else "any amount"
        warn(
            f"The bounds and any stopped channels leave no plan within {self.max_change:.0%} of "
            f"the current mix, so the other channels may move by {limit}."
        )
        return within(change) if is_feasible(change) else (low, high)

    def _defaults(self) -> np.ndarray:
        return np.where(np.isnan(self.given), self.seen.clip(self.least, self.most), self.given)

    def _widened_for_total(
        self, low: np.ndarray, high: np.ndarray, total: float | None
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Widen the default bounds until the total can be met. Also returns whether it had to."""
        if total is None:
            return low, high, False
        for sign, kind, limit in ((1, "lower", self.least), (-1, "upper", self.most)):
            if sign * (limit.sum() - total) > 1e-9 * total:
                pairs = zip(self.names, limit, strict=True)
                named = ", ".join(f"{name} {x:,.6g}" for name, x in pairs if x)
                raise ValueError(
                    f"The {kind} bounds ({named}) sum to {limit.sum():,.6g}, so they cannot meet "
                    f"the total of {total:,.6g}."
                )
        free = np.isnan(self.given[1])
        if total > high.sum() * (1 + 1e-9):
            free &= np.isinf(self.most)
            high = np.where(free, high, self.most)
            room = max(_HEADROOM * (total - high[~free].sum()) / max(high[free].sum(), 1e-300), 1)
            return low, np.where(free, high * room, high), True
        if total < low.sum() * (1 - 1e-9):
            return self.least, high, True
        return low, high, False

    def _widened_for_groups(
        self, low: np.ndarray, high: np.ndarray, total: float | None
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Widen the default bounds until the bounds on sums of channels can be met."""
        if not self.groups or not np.isnan(self._extreme_total(low, high, total)):
            return low, high, False
        if np.isnan(self._extreme_total(self.least, self.most, total)):
            named = "; ".join(" + ".join(self.names[each]) for each, _, _ in self.groups)
            against = "" if total is None else f" and the total of {total:,.6g}"
            raise ValueError(f"The bounds on {named} conflict with the other bounds{against}.")
        for _ in range(_MOST_WIDENINGS):
            if not np.isnan(self._extreme_total(self.least, high, total)):
                break
            high = np.minimum(_HEADROOM * high, self.most)
        keeps_low = not np.isnan(self._extreme_total(low, high, total))
        return low if keeps_low else self.least, high, True

    def _extreme_total(
        self, low: np.ndarray, high: np.ndarray, total: float | None, side: int = 1
    ) -> float:
        """The least total within the bounds, or the most if `side` is -1. NaN if there is none."""
        unit, ones = self.seen[1].sum(), np.ones(len(low))
        sums = [*self.groups, (ones, total or 0, np.inf if total is None else total)]
        bounds = scipy.optimize.Bounds(low / unit, high / unit)
        constraints = [(1.0 * each, least / unit, most / unit) for each, least, most in sums]
        found = scipy.optimize.milp(side * ones, bounds=bounds, constraints=constraints)
        return float(found.x.sum() * unit) if found.success else np.nan

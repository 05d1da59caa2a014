"""Splitting an advertising budget."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy.optimize
from torch import Tensor

from torchdemand.analysis.display import card, gain_sentence, number
from torchdemand.analysis.draws import LEVEL, Draws, Fitted, tails
from torchdemand.analysis.future import planned, warn_if_plan_extrapolates
from torchdemand.analysis.media.background import Controls
from torchdemand.analysis.media.bounds import Bounds, SpendBounds
from torchdemand.analysis.media.buying import Frequencies, MediaCosts
from torchdemand.analysis.media.caution import part_of_the_way, stopped_notes, warn_if_out_of_season
from torchdemand.analysis.media.window import Assumptions, Horizon, Window
from torchdemand.analysis.prediction import never_negative
from torchdemand.analysis.search import Limits, draw_weights, gain_table, maximize
from torchdemand.data.arguments import Names, by_columns
from torchdemand.errors import DataWarning, check_count, check_flag, listing, warn

_RANDOM_STARTS = 3
_NEAR = 0.03  # a search starts from an earlier solution whose total is within this share
_PRECISION = 1e-5  # of the least total that reaches a target


@dataclass(frozen=True)
class BudgetPlan:
    """The result of `optimize_budget`.

    Attributes:
        allocation: `spend` by `channel`, and by `group` and time if asked, with the `current` mix,
            and the `bound` that it ended on, "lower", "upper" or "". With a funnel, `induced` is
            the part of that spend which the plan's other channels set off.
        outcome: mean, lower and upper of the target's total under the `current` and `optimized`
            mix, and of the `gain`.
        rows: the plan as a table for `fit.predict`, whose means sum to the optimized outcome.
        schedule: `spend` and `current` by channel, group and period, however the plan was chosen.
        revenue: as `outcome`, in money, if the model has a `unit_value`.
        notes: why the plan moves less than it might, and where it goes beyond past spend.
    """

    allocation: pd.DataFrame
    outcome: pd.DataFrame
    rows: pd.DataFrame
    schedule: pd.DataFrame = field(default_factory=pd.DataFrame)
    revenue: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)

    def _repr_html_(self) -> str:
        said = [gain_sentence(self.outcome, "the target")]
        said += [] if self.revenue is None else [gain_sentence(self.revenue, "revenue")]
        title = f"A budget of {number(self.allocation['spend'].sum())}"
        return card(
            title, said + self.notes, {"allocation": self.allocation, "outcome": self.outcome}
        )


def optimize_budget(
    fit: Fitted,
    total: float | None = None,
    periods: int = 13,
    *,
    marginal_roi: float | None = None,
    bounds: Bounds | None = None,
    by_group: bool = False,
    by_period: bool = False,
    quantile: float | None = None,
    level: float = LEVEL,
    target: float | None = None,
    costs: MediaCosts = "recent",
    frequency: Frequencies = "optimal",
    controls: Controls = None,
    calendar: bool = True,
    by: Names = None,
    max_change: float | None = 0.3,
    horizon: Horizon = "all",
) -> BudgetPlan:
    """The best split of spend over the `periods` that follow the data.

    Earlier spend carries into the window, and the plan's own is counted until it has died out.

    Args:
        fit: of a model with media, such as `MarketingMix`.
        total: the budget; by default the last year's rate of spend.
        periods: the plan's length, in the panel's own time step.
        marginal_roi: in place of a total, spend until one more unit returns only this much.
        bounds: the least and most over the whole window, in currency, for a channel or for a tuple
            of channels together. By default spend per period stays within the range seen.
        by_group: the same as `by="group"`.
        by_period: the same as `by="time"`.
        quantile: maximise this quantile of what the spend adds, such as 0.1, and not its mean.
        level: the probability that each central interval holds, between 0 and 1.
        target: in place of a total, the least spend with which the target column sums to this much
            over the `periods`. Later carry-over does not count, and is not in the outcome.
        costs: "recent" for the last quarter in which each channel ran, "average" for all the data,
            or by channel the cost of one impression: one number, or one for each period.
        frequency: for channels with a reach, "optimal", "current", or a number by channel.
        controls: values for other inputs, as a dict, or as a table like a forecast's plan.
        calendar: false keeps controls at last year's medians, and plans for every period.
        by: "group" to choose between regions too, "time" to choose between periods too, or a list
            of both. The names of the panel's own columns do as well. Otherwise regions keep their
            shares of each channel, and spend is even over time.
        max_change: the share by which a channel may move from the current mix, where `bounds` do
            not say. A channel that has stopped for good then stays stopped, one that seems to
            follow demand does not rise, and a plan whose gain is in doubt goes only part of the
            way. None lifts all four.
        horizon: "short" leaves the effects of `long_term` out of the search and the outcome.
    """
    tails(level)
    draw_weights(1, quantile)
    is_share = np.asarray(max_change).dtype.kind in "fiu" and np.isscalar(max_change)
    if max_change is not None and not (is_share and 0 <= max_change < np.inf):
        raise ValueError(f"max_change must be a share, such as 0.3, or None, not {max_change!r}.")
    aims = {"total": total, "marginal_roi": marginal_roi, "target": target}
    if len(given := [name for name, value in aims.items() if value is not None]) > 1:
        raise ValueError(f"Give {given[0]} or {given[1]}, not both.")
    for name in given:
        if not (-np.inf if name == "target" else 0) < (value := aims[name] or 0) < np.inf:
            kind = "number" if name == "target" else "positive number"
            raise ValueError(f"{name} must be a {kind}, not {value}.")
    if check_flag("by_group", by_group) and fit.panel.group is None:
        raise ValueError("by_group needs a panel with a group column.")
    split = by_columns(fit.panel, by, [fit.panel.group, fit.panel.time, "channel"])
    window = Window(
        fit,
        check_count("periods", periods),
        Assumptions(costs, frequency, controls, calendar, horizon),
        by_group=by_group or fit.panel.group in split,
        by_period=check_flag("by_period", by_period) or fit.panel.time in split,
        tail=target is None,
    )
    usual, start = window.usual, None
    if target is None and marginal_roi is None:
        total = total or usual.sum()
    for _ in range(2):  # a plan that cuts a driver leaves less demand for a follower to buy
        search = _BudgetSearch(window, bounds, quantile, target is not None, max_change)
        if target is not None:
            start = search.least_for(target)
            total = start.sum()
        best, ended = search.best(total, marginal_roi or 0.0, start)
        if not (fit.model.terms_with("funnel") and window.limit_to_demand(best)):
            break
    current = usual if target is not None or total is None else usual * total / usual.sum()
    table = window.keys.assign(spend=best, current=current, bound=ended)
    if marginal_roi:
        _warn_if_capped(search.bounds, table, marginal_roi)
    before, after = window.outcomes(current, at_usual_frequency=True), window.outcomes(best)
    rows = window.filled(best)
    if fit.model.terms_with("funnel"):
        table["induced"] = window.induced(best)
        before, after = (each + _shift_to_rows(window, rows, best) for each in (before, after))
    if not search.bounds.widened:  # widening has already given a warning
        warn_if_plan_extrapolates(fit, rows[window.inside])
    notes = search.notes + search.bounds.notes(best)
    if max_change is not None:
        notes += stopped_notes(window, best) + warn_if_out_of_season(window, best)
    outcome = gain_table(before[:, 0], after[:, 0], level)
    outcome.iloc[:2] = never_negative(outcome.to_numpy()[:2], fit.model)
    revenue = None if window.value is None else gain_table(before[:, 1], after[:, 1], level)
    schedule = window.schedule(spend=best, current=current)
    return BudgetPlan(table, outcome, rows, schedule, revenue, notes)


class _BudgetSearch:
    """Finds the best amounts: for revenue if that is known, or for the target if `in_units`."""

    def __init__(
        self,
        window: Window,
        bounds: Bounds | None,
        quantile: float | None,
        in_units: bool,
        max_change: float | None,
    ) -> None:
        self.window, self.quantile, self.in_units = window, quantile, in_units
        self.bounds, self.draws = SpendBounds(window, bounds, max_change), Draws.of(window.fit)
        self.notes: list[str] = []  # on the last plan
        self._without_spend = window.outcomes(0 * window.usual)

    def best(
        self, total: float | None, floor: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The amounts that earn most, less `floor` per unit spent, and which bounds they meet."""
        window, column = self.window, 0 if self.in_units else 1
        size, measure = total or window.usual.sum(), window.measures[:, column]
        limits, current = self.bounds.limits(total, size), window.usual / window.usual.sum()
        effect = (window.outcomes(current * size) - self._without_spend)[:, column].mean()
        unit = abs(effect) + floor * size or 1.0
        without = window.expected(0 * current)
        # A quantile is taken of what the spend adds. For the mean, subtracting changes nothing.
        added = self.quantile is not None and not self.in_units

        # The search sees shares of the budget and of its effect, so the currency cannot matter.
        def net(x: Tensor) -> Callable[[], Tensor]:
            expected, cost = window.expected(x * size), floor * size * x.sum()
            return lambda: ((expected() - (without() if added else 0)) @ measure - cost) / unit

        starts = _starts(window, current, limits) if start is None else [start / size]
        best = maximize(self.draws, net, window.cells, limits, starts, self.quantile)
        self.notes = []
        if self.bounds.max_change is not None and self.quantile is None and len(self.draws) > 1:
            stay = limits.project(current)
            here, there = (
                window.outcomes(x * size)[:, column] - floor * size * x.sum() for x in (stay, best)
            )
            way, self.notes = part_of_the_way(there - here)
            best = stay + way * (best - stay)
        return best * size, limits.ended(best)

    def least_for(self, target: float) -> np.ndarray:
        """The amounts with the least total that reach the target."""
        weights, solved = draw_weights(len(self.draws), self.quantile), dict[float, np.ndarray]()
        surpluses: dict[float, float] = {}

        def surplus(total: float) -> float:
            if total not in solved:
                near = [x for each, x in solved.items() if abs(each - total) < _NEAR * total]
                # The final plan gives its own warnings.
                with warnings.catch_warnings(action="ignore", category=DataWarning):
                    solved[total] = self.best(total, 0.0, near[-1] if near else None)[0]
                reached = self.window.outcomes(solved[total])[:, 0]
                surpluses[total] = np.sort(reached) @ weights - target
            return surpluses[total]

        least, most = self.bounds.totals()
        if surplus(least) >= 0:
            return solved[least]
        if surplus(most) < 0:
            raise ValueError(
                f"The target of {target:,.6g} is out of reach: the most spend within the bounds "
                f"and the range seen, {most:,.6g}, gives {target + surpluses[most]:,.6g}. Give "
                "higher bounds to extrapolate."
            )
        scipy.optimize.brentq(surplus, least, most, xtol=1e-9 * most, rtol=_PRECISION)
        return solved[min(total for total, each in surpluses.items() if each >= 0)]


def _shift_to_rows(window: Window, rows: pd.DataFrame, spend: np.ndarray) -> np.ndarray:
    """`[draw, 2]`: from the outcome to that of the plan's rows, whose mediators count as known."""
    known, driven = planned(window.fit, rows, window.step.max() + 1), window.future
    batch = driven.batch(window.inputs(spend))
    return Draws.of(window.fit).map(
        lambda _: (known.expected(known.what_if.actual) - driven.expected(batch)) @ window.measures,
        window.cells,
    )


def _warn_if_capped(bounds: SpendBounds, table: pd.DataFrame, floor: float) -> None:
    at_most = table["spend"] >= bounds.window.highest * (1 - 1e-6)
    where, remedy = "the most spend seen", "Give bounds= to extrapolate."
    if bounds.max_change is not None:
        at_most, where = table["spend"] > 0, f"{where}, or {bounds.max_change:.0%} above today's"
        remedy = "Give bounds= or max_change= to go further."
    capped = table["channel"][at_most & (table["bound"] == "upper")].unique()
    if names := [name for name in bounds.names[np.isnan(bounds.given[1])] if name in capped]:
        warn(
            f"Channels {listing(names)} stop at {where}, where their marginal ROI is still above "
            f"{floor:g}. {remedy}"
        )


def _starts(window: Window, current: np.ndarray, limits: Limits) -> list[np.ndarray]:
    """The starting points. S-curves have local optima, so each channel also starts low and high."""
    each = window.channel == np.arange(len(window.channels))[:, None]
    rng = np.random.default_rng(0)
    starts = [current, *(current * ~each), *np.where(each, limits.upper, current)]
    return starts + [limits.upper * rng.random(len(current)) for _ in range(_RANDOM_STARTS)]

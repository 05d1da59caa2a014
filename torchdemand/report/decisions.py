"""The report's plans: a budget, prices and promotions, whichever the fit allows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from torchdemand import analysis
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import NoPlanError
from torchdemand.analysis.price.costs import Costs
from torchdemand.analysis.promotion.effects import NoPromotionsError
from torchdemand.report import advice, decision_plots
from torchdemand.report.cautions import collecting
from torchdemand.report.phrases import Tables

_PERIODS = 13
_AVERAGE_CHANGE = 0.02


@dataclass
class Decisions:
    """Each method adds one plan's sentences, cautions, tables and figures."""

    fit: Fitted
    said: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: Tables = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)

    def add_budget(self) -> None:
        with self._planning("budget"):
            plan = analysis.optimize_budget(self.fit, periods=_PERIODS)
            self.said.append(advice.budget_advice(self.fit, plan, _PERIODS))
            self.tables["advised_budget"] = plan.allocation
            self.figures["budget"] = decision_plots.plot_budget(plan)
            self.tables["budget_schedule"] = plan.schedule
            with suppress(NoPlanError):  # one channel, or a point estimate, leaves nothing to rank
                self.tables["next_experiment"] = tests = analysis.next_experiment(self.fit)
                self.said.append(advice.experiment_advice(self.fit, tests))

    def add_prices(self, costs: Costs, rules: analysis.PriceRules | None) -> None:
        """Without rules, the average price is held nearly still."""
        limits: Any = {"rules": rules} if rules else {"max_average_change": _AVERAGE_CHANGE}
        with self._planning("price"):
            plan = analysis.optimize_prices(self.fit, costs, **limits)
            frontier = analysis.price_frontier(self.fit, costs, **limits)
            limit = "" if rules else f" The average price moves by {_AVERAGE_CHANGE:.0%} at most."
            self.said.append(advice.price_advice(plan) + limit)
            self.notes += plan.notes
            self.tables |= {
                "advised_prices": plan.prices,
                "price_changes": plan.shelf[plan.shelf["change"] != 0],
                "price_totals": plan.totals,
                "cost_of_rules": plan.rules,
                "price_frontier": frontier,
            }
            self.figures["prices"] = decision_plots.plot_prices(plan)
            self.figures["frontier"] = decision_plots.plot_frontier(frontier, plan)

    def add_promotions(self, costs: Costs, calendar: Mapping[str, Any] | None) -> None:
        """A table without past promotions gets a calendar only if one is asked for."""
        with self._planning("promotion"):
            try:
                self._add_effects(analysis.promotion_effects(self.fit, costs))
            except NoPromotionsError:
                if calendar is None:
                    return
            plan = analysis.optimize_promotions(self.fit, costs, **calendar or {})
            self.said.append(advice.calendar_advice(plan))
            if len(plan.calendar):
                self.notes += plan.notes
                self.tables["promotion_calendar"] = plan.calendar
                self.figures["calendar"] = decision_plots.plot_calendar(plan)

    def _add_effects(self, effects: analysis.PromotionEffects) -> None:
        self.said.append(advice.effects_summary(effects))
        for key in ("item", "depth", "support"):
            self.tables[f"promotions_by_{key}"] = effects.by(key)
        self.tables["promotion_effects"] = effects.promotions
        largest = int(effects.promotions["gross_units"].idxmax())
        self.figures["all promotions"] = decision_plots.plot_waterfall(effects)
        self.figures["largest promotion"] = decision_plots.plot_waterfall(effects, largest)

    @contextmanager
    def _planning(self, kind: str) -> Iterator[None]:
        """Some compositions have no plan to optimise, and the rest of the report still holds."""
        with collecting(self.notes):
            try:
                yield
            except NoPlanError as error:
                self.notes.append(f"There is no {kind} advice. {error}")

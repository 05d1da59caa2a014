"""The report's plans: a budget, prices and promotions, whichever the fit allows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from torchdemand import analysis
from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.future import NoPlanError
from torchdemand.analysis.price.costs import Costs
from torchdemand.analysis.promotion.effects import NoPromotionsError
from torchdemand.report import advice, decision_charts
from torchdemand.report.cautions import collecting
from torchdemand.report.chart import Chart
from torchdemand.report.phrases import Tables
from torchdemand.report.what_if.budgets import budget_scenario
from torchdemand.report.what_if.prices import price_scenario
from torchdemand.report.what_if.scenario import Scenario

_PERIODS = 13
_AVERAGE_CHANGE = 0.02


@dataclass
class Decisions:
    """Each method adds one plan's advice, findings, cautions, tables, charts and sliders."""

    fit: Fitted
    advice: list[str] = field(default_factory=list)
    found: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: Tables = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    scenarios: list[Scenario] = field(default_factory=list)

    def add_budget(self) -> None:
        with self._unless_impossible("There is no budget advice."):
            plan = analysis.optimize_budget(self.fit, periods=_PERIODS)
            self.advice.append(advice.budget_advice(self.fit, plan, _PERIODS))
            self.tables |= {"advised_budget": plan.allocation, "budget_schedule": plan.schedule}
            self.charts.append(decision_charts.budget(plan))
            with suppress(NoPlanError):  # one channel, or a point estimate, leaves nothing to rank
                self.tables["next_experiment"] = tests = analysis.next_experiment(self.fit)
                self.found.append(advice.experiment_advice(self.fit, tests))
            with self._unless_impossible("There are no sliders for budgets."):
                self.scenarios.append(budget_scenario(self.fit, plan, _PERIODS))

    def add_prices(self, costs: Costs | None, rules: analysis.PriceRules | None) -> None:
        """The sliders need no costs, but a plan does."""
        plan = None
        if costs is not None:
            with self._unless_impossible("There is no price advice."):
                plan = self._add_price_plan(costs, rules)
        if price_column(self.fit.model) is not None:
            with self._unless_impossible("There are no sliders for prices."):
                self.scenarios.append(price_scenario(self.fit, costs, plan, _PERIODS))

    def _add_price_plan(
        self, costs: Costs, rules: analysis.PriceRules | None
    ) -> analysis.PricePlan:
        """Without rules, the average price is held nearly still."""
        limits: Any = {"rules": rules} if rules else {"max_average_change": _AVERAGE_CHANGE}
        plan = analysis.optimize_prices(self.fit, costs, **limits)
        frontier = analysis.price_frontier(self.fit, costs, **limits)
        limit = "" if rules else f" The average price moves by {_AVERAGE_CHANGE:.0%} at most."
        self.advice.append(advice.price_advice(plan) + limit)
        self.notes += plan.notes
        self.tables |= {
            "advised_prices": plan.prices,
            "price_changes": plan.shelf[plan.shelf["change"] != 0],
            "price_totals": plan.totals,
            "cost_of_rules": plan.rules,
            "price_frontier": frontier,
        }
        self.charts.append(decision_charts.prices(self.fit, plan))
        if len(frontier) > 1:
            self.charts.append(decision_charts.frontier(frontier, plan))
        return plan

    def add_promotions(self, costs: Costs, calendar: Mapping[str, Any] | None) -> None:
        """A table without past promotions gets a calendar only if one is asked for."""
        with self._unless_impossible("There is no promotion advice."):
            try:
                self._add_effects(analysis.promotion_effects(self.fit, costs))
            except NoPromotionsError:
                if calendar is None:
                    return
            plan = analysis.optimize_promotions(self.fit, costs, **calendar or {})
            self.advice.append(advice.calendar_advice(plan))
            if len(plan.calendar):
                self.notes += plan.notes
                self.tables["promotion_calendar"] = plan.calendar
                self.charts.append(decision_charts.calendar(plan))

    def _add_effects(self, effects: analysis.PromotionEffects) -> None:
        self.found.append(advice.effects_summary(effects))
        for key in ("item", "depth", "support"):
            self.tables[f"promotions_by_{key}"] = effects.by(key)
        self.tables["promotion_effects"] = effects.promotions
        self.charts.append(decision_charts.waterfall(effects))

    @contextmanager
    def _unless_impossible(self, note: str) -> Iterator[None]:
        """Some compositions have no plan to optimise, and the rest of the report still holds."""
        with collecting(self.notes):
            try:
                yield
            except NoPlanError as error:
                self.notes.append(f"{note} {error}")

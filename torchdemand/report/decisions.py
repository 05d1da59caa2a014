"""The report's plans: a budget, prices and promotions, whichever the fit allows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from torchdemand import analysis
from torchdemand.analysis import PricePlan, PriceRules
from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.future import NoPlanError
from torchdemand.analysis.price.costs import Costs
from torchdemand.analysis.price.notes import RUNAWAY
from torchdemand.analysis.promotion.effects import NoPromotionsError
from torchdemand.data.arguments import Names
from torchdemand.report import advice
from torchdemand.report.cautions import collecting
from torchdemand.report.charts import plans
from torchdemand.report.charts.description import Chart
from torchdemand.report.money import Money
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
    money: Money
    advice: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: Tables = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    scenarios: list[Scenario] = field(default_factory=list)

    def add_budget(self) -> None:
        with self._noting_failure("There is no budget advice."):
            plan = analysis.optimize_budget(self.fit, periods=_PERIODS)
            self.advice.append(advice.budget_advice(self.fit, plan, _PERIODS))
            self.notes += plan.notes
            self.tables |= {"advised_budget": plan.allocation, "budget_schedule": plan.schedule}
            self.charts.append(plans.budget_chart(plan.schedule))
            with suppress(NoPlanError):  # ranking tests needs two channels, and intervals
                self.tables["next_experiment"] = tests = analysis.next_experiment(self.fit)
                self.findings.append(advice.experiment_advice(self.fit, tests))
            with self._noting_failure("There are no sliders for budgets."):
                self.scenarios.append(budget_scenario(self.fit, plan, _PERIODS))

    def add_prices(self, rules: PriceRules | None) -> None:
        """Add sliders for any prices, and a recommended price list if there are costs."""
        plan, costs = None, self.money.costs
        if costs is not None:
            with self._noting_failure("There is no price advice."):
                plan = self._add_price_plan(costs, rules)
        if price_column(self.fit.model) is not None:
            with self._noting_failure("There are no sliders for prices."):
                self.scenarios.append(price_scenario(self.fit, costs, plan, _PERIODS))

    def add_range(self) -> None:
        """Add what delisting each product would lose, if the model can tell."""
        with collecting(self.notes), suppress(NoPlanError):
            review = analysis.change_range(self.fit, costs=self.money.costs)
            self.findings.append(advice.range_review(review))
            self.tables["range_review"] = review.items
            self.tables["diversion_ratios"] = analysis.diversion_ratios(self.fit, top=3)

    def _add_price_plan(self, costs: Costs, rules: PriceRules | None) -> PricePlan:
        """The average price is held if all would run to one limit, and is limited without rules.

        Beyond that, it may follow a change in costs.
        """
        limits: Any = {"rules": rules, "previous_costs": self.money.previous_costs}
        plan = free = analysis.optimize_prices(self.fit, costs, **limits)
        runs_away, limit = any(note.startswith(RUNAWAY) for note in free.notes), ""
        if runs_away or not rules:
            with_costs = (free.prices.get("cost_change", 0) / free.prices["current"]).mean()
            most = abs(with_costs) + _AVERAGE_CHANGE * (not runs_away)
            try:
                plan = analysis.optimize_prices(self.fit, costs, max_average_change=most, **limits)
            except ValueError:  # the rules need a larger change
                pass
            else:
                limits["max_average_change"] = most
                limit = advice.average_limit(most, free if runs_away else None)
        frontier = analysis.price_frontier(self.fit, costs, **limits)
        self.advice.append(advice.price_advice(plan) + limit)
        self.notes += plan.notes
        self.tables |= {
            "advised_prices": plan.prices,
            "price_changes": plan.shelf[plan.shelf["change"] != 0],
            "price_totals": plan.totals,
            "cost_of_rules": plan.rules,
            "price_frontier": frontier,
        }
        self.charts.append(plans.prices_chart(self.fit, plan))
        if len(frontier) > 1:
            self.charts.append(plans.frontier_chart(frontier, plan))
        return plan

    def add_promotions(self, promotions: Mapping[str, Any] | Names) -> None:
        """Add what past promotions earned, and a calendar of future ones.

        `promotions` is the calendar's options, or else the columns that mark promoted rows. Data
        with no past promotions get a calendar only if options for one are given.
        """
        options = promotions if isinstance(promotions, Mapping) else None
        columns = None if isinstance(promotions, Mapping) else promotions
        costs: Any = self.money.costs
        trade: Any = {"support_costs": self.money.support_costs}
        trade |= {k: x for k, x in (options or {}).items() if k in trade}
        with self._noting_failure("There is no promotion advice."):
            try:
                past = {"promotions": columns, "funding": self.money.funding} | trade
                self._add_effects(analysis.promotion_effects(self.fit, costs, **past))
            except NoPromotionsError:
                if options is None:
                    return
            plan = analysis.optimize_promotions(self.fit, costs, **trade | dict(options or {}))
            self.advice.append(advice.calendar_advice(plan))
            if len(plan.calendar):
                self.notes += plan.notes
                self.tables["promotion_calendar"] = plan.calendar
                self.charts.append(plans.calendar_chart(plan))

    def _add_effects(self, effects: analysis.PromotionEffects) -> None:
        self.findings.append(advice.effects_summary(effects))
        for key in ("item", "depth", "support"):
            self.tables[f"promotions_by_{key}"] = effects.by(key)
        self.tables["promotion_effects"] = effects.promotions
        self.charts.append(plans.waterfall_chart(effects.promotions, "What past promotions earned"))

    @contextmanager
    def _noting_failure(self, note: str) -> Iterator[None]:
        """If the model allows no such plan, add a note that says why, and let the report go on."""
        with collecting(self.notes):
            try:
                yield
            except NoPlanError as error:
                self.notes.append(f"{note} {error}")

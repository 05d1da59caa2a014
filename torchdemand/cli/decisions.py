"""The work of the commands `optimize`, `promotions` and `calendar`."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from torchdemand import analysis
from torchdemand.analysis.media.channels import all_channels, media_terms
from torchdemand.cli.spec import Spec, check_decisions
from torchdemand.core.files import write_atomically
from torchdemand.errors import DataWarning
from torchdemand.fitting import Fit
from torchdemand.report import advice
from torchdemand.report.overview import DECISIONS
from torchdemand.report.phrases import Tables
from torchdemand.report.tables import as_text

_PRICES_ONLY = {"objective", "max_average_change", "cross_fit", "safeguards", "shelf", "frontier"}
_BUDGET_ONLY = {
    "total",
    "periods",
    "marginal_roi",
    "by_period",
    "target",
    "unit_cost",
    "controls",
    "schedule",
}


@dataclass(frozen=True)
class Policy:
    """A spec's `[rules]` and `[promotions]`, which a fit keeps for the commands that follow it."""

    rules: analysis.PriceRules | None
    promotions: dict[str, Any] | None

    @classmethod
    def of(cls, folder: Path, spec: Path | None) -> "Policy":
        if spec is not None:
            given = Spec.read(spec).decisions
        elif (folder / DECISIONS).exists():
            given = check_decisions(json.loads((folder / DECISIONS).read_bytes()))
        else:
            given = {}
        rules = analysis.PriceRules(**given["rules"]) if "rules" in given else None
        return cls(rules, given.get("promotions"))


def save_policy(spec: Spec, folder: Path) -> None:
    if spec.decisions:
        write_atomically(folder / DECISIONS, json.dumps(spec.decisions, indent=1).encode())


class Advice(NamedTuple):
    """What a command prints, and the tables that it can write."""

    text: str
    tables: Tables  # keyed by the option that names each table's file


def optimize(fit: Fit, costs: pd.DataFrame | None, policy: Policy, given: dict[str, Any]) -> Advice:
    """Advise a budget if the model has media and no costs or objective is given, or else prices."""
    budget = bool(media_terms(fit.model)) and costs is None and "objective" not in given
    aim = "a budget" if budget else "prices"
    for name in sorted(given):
        if name in (_PRICES_ONLY if budget else _BUDGET_ONLY):
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {aim}.")
    if not budget:
        return _prices(fit, costs, given | {"rules": policy.rules})
    return _budget(fit, given)


def _budget(fit: Fit, given: dict[str, Any]) -> Advice:
    given.pop("schedule", None)
    channels = all_channels(fit.model)
    given["bounds"] = {
        name if name in channels else tuple(each.strip() for each in name.split("+")): pair
        for name, pair in given["bounds"].items()
    }
    plan = analysis.optimize_budget(fit, costs=given.pop("unit_cost", "recent"), **given)
    said = advice.budget_advice(fit, plan, given.get("periods", 13))
    tables = {"out": plan.allocation, "schedule": plan.schedule}
    return Advice(_paragraphs(_table_text(plan.allocation), said), tables)


def _prices(fit: Fit, costs: pd.DataFrame | None, given: dict[str, Any]) -> Advice:
    objective, frontier = given.get("objective", "profit"), given.pop("frontier", None)
    given.pop("shelf", None)
    if costs is None and (objective == "profit" or frontier):
        raise ValueError("Profit needs --costs. Give them, or use --objective revenue.")
    plan = analysis.optimize_prices(fit, costs, **given)
    tables = {"out": plan.prices, "shelf": plan.shelf}
    if frontier and costs is not None:
        limits = ("bounds", "max_average_change", "by_group", "rules")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # `optimize_prices` gave the same ones
            tables["frontier"] = analysis.price_frontier(
                fit, costs, **{name: given[name] for name in limits if name in given}
            )
    said = advice.price_advice(plan, objective)
    shown = _table_text(plan.prices), as_text(plan.totals), as_text(plan.rules)
    return Advice(_paragraphs(*shown, said, *plan.notes), tables)


def promotions(fit: Fit, costs: pd.DataFrame, by: tuple[str, ...], by_group: bool) -> Advice:
    effects = analysis.promotion_effects(fit, costs, by_group=by_group)
    columns = ["promotions", "gross_units", "net_units", "net_profit"]
    columns += ["net_profit_lower", "net_profit_upper"]
    groupings = [list(by)] if by else ["item", "depth", "support"]
    shown = (as_text(effects.by(keys)[columns]) for keys in groupings)
    table = effects.by(by) if by else effects.promotions
    return Advice(_paragraphs(*shown, advice.effects_summary(effects)), {"out": table})


def calendar(fit: Fit, costs: pd.DataFrame, policy: Policy, given: dict[str, Any]) -> Advice:
    plan = analysis.optimize_promotions(fit, costs, **(policy.promotions or {}) | given)
    parts = [advice.calendar_advice(plan)]
    if len(plan.calendar):
        parts = [_table_text(plan.calendar), as_text(plan.totals), *parts, *plan.notes]
    return Advice(_paragraphs(*parts), {"out": plan.calendar})


def _table_text(table: pd.DataFrame) -> str:
    return as_text(table.set_index(table.columns[0]), most=60)


def _paragraphs(*parts: str) -> str:
    return "\n\n".join(parts)

"""The work of the commands `optimize`, `promotions`, `calendar` and `range`."""

import warnings
from pathlib import Path
from typing import Any

import click
import pandas as pd

from torchdemand import analysis
from torchdemand.analysis.media.channels import all_channels, media_terms
from torchdemand.errors import DataWarning
from torchdemand.fitting import Fit
from torchdemand.report import advice
from torchdemand.report.tables import as_text, write_csv

_FRONTIER_LIMITS = {"bounds", "max_average_change", "by_group", "rules", "previous_costs"}
_PRICES_ONLY = {
    "objective",
    "max_average_change",
    "cross_fit",
    "safeguards",
    "shelf",
    "frontier",
    "previous_costs",
}
_BUDGET_AIMS = {"total", "marginal_roi", "target"}
_BUDGET_ONLY = _BUDGET_AIMS | {
    "periods",
    "by_period",
    "unit_cost",
    "controls",
    "schedule",
    "max_change",
    "horizon",
}


def optimize(
    fit: Fit, costs: pd.DataFrame | None, rules: analysis.PriceRules | None, given: dict[str, Any]
) -> None:
    """Advise a budget if the model has media and no costs or objective is given, or else prices."""
    budget = bool(media_terms(fit.model)) and costs is None and "objective" not in given
    aim = "a budget" if budget else "prices"
    for name in sorted(given):
        if name in (_PRICES_ONLY if budget else _BUDGET_ONLY):
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {aim}.")
    if budget:
        _budget(fit, given)
    else:
        _prices(fit, costs, given | {"rules": rules})


def _budget(fit: Fit, given: dict[str, Any]) -> None:
    out, schedule = given.pop("out", None), given.pop("schedule", None)
    channels = all_channels(fit.model)
    given["bounds"] = {
        name if name in channels else tuple(each.strip() for each in name.split("+")): pair
        for name, pair in given["bounds"].items()
    }
    if (change := given.pop("max_change", None)) is not None:
        try:
            given["max_change"] = None if change.lower() == "none" else float(change)
        except ValueError:
            raise ValueError(f"--max-change takes a share or none, not {change!r}.") from None
    plan = analysis.optimize_budget(fit, costs=given.pop("unit_cost", "recent"), **given)
    said = advice.budget_advice(fit, plan, given.get("periods", 13))
    tables = {out: plan.allocation, schedule: plan.schedule}
    _print_and_write([_table_text(plan.allocation), said, *plan.notes], tables)


def _prices(fit: Fit, costs: pd.DataFrame | None, given: dict[str, Any]) -> None:
    out, shelf, frontier = (given.pop(name, None) for name in ("out", "shelf", "frontier"))
    objective = given.get("objective", "profit")
    if costs is None and (objective == "profit" or frontier):
        raise ValueError("Profit needs --costs. Give them, or use --objective revenue.")
    plan = analysis.optimize_prices(fit, costs, **given)
    tables = {out: plan.prices, shelf: plan.shelf}
    if frontier and costs is not None:
        limits = {name: value for name, value in given.items() if name in _FRONTIER_LIMITS}
        # `optimize_prices` gave the same warnings.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            tables[frontier] = analysis.price_frontier(fit, costs, **limits)
    said = advice.price_advice(plan, objective)
    shown = _table_text(plan.prices), as_text(plan.totals), as_text(plan.rules)
    _print_and_write([*shown, said, *plan.notes], tables)


def promotions(fit: Fit, money: Any, out: Path | None, by: tuple[str, ...], by_group: bool) -> None:
    trade = {"funding": money.funding, "support_costs": money.support_costs}
    effects = analysis.promotion_effects(fit, money.costs, by_group=by_group, **trade)
    columns = ["promotions", "gross_units", "net_units", "net_profit"]
    columns += ["net_profit_lower", "net_profit_upper", "break_even_funding"]
    groupings = [list(by)] if by else ["item", "depth", "support"]
    shown = (as_text(effects.by(keys)[columns]) for keys in groupings)
    table = effects.by(by) if by else effects.promotions
    _print_and_write([*shown, advice.effects_summary(effects)], {out: table})


def calendar(fit: Fit, costs: pd.DataFrame, out: Path | None, given: dict[str, Any]) -> None:
    plan = analysis.optimize_promotions(fit, costs, **given)
    parts = [advice.calendar_advice(plan)]
    if len(plan.calendar):
        parts = [_table_text(plan.calendar), as_text(plan.totals), *parts, *plan.notes]
    _print_and_write(parts, {out: plan.calendar})


def change_range(
    fit: Fit,
    costs: pd.DataFrame | None,
    add: pd.DataFrame | None,
    store: tuple[str, ...],
    out: Path | None,
    shelf: Path | None,
    **given: Any,
) -> None:
    rows = [] if add is None else list(add.set_index(fit.panel.item).astype(object).iterrows())
    if len(new := {label: row.dropna().to_dict() for label, row in rows}) < len(rows):
        raise ValueError("--add lists a product twice.")
    if shelf and not (new or given["remove"]):
        raise ValueError("--shelf needs --remove or --add.")
    found = analysis.change_range(fit, add=new, costs=costs, stores=store or None, **given)
    said = advice.range_advice(found) if len(found.totals) else advice.range_review(found)
    shown = found.items.filter(regex="^(?!(revenue|stays)_(lower|upper))")
    shown = shown[shown["mean"] != 0]
    _print_and_write(
        [as_text(shown, 60), said, *found.notes], {out: found.items, shelf: found.shelf}
    )


def _table_text(table: pd.DataFrame) -> str:
    return as_text(table.set_index(table.columns[0]), most=60)


def _print_and_write(paragraphs: list[str], tables: dict[Path | None, pd.DataFrame]) -> None:
    """`tables` are keyed by their files, with None for those that were not asked for."""
    click.echo("\n\n".join(paragraphs))
    for path, table in tables.items():
        if path is not None:
            write_csv(table, path)

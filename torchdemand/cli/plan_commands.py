"""The commands that print a plan. They import heavy modules only when they run."""

from pathlib import Path
from typing import Any

import click

from torchdemand.cli import options
from torchdemand.cli.options import FILE, NEW_FILE, with_saved_fit, without_nones


@click.command()
@click.option("--total", type=float, help="Budget: the amount; by default last year's rate.")
@click.option("--periods", type=int, help="Budget: the periods to plan; by default 13.")
@click.option("--marginal-roi", type=float, help="Budget: spend until a unit returns this much.")
@click.option("--target", type=float, help="Budget: the least spend that reaches this outcome.")
@click.option(
    "--unit-cost",
    type=(str, float),
    multiple=True,
    metavar="CHANNEL COST",
    help="Budget: the cost of an impression; by default the last quarter's. Repeat for more.",
)
@click.option("--controls", type=FILE, help="Budget: a table of the other inputs' future values.")
@options.flag("--by-period", help="Budget: choose between periods too.")
@options.costs()
@options.previous_costs
@options.spec
@click.option(
    "--objective", type=click.Choice(["profit", "revenue"]), help="Prices: what to raise."
)
@click.option("--max-average-change", type=float, help="Prices: a limit, such as 0.02.")
@options.flag("--by-group", help="Decide for each store or region.")
@click.option(
    "--bound",
    type=(str, float, float),
    multiple=True,
    metavar="NAME LOW HIGH",
    help="An item's price, or the spend of a channel or of several, as in tv+video. Repeatable.",
)
@click.option("--quantile", type=float, help="Maximise this quantile, such as 0.1, not the mean.")
@click.option(
    "--max-change", metavar="SHARE", help="Budget: a channel's most change; 0.3, or none."
)
@click.option(
    "--horizon", type=click.Choice(["all", "short"]), help="Budget: short omits long-term effects."
)
@options.flag("--cross-fit", help="Prices: correct the gain by two refits.")
@options.flag("--safeguards/--no-safeguards", help="Prices: the default limits; see the docs.")
@click.option("--out", type=NEW_FILE, help="A CSV file to write the plan to.")
@click.option("--schedule", type=NEW_FILE, help="Budget: a CSV file by region and period.")
@click.option("--shelf", type=NEW_FILE, help="Prices: a CSV file for every store's prices.")
@click.option("--frontier", type=NEW_FILE, help="Prices: a CSV file for profit against units.")
@with_saved_fit("costs")
def optimize(saved: Any, costs: Path | None, spec: Path | None, **given: Any) -> None:
    """Advise a budget or prices from the fit saved in DIR."""
    from torchdemand.cli import decisions

    known = saved.read_costs(costs)
    given["previous_costs"] = saved.read_costs(given["previous_costs"])
    given["unit_cost"] = dict(given["unit_cost"]) or None
    given["controls"] = saved.read_plan(given["controls"])
    given["bounds"] = {name: (low, high) for name, low, high in given.pop("bound")}
    rules, _ = saved.decisions(spec)
    decisions.optimize(saved.fit, known, rules, without_nones(given))


@click.command()
@options.costs(required=True)
@options.funding
@options.support_cost
@options.by(help="Totals by item, depth or support. Repeat for more.")
@click.option("--by-group", is_flag=True, help="Judge each store's promotions separately.")
@click.option("--out", type=NEW_FILE, help="A CSV file for each promotion, or for the totals.")
@with_saved_fit("costs")
def promotions(saved: Any, costs: Path, **given: Any) -> None:
    """Say which past promotions paid, from the fit saved in DIR."""
    from torchdemand.cli import decisions

    money = saved.read_money(costs, None, given.pop("funding"), given.pop("support_cost"))
    decisions.promotions(saved.fit, money, **given)


@click.command()
@options.costs(required=True)
@options.support_cost
@options.spec
@click.option("--periods", type=click.IntRange(1), help="How many to plan; by default 13.")
@click.option(
    "--offer", type=float, multiple=True, help="A discount, such as 0.2. Repeat for more."
)
@click.option("--budget", type=float, help="The most to spend on discounts and offers' costs.")
@click.option("--slots", type=click.IntRange(0), help="The most products on offer at once.")
@click.option(
    "--min-gap", type=click.IntRange(0), help="Periods between a product's deals; by default 1."
)
@click.option("--out", type=NEW_FILE, help="A CSV file to write the calendar to.")
@with_saved_fit("costs")
def calendar(saved: Any, costs: Path, spec: Path | None, out: Path | None, **given: Any) -> None:
    """Advise a calendar of promotions from the fit saved in DIR."""
    from torchdemand.cli import decisions

    known = saved.read_costs(costs)
    given["offers"] = given.pop("offer") or None
    given["support_costs"] = dict(given.pop("support_cost")) or None
    _, in_spec = saved.decisions(spec)
    decisions.calendar(saved.fit, known, out, (in_spec or {}) | without_nones(given))


@click.command("range")
@options.costs()
@click.option("--remove", multiple=True, metavar="ITEM", help="A product to delist. Repeatable.")
@click.option(
    "--add", type=FILE, help="A table of new products, with like, price, cost or other traits."
)
@click.option("--attributes", type=FILE, help="A table of the products' traits, such as size.")
@click.option("--store", multiple=True, help="Where the range changes. Repeat for more.")
@click.option("--out", type=NEW_FILE, help="A CSV file for each product's figures.")
@click.option("--shelf", type=NEW_FILE, help="A CSV file for the change in each store.")
@with_saved_fit("costs")
def range_(saved: Any, costs: Path | None, **given: Any) -> None:
    """Say what a change of range would do, or rank the products by what delisting loses."""
    from torchdemand.cli import decisions

    given |= {name: saved.read_products(given[name]) for name in ("add", "attributes")}
    decisions.change_range(saved.fit, saved.read_costs(costs), **given)

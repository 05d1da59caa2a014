"""What each past promotion earned, once its cost to other products and later periods is counted."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.discrete import summing_matrix
from torchdemand.analysis.display import card, estimate
from torchdemand.analysis.draws import LEVEL, Draws, Fitted, interval, tails, training_what_if
from torchdemand.analysis.future import continuing
from torchdemand.analysis.price.costs import (
    Costs,
    listed_costs,
    required_price,
    unit_costs,
    warn_if_in_another_unit,
)
from torchdemand.analysis.price.demand import holds_elasticities, is_by_tree, price_system
from torchdemand.analysis.promotion.by_rivals import SplitChange
from torchdemand.analysis.promotion.flags import as_flag, support_columns, support_inputs
from torchdemand.analysis.promotion.history import History, past_promotions
from torchdemand.analysis.promotion.trade import (
    Funding,
    SupportCosts,
    TradeMoney,
    read_support_costs,
)
from torchdemand.data.arguments import Names, is_by_group
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, choose, listing, warn
from torchdemand.modules.predictor import Batch
from torchdemand.modules.training_checks import unmeasured

#: The parts that add up to the net units, and to the net profit.
UNITS = ["gross_units", "other_products_units", "later_units"]
PROFITS = ["gross_profit", "discount_profit", "other_products_profit", "later_profit"]
TRADE = ["funding", "support_cost"]
_LEAST_DRAWS = 100
_EVALUATIONS = 300_000_000  # draws times cells times items
_EXACT_EVALUATIONS = 2_000_000_000  # above which a system on a tree takes all products at once


class NoPromotionsError(DataError):
    """The table holds no promotion."""


@dataclass(frozen=True)
class PromotionEffects:
    """The result of `promotion_effects`. What a promotion lost is negative.

    Attributes:
        promotions: a row for each, with its `item`, `start`, `end`, number of `stores`, mean
            `discount`, class of `depth` and `support`, and then the figures of `by`.
    """

    promotions: pd.DataFrame
    _amounts: np.ndarray  # [draw, promotion, baseline + UNITS + PROFITS + TRADE]
    _level: float
    _aliases: dict[str, str] = field(default_factory=dict)  # the panel's names for group and item

    def _repr_html_(self) -> str:
        said = f"They changed profit by {estimate(self.by().iloc[0], 'net_profit')}."
        title = f"{len(self.promotions):,} past promotions"
        return card(title, [said], {'by("item")': self.by("item")})

    def by(self, keys: Names = None) -> pd.DataFrame:
        """Totals overall, or by columns of `promotions`, such as "item", "depth" and "support".

        `baseline_units` would have sold anyway. `net_units` is the sum of `gross_units`,
        `other_products_units` and `later_units`. `net_profit` is the sum of `gross_profit`, which
        is at the regular margin, and of `discount_profit`, `other_products_profit`, `later_profit`,
        `funding` and `support_cost`. Both have intervals, and `chance_of_loss` is that of a net
        profit below 0. `break_even_funding` is what suppliers would have had to pay for each unit
        sold on promotion, in all, for a net profit of zero. It is negative if they need not pay.

        Args:
            keys: a column of `promotions`, or a list of them. The panel's own names for "item" and
                "group" work too. None or "chain" gives one total.
        """
        table = self.promotions
        known = {"chain": None, "group": "group"} | self._aliases | {name: name for name in table}
        chosen = (choose("column", name, known) for name in column_list("keys", keys))
        names = list(dict.fromkeys(name for name in chosen if name is not None))
        if "group" in names and "group" not in table:
            raise ValueError("For totals by store, call promotion_effects with by='group'.")
        grouping = names or pd.Series("(all)", table.index, name="all")
        grouped = table.groupby(grouping, observed=True, dropna=False)
        counts, summing = grouped.size(), summing_matrix(grouped.ngroup().to_numpy())
        figures = _figures(np.stack([summing @ draw for draw in self._amounts]), self._level)
        return counts.to_frame("promotions").join(figures.set_axis(counts.index))


def promotion_effects(
    fit: Fitted,
    costs: Costs,
    *,
    promotions: Names = None,
    least_discount: float = 0.05,
    by_group: bool = False,
    level: float = LEVEL,
    by: Names = None,
    funding: Funding = None,
    support_costs: SupportCosts = None,
) -> PromotionEffects:
    """The net units and profit of each promotion in the training data.

    Each product in turn goes back to its regular price with no support, and all else stays as it
    was. What changes in a store, from a promotion's start to the product's next, is its effect.

    Args:
        fit: of a model with a price term, such as `DemandSystem`.
        costs: per unit: one number, or by item, or a table by any of store, item and date.
        promotions: the columns of support, such as feature and display. By default the inputs
            between 0 and 1 that are often 0, and that differ between products.
        least_discount: how far below the regular price a period without support counts as promoted.
        by_group: the same as `by="group"`.
        level: the probability that each central interval holds, between 0 and 1.
        by: "group", or the name of the panel's store column, for a row for each store in place of
            one for the stores with the same dates.
        funding: what suppliers paid for each unit sold on promotion, as one number or by item. Or a
            table with any of the key columns, `start`, `end`, and what was paid: `per_unit`, a
            `share` of the discount, or a `lump_sum`.
        support_costs: by column of support, its cost for one product in one store and period.
    """
    tails(level)
    if not 0 < least_discount < 1:
        raise ValueError(f"least_discount must be a share, as in 0.05, not {least_discount}.")
    price, flags = required_price(fit.model), support_columns(fit, promotions)
    by_group = is_by_group(fit.panel, by, by_group, fit.panel.item)
    support_costs = read_support_costs(support_costs, support_inputs(fit))
    history = past_promotions(fit, flags, least_discount, by_group)
    if history.table.empty:
        supported = f", or is marked in {listing(flags)}" if flags else ""
        raise NoPromotionsError(
            f"No period's {price!r} is {least_discount:.0%} below the regular price{supported}, so "
            "there is no promotion to measure."
        )
    markdown = np.nan_to_num(history.regular - fit.panel.array(price))
    trade = TradeMoney.of(fit.panel, history, markdown, funding, support_costs)
    amounts = _Attribution(fit, history, flags, costs, markdown, trade.per_unit).amounts()
    amounts = np.pad(amounts, ((0, 0), (0, 0), (0, 1)))
    amounts[..., -2:] += np.c_[trade.lump_sums, -trade.support]
    aliases = {name: role for role in ("group", "item") if (name := getattr(fit.panel, role))}
    return PromotionEffects(history.table.join(_figures(amounts, level)), amounts, level, aliases)


def _figures(amounts: np.ndarray, level: float) -> pd.DataFrame:
    means = pd.DataFrame(amounts.mean(0), columns=["baseline_units", *UNITS, *PROFITS, *TRADE])
    table = means.drop(columns=TRADE)
    units, profit = (part.sum(-1) for part in np.split(amounts[..., 1:], [len(UNITS)], -1))
    for name, draws in (("net_units", units), ("net_profit", profit)):
        table[[name, f"{name}_lower", f"{name}_upper"]] = interval(draws, level)
    table["chance_of_loss"] = (profit < 0).mean(0) if len(profit) > 1 else np.nan
    sold = (table["baseline_units"] + table["gross_units"]).where(lambda x: x > 0)
    table[TRADE] = means[TRADE]
    return table.assign(break_even_funding=(means["funding"] - table["net_profit"]) / sold)


def _past_costs(fit: Fitted, costs: Costs, sold: np.ndarray, regular: np.ndarray) -> np.ndarray:
    """`[series, period]` costs, which are guessed for a series that has ended and has none."""
    panel = fit.panel
    guessed = sold & ~continuing(fit) & np.isnan(listed_costs(costs, panel))
    guessed &= (sold & ~guessed).any()
    listed, cost = sold & ~guessed, np.zeros(panel.shape)
    cost[listed] = unit_costs(costs, panel, np.flatnonzero(listed), np.arange(panel.shape[1]))
    warn_if_in_another_unit(panel, np.flatnonzero(listed), cost[listed, -1], regular[listed, -1])
    if guessed.any():
        price = pd.DataFrame(regular).ffill(axis=1).iloc[:, -1]
        share = (cost[:, -1] / price).where(listed)
        typical = share.groupby(panel.series_item).transform("median").fillna(share.median())
        cost[guessed] = (typical * price).to_numpy()[guessed, None]
        warn(
            f"Series {listing(np.array(panel.series, dtype=object)[guessed])} are no longer sold "
            "and have no cost. They get the margin of their product in other stores, or else the "
            "median margin."
        )
    return cost


class _Attribution:
    """Attributes the difference that a product's promotions made, cell by cell, to one of them."""

    def __init__(
        self,
        fit: Fitted,
        history: History,
        flags: list[str],
        costs: Costs,
        markdown: np.ndarray,
        funding: np.ndarray,
    ) -> None:
        self.markdown, self.funding = markdown, funding
        self.panel, self.history, self.flags = fit.panel, history, flags
        self.what_if, self.price = training_what_if(fit), required_price(fit.model)
        panel, self.cells = fit.panel, int(np.prod(fit.panel.shape))
        most = max(_EVALUATIONS // (self.cells * len(panel.items)), _LEAST_DRAWS)
        self.draws = Draws.of(fit).first(most)

        sold = ~unmeasured(fit.model, panel)
        cost = _past_costs(fit, costs, sold, history.regular)
        self.counted = self.what_if.actual.usable.cpu().numpy() & sold[:, None]
        self.margin = np.nan_to_num(panel.array(self.price)) - cost
        system = price_system(fit.model)
        is_large = self.cells * len(panel.items) * _LEAST_DRAWS > _EXACT_EVALUATIONS
        self.at_once = is_large and is_by_tree(system) and holds_elasticities(fit.model, system)

    def amounts(self) -> np.ndarray:
        """`[draw, promotion, baseline + UNITS + PROFITS + the funding of units]`."""
        if self.at_once:
            return self._of_all()
        shape = len(self.draws), len(self.history.table), 2 + len(UNITS) + len(PROFITS)
        amounts, as_sold = np.zeros(shape), self.what_if.actual
        actual = self.draws.map(lambda _: self._units(as_sold), self.cells, repeated=True)
        for item in np.unique(self.panel.series_item[(self.history.running >= 0).any(1)]):
            rows, of_item = self._of_item(self.panel.series_item == item, actual)
            amounts[:, rows] = of_item
        return amounts

    def _of_item(self, own: np.ndarray, as_sold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the promotions of the item whose series are `own`, and their amounts."""
        panel, tensor, store = self.panel, self.what_if.panel.tensor, self.panel.series_group
        unpromoted = self._unpromoted((self.history.running >= 0) & own[:, None])
        batch, (rows, summed) = self.what_if.model.prepare_uncached(unpromoted), self._summing(own)
        series, stores, of_store = map(tensor, (np.flatnonzero(own), store[own], store))
        margin = tensor(self.margin)

        def by_promotion(part: slice) -> Tensor:
            actual = torch.from_numpy(as_sold[part]).to(margin.device)
            added = actual - self._units(batch)

            def of_others(values: Tensor) -> Tensor:
                sums = values.new_zeros(len(values), len(panel.groups), values.shape[-1])
                return sums.index_add_(1, of_store, values)[:, stores] - values[:, series]

            others = of_others(added), of_others(added * margin)
            return summed(actual[:, series], added[:, series], *others)

        return rows, self.draws.map(by_promotion, self.cells, repeated=True)

    def _of_all(self) -> np.ndarray:
        """In time that is linear in the products."""
        promoted, tensor = self.history.running >= 0, self.what_if.panel.tensor
        split = SplitChange(self.what_if, self._unpromoted(promoted), [self.price, *self.flags])
        own = promoted.sum(1) > 0
        summed, series = self._summing(own)[1], tensor(np.flatnonzero(own))
        margin, found = tensor(self.margin), []
        for part in self.draws.chunks(1):
            with self.draws.using(part), torch.no_grad():
                actual = self._units(self.what_if.actual)
                added = -actual * self.what_if.change(split.alone).expm1()
                others = (
                    -x[None, series].double() for x in split.on_others([actual, actual * margin])
                )
                found.append(summed(actual[:, series], added[:, series], *others))
        return torch.cat(found).cpu().numpy()

    def _summing(self, own: np.ndarray) -> tuple[np.ndarray, Callable[..., Tensor]]:
        """The rows of these series' promotions, and a function that sums their cells by row."""
        history, tensor = self.history, self.what_if.panel.tensor
        on, latest = history.running[own] >= 0, history.latest[own]
        rows = np.unique(latest[latest >= 0])
        # Cells before the first promotion go to a spare last row.
        row = tensor(np.where(latest < 0, len(rows), rows.searchsorted(latest)).ravel())
        during, margin, markdown = map(tensor, (1.0 * on, self.margin[own], self.markdown[own]))
        funding = tensor(self.funding[own])

        def summed(sold: Tensor, units: Tensor, others: Tensor, others_profit: Tensor) -> Tensor:
            cells = [  # the baseline, then UNITS and PROFITS in their order
                (sold - units) * during,
                units * during,
                others,
                units * (1 - during),
                units * (margin + markdown) * during,
                -sold * markdown * during,
                others_profit,
                units * margin * (1 - during),
                sold * funding,
            ]
            flat = torch.stack(cells, -1).flatten(1, 2)
            sums = flat.new_zeros(len(flat), len(rows) + 1, len(cells))
            return sums.index_add_(1, row, flat)[:, :-1]

        return rows, summed

    def _unpromoted(self, cells: np.ndarray) -> Panel:
        """The panel with these cells at the regular price and without support."""
        panel = self.what_if.panel
        at = panel.row_series, panel.row_period
        price, rows = panel.numbers(self.price), cells[at]
        columns = {self.price: np.where(rows & ~np.isnan(price), self.history.regular[at], price)}
        columns |= {name: as_flag(panel, name, panel.numbers(name) * ~rows) for name in self.flags}
        return panel.assign(columns)

    def _units(self, batch: Batch) -> Tensor:
        expected = self.what_if.expected(batch).double()
        return expected.where(self.what_if.panel.tensor(self.counted), 0)

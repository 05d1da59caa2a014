"""Price elasticities of any model, by finite differences of its predictions."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.draws import Draws, Fitted, interval, training_what_if
from torchdemand.analysis.price.costs import lasting_columns
from torchdemand.modules import WhatIf


def difference_step(dtype: torch.dtype) -> float:
    """The change in log price that balances the errors of truncation and of rounding."""
    return torch.finfo(dtype).eps ** (1 / 3)


def prices_cross(item: np.ndarray, affected: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether any item's price affects another item's units.

    `affected` says which series' units change when the prices of the given series do.
    """
    # Any two items differ in some binary digit, so a few sets separate every pair.
    digits = item >> np.arange(int(item.max()).bit_length())[:, None] & 1
    return any(affected(moved)[~moved].any() for moved in (*(digits == 0), *(digits == 1)))


def predicted_elasticities(
    fit: Fitted, price: str, level: float, lasting: bool, by_group: bool
) -> pd.DataFrame:
    """The immediate or the lasting effect of a price on a series' units, over all its periods."""
    panel, what_if, draws = fit.panel, training_what_if(fit), Draws.of(fit)
    items, item, store = pd.Index(panel.items), panel.series_item, panel.series_group
    keys = pd.DataFrame({"group": pd.Index(panel.groups)[store], "item": items[item]})
    uneven_rise = np.random.default_rng(0).uniform(1.05, 1.2, panel.shape)

    @torch.no_grad()
    def affected(moved: np.ndarray) -> np.ndarray:
        factors = what_if.panel.tensor(np.where(moved[:, None], uneven_rise, 1))
        with draws.using(slice(1)):
            change = what_if.change(what_if.batch({price: what_if.column(price) * factors}))
        return change.any(-1).reshape(-1, len(moved)).any(0).cpu().numpy()

    step, tables = difference_step(fit.model.dtype), []
    units_at = _training_units(what_if, draws, price, lasting)
    rivals = (np.full_like(item, each) for each in range(item.max() + 1))
    # If no prices cross, one change of all prices gives every series' own elasticity.
    for price_of in rivals if prices_cross(item, affected) else [item]:
        moved = item == price_of
        up, down = (units_at(np.exp(sign * step * moved)) for sign in (1, -1))
        with np.errstate(all="ignore"):  # a series without units has no elasticity
            slopes = np.log(up / down) / (2 * step)
        table = pd.concat([keys.assign(price_of=items[price_of]), interval(slopes, level)], axis=1)
        tables.append(table[np.isin(store, store[moved])])
    table = pd.concat(tables).sort_index(kind="stable").dropna(subset="mean")
    pair = ["item", "price_of"]
    stores_agree = (table.groupby(pair, dropna=False)["mean"].agg(np.ptp) < 100 * step**2).all()
    if stores_agree and not by_group:
        table = table.drop_duplicates(pair).drop(columns="group").sort_values(pair)
    return table.reset_index(drop=True)


def _training_units(
    what_if: WhatIf, draws: Draws, price: str, lasting: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from a factor on each series' price to its total units in the training periods."""
    tensor, usable = what_if.panel.to(torch.float64).tensor, what_if.actual.usable
    model, period = draws.model, np.arange(what_if.panel.shape[1])
    # Each pass is the periods whose prices change, and the periods whose units are counted.
    if not lasting:
        # Periods this far apart do not affect each other, so their prices can change in one pass.
        stride = 1 + max(term.memory for term in model.terms_reading([price]).values())
        columns, passes = [price], [(period % stride == phase,) * 2 for phase in range(stride)]
    elif model.lagged_terms:
        raise ValueError(
            "This model uses past values of the target, so the effect of a lasting change does not "
            "settle in a fixed number of periods. Use long_run_elasticities or impulse_responses."
        )
    else:
        columns, passes = lasting_columns(model, price), [(period >= 0, period >= model.memory)]

    def units_at(factors: np.ndarray) -> np.ndarray:
        batches = []
        for changed, counted in passes:
            factor = tensor(np.where(changed, factors[:, None], 1))
            batch = what_if.batch({name: what_if.column(name) * factor for name in columns})
            batches.append((batch, usable & tensor(counted)))

        def totals(_: slice) -> torch.Tensor:
            sums = [model.expected(batch).where(cells, 0).sum(-1) for batch, cells in batches]
            return torch.stack(sums).sum(0)

        return draws.map(totals, usable.numel())

    return units_at

"""Price elasticities of any model, as derivatives of its prediction."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import Draws, Fitted, interval, training_what_if
from torchdemand.analysis.price.costs import lasting_columns
from torchdemand.modules import WhatIf


def predicted_elasticities(
    fit: Fitted, price: str, level: float, lasting: bool, by_group: bool
) -> pd.DataFrame:
    """The immediate or the lasting effect of a price on a series' units, over all its periods."""
    panel, step = fit.panel, torch.finfo(fit.model.dtype).eps ** (1 / 3)
    what_if = training_what_if(fit)
    items, own = pd.Index(panel.items), panel.series_item
    keys = pd.DataFrame({"group": pd.Index(panel.groups)[panel.series_group], "item": items[own]})

    def effects(moved: np.ndarray, price_of: np.ndarray) -> pd.DataFrame:
        slopes = _lasting_slopes if lasting else _slopes
        table = interval(slopes(fit, what_if, price, moved, step), level)
        beside = np.isin(panel.series_group, panel.series_group[moved])
        return pd.concat([keys.assign(price_of=items[price_of]), table], axis=1)[beside]

    if _crosses(fit, what_if, price):
        rivals = [effects(own == rival, np.full_like(own, rival)) for rival in range(len(items))]
        table = pd.concat(rivals).sort_index(kind="stable")
    else:
        table = effects(own >= 0, own)
    table, pair = table.dropna(subset="mean"), ["item", "price_of"]
    alike = (table.groupby(pair, dropna=False)["mean"].agg(np.ptp) < 100 * step**2).all()
    if alike and not by_group:
        table = table.drop_duplicates(pair).drop(columns="group").sort_values(pair)
    return table.reset_index(drop=True)


def _slopes(fit: Fitted, what_if: WhatIf, price: str, moved: np.ndarray, step: float) -> np.ndarray:
    """`[draw, series]`: d log units / d log price, when the `moved` series' prices all change."""
    model, panel, usable = fit.model, what_if.panel.to(torch.float64), what_if.actual.usable
    # Periods this far apart can change together without reaching each other.
    stride = 1 + max(term.memory for term in model.terms_reading([price]).values())
    sides: tuple[list, list] = ([], [])
    for phase in range(stride):
        chosen = np.arange(panel.shape[1]) % stride == phase
        for side, change in zip(sides, (step, -step), strict=True):
            prices = what_if.column(price) * panel.tensor(np.exp(change * np.outer(moved, chosen)))
            side.append((what_if.batch({price: prices}), usable & panel.tensor(chosen)))

    def slope(_: slice) -> Tensor:
        up, down = (
            torch.stack([torch.where(at, model.expected(x), 0).sum(-1) for x, at in side]).sum(0)
            for side in sides
        )
        return (up / down).log() / (2 * step)

    return Draws.of(fit).map(slope, usable.numel())


def _lasting_slopes(
    fit: Fitted, what_if: WhatIf, price: str, moved: np.ndarray, step: float
) -> np.ndarray:
    """As `_slopes`, when the prices change in every period, and any regular prices with them."""
    model, panel, usable = fit.model, what_if.panel.to(torch.float64), what_if.actual.usable
    if model.lagged_terms:
        raise ValueError(
            "This model lags the target, so a lasting change never quite settles. Use "
            "long_run_elasticities or impulse_responses."
        )
    columns = lasting_columns(model, price)
    sides = [
        what_if.batch(
            {k: what_if.column(k) * panel.tensor(np.exp(x * moved[:, None])) for k in columns}
        )
        for x in (step, -step)
    ]
    settled = usable & panel.tensor(np.arange(panel.shape[1]) >= model.memory)

    def slope(_: slice) -> Tensor:
        up, down = (torch.where(settled, model.expected(x), 0).sum(-1) for x in sides)
        return (up / down).log() / (2 * step)

    return Draws.of(fit).map(slope, usable.numel())


def halves(items: np.ndarray) -> list[np.ndarray]:
    """A few sets of series, such that for any two items one set has the first but not the second.

    Any two items differ in some binary digit.
    """
    digits = items >> np.arange(int(items.max()).bit_length())[:, None] & 1
    return [*(digits == 0), *(digits == 1)]


@torch.no_grad()
def _crosses(fit: Fitted, what_if: WhatIf, price: str) -> bool:
    """Whether any item's price can move another's prediction."""
    panel = what_if.panel
    scatter = np.random.default_rng(0).uniform(1.05, 1.2, panel.shape)
    with Draws.of(fit).using(slice(1)):
        for moved in halves(panel.series_item):
            prices = what_if.column(price) * panel.tensor(np.where(moved[:, None], scatter, 1))
            if what_if.change(what_if.batch({price: prices}))[..., panel.tensor(~moved), :].any():
                return True
    return False

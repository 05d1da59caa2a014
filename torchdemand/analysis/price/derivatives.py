"""Price elasticities of any model, as derivatives of its prediction."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import Draws, Fitted, interval
from torchdemand.modules import (
    Controls,
    ErrorCorrection,
    PriceSystem,
    SmoothTransition,
    SparseFeatures,
)

_OWN_PRICE_ONLY = (Controls, ErrorCorrection, SmoothTransition, SparseFeatures)


def predicted_elasticities(fit: Fitted, price: str, level: float) -> pd.DataFrame:
    """The immediate effect of a price on a series' units, over all of the series' periods."""
    panel, step = fit.panel, torch.finfo(fit.model.dtype).eps ** (1 / 3)
    items, own = pd.Index(panel.items), panel.series_item
    keys = pd.DataFrame({"group": pd.Index(panel.groups)[panel.series_group], "item": items[own]})

    def effects(moved: np.ndarray, price_of: np.ndarray) -> pd.DataFrame:
        table = interval(_slopes(fit, price, moved, step), level)
        beside = np.isin(panel.series_group, panel.series_group[moved])
        return pd.concat([keys.assign(price_of=items[price_of]), table], axis=1)[beside]

    if _crosses(fit, price):
        rivals = [effects(own == rival, np.full_like(own, rival)) for rival in range(len(items))]
        table = pd.concat(rivals).sort_index(kind="stable")
    else:
        table = effects(own >= 0, own)
    table, pair = table.dropna(subset="mean"), ["item", "price_of"]
    if (table.groupby(pair, dropna=False)["mean"].agg(np.ptp) < 100 * step**2).all():
        table = table.drop_duplicates(pair).drop(columns="group").sort_values(pair)
    return table.reset_index(drop=True)


def _slopes(fit: Fitted, price: str, moved: np.ndarray, step: float) -> np.ndarray:
    """`[draw, series]`: d log units / d log price, when the `moved` series' prices all change."""
    model, panel = fit.model, fit.panel
    usable = model.prepare(panel).usable
    # Periods this far apart can change together without reaching each other.
    stride = 1 + max(term.memory for term in model.terms.values() if price in term.columns)
    sides: tuple[list, list] = ([], [])
    for phase in range(stride):
        chosen = panel.row_period % stride == phase
        cells = usable & torch.from_numpy(panel.spread(chosen, False)).to(model.device)
        for side, change in zip(sides, (step, -step), strict=True):
            prices = panel.numbers(price) * np.exp(change * (chosen & moved[panel.row_series]))
            side.append((model._batch(panel.assign({price: prices})), cells))

    def slope(_: slice) -> Tensor:
        up, down = (
            torch.stack([torch.where(at, model.expected(x), 0).sum(-1) for x, at in side]).sum(0)
            for side in sides
        )
        return (up / down).log() / (2 * step)

    return Draws.of(fit).map(slope, usable.numel())


@torch.no_grad()
def _crosses(fit: Fitted, price: str) -> bool:
    """Whether any item's price can move another's prediction."""
    model, panel = fit.model, fit.panel
    readers = [term for term in model.terms.values() if price in term.columns]
    if any(isinstance(term, PriceSystem) for term in readers):
        return True
    if model._is_additive() and all(type(term) in _OWN_PRICE_ONLY for term in readers):
        return False
    # Any two items differ in some binary digit, so a few probes try every pair.
    digits = panel.series_item >> np.arange((len(panel.items) - 1).bit_length())[:, None] & 1
    scatter = np.random.default_rng(0).uniform(1.05, 1.2, len(panel))
    with Draws.of(fit).using(slice(1)):
        before = model(panel)
        for moved in (*(digits == 0), *(digits == 1)):
            prices = panel.numbers(price) * np.where(moved[panel.row_series], scatter, 1)
            change = model(model._batch(panel.assign({price: prices}))) - before
            if change[..., torch.from_numpy(~moved).to(model.device), :].any():
                return True
    return False

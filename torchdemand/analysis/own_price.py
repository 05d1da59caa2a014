"""Own-price elasticities of any model, as derivatives of its prediction."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import Draws, Fitted, interval


def own_elasticities(fit: Fitted, price: str, level: float) -> pd.DataFrame:
    """The change in a series' total expected target for a change in all its prices, in logs."""
    model, panel = fit.model, fit.panel
    step = torch.finfo(model.dtype).eps ** (1 / 3)
    batches = [
        model._batch(panel.assign({price: panel.numbers(price) * np.exp(s)})) for s in (step, -step)
    ]
    usable = batches[0].usable

    def slope(_: slice) -> Tensor:
        up, down = (torch.where(usable, model.expected(batch), 0).sum(-1) for batch in batches)
        return (up / down).log() / (2 * step)

    items = pd.Index(panel.items)[panel.series_item]
    keys = pd.DataFrame(
        {"group": pd.Index(panel.groups)[panel.series_group], "item": items, "price_of": items}
    )
    table = pd.concat(
        [keys, interval(Draws.of(fit).map(slope, usable.numel()), level)], axis=1
    ).dropna(subset="mean")
    spread = table.groupby("item", dropna=False)["mean"].agg(np.ptp)
    if (spread < 100 * step**2).all():
        table = table.drop_duplicates("item").drop(columns="group").sort_values("item")
    return table.reset_index(drop=True)

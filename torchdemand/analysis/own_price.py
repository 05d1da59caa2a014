"""Own-price elasticities of any model, as derivatives of its prediction."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import Draws, Fitted, interval


def own_elasticities(fit: Fitted, price: str, level: float) -> pd.DataFrame:
    """The immediate effect on each period of its own price, over all of a series' periods."""
    model, panel = fit.model, fit.panel
    step = torch.finfo(model.dtype).eps ** (1 / 3)
    batch = model.prepare(panel)
    # Periods this far apart can change together without reaching each other.
    stride = 1 + max(term.memory for term in model.terms.values() if price in term.columns)
    moves = []
    for phase in range(stride):
        chosen = panel.row_period % stride == phase
        cells = batch.usable & torch.from_numpy(panel.spread(chosen, False)).to(model.device)
        moves.append(
            [
                (
                    model._batch(panel.assign({price: panel.numbers(price) * np.exp(s * chosen)})),
                    cells,
                )
                for s in (step, -step)
            ]
        )

    def slope(_: slice) -> Tensor:
        up, down = (
            torch.stack(
                [torch.where(cells, model.expected(each), 0).sum(-1) for each, cells in side]
            ).sum(0)
            for side in zip(*moves, strict=True)
        )
        return (up / down).log() / (2 * step)

    items = pd.Index(panel.items)[panel.series_item]
    keys = pd.DataFrame(
        {"group": pd.Index(panel.groups)[panel.series_group], "item": items, "price_of": items}
    )
    table = pd.concat(
        [keys, interval(Draws.of(fit).map(slope, batch.usable.numel()), level)], axis=1
    ).dropna(subset="mean")
    spread = table.groupby("item", dropna=False)["mean"].agg(np.ptp)
    if (spread < 100 * step**2).all():
        table = table.drop_duplicates("item").drop(columns="group").sort_values("item")
    return table.reset_index(drop=True)

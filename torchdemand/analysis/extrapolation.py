"""Warning of an answer that rests on inputs beyond those in the data."""

import warnings
from collections.abc import Iterable

import numpy as np
import torch

from torchdemand.analysis.draws import price_column
from torchdemand.data.panel import Panel
from torchdemand.errors import DataWarning, warn
from torchdemand.modules.model import Model

#: Pairs of limits that together trigger a warning: the distance outside the training range, in
#: widths of that range, and the relative change in the prediction that this distance causes. A
#: saturated curve changes little, so the last pair warns on distance alone.
_MATERIAL = [(0.05, 0.02), (0.25, 0.005), (1.0, -1.0)]


def numeric_columns(model: Model, panel: Panel) -> list[str]:
    """The columns that some term reads as amounts, and not as levels."""
    names = (name for term in model.terms.values() for name in term.columns_with_range(panel))
    return list(dict.fromkeys(names))


def warn_if_extrapolating(
    model: Model, history: Panel, panel: Panel, count: int, columns: Iterable[str] | None = None
) -> None:
    """Warn if the first `count` rows of `panel` depend on inputs outside the range of `history`."""
    amounts = numeric_columns(model, history)
    found, own = [], np.arange(len(panel)) < count
    for name in (name for name in columns or amounts if name in amounts):
        values, (low, high) = panel.numbers(name), _range_seen(model, history, panel, name)
        inside = np.where(own, np.fmin(np.fmax(values, low), high), values)
        inside[np.isnan(values)] = np.nan
        excess = np.nan_to_num(np.abs(values - inside))
        beyond = (excess > 1e-9 * np.abs(high)) * excess / np.fmax(high - low, 1e-300)
        if not (beyond > _MATERIAL[0][0]).any():
            continue
        change = _relative_change(model, panel, panel.assign({name: inside}))
        material = np.any([(beyond > far) & (change > share) for far, share in _MATERIAL], 0)
        if material.any():
            row = (beyond * material).argmax()
            found.append(
                f"{name!r} ({values[row]:.4g} against {low[row]:.4g} to {high[row]:.4g}; "
                f"{material.sum()} row(s))"
            )
    if found:
        warn(
            f"Far outside the training range: {', '.join(found)}. The answer rests on "
            "extrapolation. If that is a surprise, check the units."
        )


def _range_seen(model: Model, history: Panel, panel: Panel, name: str) -> list[np.ndarray]:
    """The least and most seen, by row. A price counts in all stores, which share its elasticity."""
    seen, pooled = history.array(name), name == price_column(model)
    ends = []
    for side in (np.fmin, np.fmax):
        by_series = side.reduce(seen, 1)
        if not model.knows_series:
            ends.append(np.full(len(panel), side.reduce(by_series)))
            continue
        if pooled:
            by_item = np.full(len(history.items), np.nan)
            side.at(by_item, history.series_item, by_series)
            by_series = by_item[history.series_item]
        ends.append(by_series[panel.row_series])
    return ends


@torch.no_grad()
def _relative_change(model: Model, panel: Panel, other: Panel) -> np.ndarray:
    """By row, the predictions' largest relative difference, in its period or the carry-over."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        both = [model.expected(model.prepare_uncached(each)) for each in (panel, other)]
    before, after = (x.reshape(-1, *panel.shape)[0].double().cpu().numpy() for x in both)
    size = np.abs(after)
    if getattr(model.likelihood, "signed", False):
        size = model.likelihood.scale.unit[:, None]
    change = np.nan_to_num(np.abs(before - after) / np.fmax(size, 1e-300)) * panel.present
    ahead = np.pad(change, ((0, 0), (0, model.memory)))
    most = np.lib.stride_tricks.sliding_window_view(ahead, model.memory + 1, 1).max(-1)
    return most[panel.row_series, panel.row_period]

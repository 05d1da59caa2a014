"""Finding collinear columns, and prices that vary too little to give an elasticity."""

from collections.abc import Iterable

import numpy as np

from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.data.series import log_prices, price_varies
from torchdemand.errors import listing, warn

MAX_INFLATION = 10.0


def variance_inflation(centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `[column, value]`: its inflation factor, and the row that is most like it."""
    norm = np.linalg.norm(centred, axis=1, keepdims=True)
    standard = centred / np.where(norm > 0, norm, 1)
    correlation = standard @ standard.T
    np.fill_diagonal(correlation, 1 + 1e-9)
    nearest = (np.abs(correlation) - 2 * np.eye(len(correlation))).argmax(1)
    return np.linalg.inv(correlation).diagonal(), nearest


def correlated_pairs(rows: np.ndarray, correlation: float = 0.999) -> tuple[np.ndarray, ...]:
    """The pairs of centred rows that are more correlated than this. Zero rows are in no pair."""
    size = np.linalg.norm(rows, axis=1, keepdims=True)
    standard = rows / np.where(size > 0, size, 1)
    return np.nonzero(np.triu(np.abs(standard @ standard.T), 1) > correlation)


def warn_if_price_is_unidentified(
    panel: Panel, price: str, others: Iterable[str] = (), *, by_series: bool = False
) -> np.ndarray:
    """Warn about products, or series, whose price never changes, and columns collinear with it.

    Returns a flag for each product, true if its price never changes.
    """
    logs = log_prices(panel, price)
    seen, moved = ~np.isnan(logs), price_varies(logs)
    observed_twice = np.bincount(panel.series_item, seen.sum(1) > 1) > 0
    varied = np.bincount(panel.series_item, moved) > 0
    for kind, labels, constant in (
        ("products", panel.items, observed_twice & ~varied),
        ("series", panel.series, ~moved & varied[panel.series_item] & by_series),
    ):
        if constant.any():
            named = listing(np.array(labels, object)[constant])
            where = f" for {kind} {named}" if panel.item else ""
            warn(
                f"Column {price!r} never varies over time{where}, so no price change supports the "
                "elasticity there.",
                checked=kind == "products",
            )

    def changes(values: np.ndarray) -> np.ndarray:
        known = seen & ~np.isnan(values)
        return np.where(known, values - masked_mean(values, known)[:, None], 0)[seen]

    own = changes(logs * moved[:, None])
    pairs = {name: correlated_pairs(np.stack([own, changes(panel.array(name))])) for name in others}
    if tied := [name for name, (first, _) in pairs.items() if len(first)]:
        warn(
            f"Column {price!r} always moves together with {listing(tied)}, so the split of their "
            "joint effect is arbitrary.",
            checked=True,
        )
    return ~varied

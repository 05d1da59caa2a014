"""Checks on data that is usable but may not support what is asked of it."""

from collections.abc import Iterable

import numpy as np

from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.data.series import log_prices, moves
from torchdemand.errors import listing, warn

_MAX_INFLATION = 10.0


def collinear(columns: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Which of `[column, series, period]` the others explain, by a variance inflation above 10."""
    centred = (columns - masked_mean(columns, seen)[..., None])[:, seen]
    norm = np.linalg.norm(centred, axis=1, keepdims=True)
    standard = centred / np.where(norm > 0, norm, 1)
    correlation = standard @ standard.T
    np.fill_diagonal(correlation, 1 + 1e-9)
    return np.linalg.inv(correlation).diagonal() > _MAX_INFLATION


def twins(rows: np.ndarray, correlation: float = 0.999) -> tuple[np.ndarray, ...]:
    """The pairs of centred rows that are more correlated than this. A row of zeros has no twin."""
    size = np.linalg.norm(rows, axis=1, keepdims=True)
    standard = rows / np.where(size > 0, size, 1)
    return np.nonzero(np.triu(np.abs(standard @ standard.T), 1) > correlation)


def warn_if_price_is_unidentified(
    panel: Panel, price: str, others: Iterable[str] = (), *, by_series: bool = False
) -> np.ndarray:
    """Warn about products, or series, whose price never moves, and columns that mirror its moves.

    Returns which products those are.
    """
    logs = log_prices(panel, price)
    seen, moved = ~np.isnan(logs), moves(logs)
    followed, varied = (np.bincount(panel.series_item, x) > 0 for x in (seen.sum(1) > 1, moved))
    for kind, labels, still in (
        ("products", panel.items, followed & ~varied),
        ("series", panel.series, ~moved & varied[panel.series_item] & by_series),
    ):
        if still.any():
            where = f" for {kind} {listing(np.array(labels, object)[still])}" if panel.item else ""
            warn(
                f"Column {price!r} never varies over time{where}, so no price change supports the "
                "elasticity there."
            )

    def changes(values: np.ndarray) -> np.ndarray:
        known = seen & ~np.isnan(values)
        return np.where(known, values - masked_mean(values, known)[:, None], 0)[seen]

    own = changes(logs * moved[:, None])
    if tied := [n for n in others if len(twins(np.stack([own, changes(panel.array(n))]))[0])]:
        warn(
            f"Column {price!r} always moves together with {listing(tied)}, so the split of their "
            "joint effect is arbitrary."
        )
    return ~varied


def warn_if_far(training: Panel, new: Panel, columns: list[str], by_series: bool = True) -> None:
    """Warn about values that lie outside a series' training range by more than its width."""
    found = []
    for name in columns:
        seen, values = (
            p.array(name) if by_series else p.numbers(name)[None] for p in (training, new)
        )
        low = np.fmin.reduce(seen, axis=1, keepdims=True)
        high = np.fmax.reduce(seen, axis=1, keepdims=True)
        excess = np.fmax(values - high, low - values) - (high - low)
        far = excess > 1e-9 * np.abs(high)
        if far.any():
            series, period = np.unravel_index(np.where(far, excess, 0).argmax(), far.shape)
            found.append(
                f"{name!r} ({values[series, period]:.4g} against {low[series, 0]:.4g} to "
                f"{high[series, 0]:.4g}; {far.sum()} row(s))"
            )
    if found:
        warn(
            f"Far outside the training range: {', '.join(found)}. These predictions are "
            "extrapolation; check the units."
        )

"""Which of a model's inputs mark the support for a promotion, such as feature and display."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.forecasting.defaults import price_columns, with_defaults
from torchdemand.analysis.future import typical_rows
from torchdemand.analysis.media.channels import media_columns
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.promotions import promotion_flags
from torchdemand.errors import one_of


def support_inputs(fit: Fitted) -> list[str]:
    """The inputs that could be support: all but keys, prices and media."""
    others = (*price_columns(fit), *fit.panel.keys, *media_columns(fit.model))
    return [name for name in fit.model.columns if name not in others]


def support_columns(fit: Fitted, given: str | Iterable[str] | None = None) -> list[str]:
    """The columns given, or those that the model names, or else flags that look like support."""
    model, panel, inputs = fit.model, fit.panel, support_inputs(fit)
    if given is not None:
        return [one_of("promotion", name, inputs) for name in column_list("promotions", given)]
    declared = [name for name in getattr(model, "promotion", None) or () if name in inputs]
    return declared or [k for k in promotion_flags(panel, inputs) if _is_like_support(panel, k)]


def _is_like_support(panel: Panel, name: str) -> bool:
    """Whether a flag varies over time, unlike a trait, and between items, unlike a holiday."""
    values = pd.Series(panel.numbers(name))
    if values.groupby(panel.row_series).nunique().max() < 2:
        return False
    store_period = [panel.series_group[panel.row_series], panel.row_period]
    return len(panel.items) == 1 or values.groupby(store_period).nunique().max() > 1


def unpromoted_rows(fit: Fitted, periods: int, support: Iterable[str] = ()) -> pd.DataFrame:
    """The next periods at regular prices and with no support, series by series."""
    rows = typical_rows(fit, periods)
    rows = with_defaults(fit, rows, fit.panel.align(rows).row_series)[0]
    for name in (*support_columns(fit), *support):
        rows[name] = as_flag(fit.panel, name, np.zeros(len(rows)))
    return rows[rows[str(price_columns(fit)[0])].notna()].reset_index(drop=True)


def as_flag(panel: Panel, name: str, values: np.ndarray) -> np.ndarray:
    """The values in the column's own type, since 0 would not match a categorical level False."""
    boolean = panel.column(name).dropna().infer_objects().dtype.kind == "b"
    return values.astype(bool) if boolean and not np.isnan(values).any() else values

"""Telling regular prices and promotion flags from the data alone."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchdemand.data.panel import Panel
from torchdemand.data.timeline import Timeline

_REGULAR_YEARS = 9 * 7 / 365.25  # few deals last for nine weeks
_LEAST_SHARE_OFF = 0.2


def regular_window(timeline: Timeline) -> int:
    """Nine weeks in the data's periods, and at least two."""
    return max(round(_REGULAR_YEARS * timeline.periods_per_year), 2)


def regular_prices(prices: Tensor, window: int) -> Tensor:
    """The highest of the last `window` periods, the present one included, of `[..., period]`.

    The prices must have no gaps.
    """
    before = prices[..., :1].expand(*prices.shape[:-1], window - 1)
    return torch.cat([before, prices], -1).unfold(-1, window, 1).amax(-1)


def promotion_flags(panel: Panel, columns: Iterable[str]) -> list[str]:
    """The numeric or boolean columns that lie between 0 and 1, and are often 0."""

    def is_flag(name: str) -> bool:
        known = panel.column(name).dropna().infer_objects()  # blanks make booleans objects
        if known.dtype.kind not in "biuf" or known.empty:
            return False
        values = known.to_numpy(float)
        return values.min() == 0 and values.max() <= 1 and (values == 0).mean() >= _LEAST_SHARE_OFF

    return [name for name in columns if is_flag(name)]

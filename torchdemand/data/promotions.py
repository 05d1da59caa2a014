"""Inferring regular prices, and which columns flag promotions, from the data."""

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
    """The highest of the `window` prices ending at each period of a gap-free `[..., period]`."""
    before = prices[..., :1].expand(*prices.shape[:-1], window - 1)
    return torch.cat([before, prices], -1).unfold(-1, window, 1).amax(-1)


def hindsight_correction(prices: Tensor, begun: Tensor, window: int) -> Tensor:
    """What to add to `regular_prices` once later periods are known.

    In hindsight, a period's regular price is the lowest of the maxima of the windows that cover it.
    So a cut that lasted a whole window was regular from its first period, and a low price at the
    start of a series was a deal. `begun` is false before each series' first price.
    """
    before = prices.new_full((*prices.shape[:-1], window - 1), torch.inf)
    highs = torch.cat([before, prices.where(begun, torch.inf)], -1).unfold(-1, window, 1).amax(-1)
    least = -regular_prices(-highs.flip(-1), window).flip(-1)
    return (least - regular_prices(prices, window)).nan_to_num(0.0, posinf=0.0)


def regular_in_hindsight(logs: Tensor, panel: Panel) -> Tensor:
    """The regular prices of a panel's gap-free log prices, once all its periods are known."""
    window, begun = regular_window(panel.timeline), panel.mask.cumsum(-1) > 0
    return regular_prices(logs, window) + hindsight_correction(logs, begun, window)


def promotion_flags(panel: Panel, columns: Iterable[str]) -> list[str]:
    """The numeric or boolean columns that lie between 0 and 1, and are often 0."""

    def is_flag(name: str) -> bool:
        known = panel.column(name).dropna().infer_objects()  # blanks make booleans objects
        if known.dtype.kind not in "biuf" or known.empty:
            return False
        values = known.to_numpy(float)
        return values.min() == 0 and values.max() <= 1 and (values == 0).mean() >= _LEAST_SHARE_OFF

    return [name for name in columns if is_flag(name)]

"""Terms that depend on time alone: seasonality, a smooth trend and dated events."""

import math

import numpy as np

from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling


class Seasonality(LinearTerm):
    """`Σ_j a_j sin(2πjt/period) + b_j cos(2πjt/period)`, for `order` Fourier pairs.

    Pairs that repeat faster than the data can show are left out. The coefficients' scale is
    learned, so that the term shrinks to nothing when controls already explain the season.

    Args:
        order: the number of pairs. More allow sharper seasons.
        period: the cycle's length in the panel's periods, above 2. None is a year.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    capabilities = ("season",)
    proportional = True

    def __init__(
        self,
        order: int = 2,
        *,
        period: float | None = None,
        prior: Prior | None = None,
        pooling: Pooling = "partial",
    ) -> None:
        super().__init__(prior=prior, pooling=pooling)
        self.order, self.period = check_count("seasonality", order), period

    def setup(self, panel: Panel, target: TargetScale) -> None:
        period = panel.timeline.periods_per_year if self.period is None else self.period
        if not period > 2:
            raise DataError(
                f"A season of {period:g} periods of {panel.time!r} is too short to see. "
                "Set seasonality to 0, or give a longer period."
            )
        self.order = min(self.order, math.ceil(period / 2) - 1)
        self.cycle = period * panel.timeline.step
        labels = [f"{wave} {j + 1}" for wave in ("sin", "cos") for j in range(self.order)]
        self.declare(panel, target, labels, size=target.variation, axis="wave", shrink=True)

    def prepare(self, panel: Panel) -> Data:
        angle = 2 * np.pi / self.cycle * np.outer(np.arange(self.order) + 1, panel.timeline.ticks)
        return for_every_series(panel, np.concatenate([np.sin(angle), np.cos(angle)]))


class Trend(LinearTerm):
    """`Σ_j c_j cos(πjs) / j` over the training span `s` from 0 to 1, with a learned scale for `c`.

    These are the leading components of a random walk. Outside the span the trend holds its last
    level, since extrapolated slopes forecast badly.

    Args:
        waves: how many cosines. More allow faster change. None is four a year, from 2 to 24.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    def __init__(
        self, waves: int | None = None, *, prior: Prior | None = None, pooling: Pooling = "full"
    ) -> None:
        super().__init__(prior=prior, pooling=pooling)
        self.waves = None if waves is None else check_count("trend", waves)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        timeline = panel.timeline
        self.span = int(timeline.ticks[0]), int(timeline.ticks[-1])
        quarters = round(4 * timeline.length / timeline.periods_per_year)
        self.waves = self.waves or min(max(2, quarters), 24)
        labels = list(range(1, self.waves + 1))
        self.declare(panel, target, labels, size=target.variation, axis="trend_wave", shrink=True)

    def prepare(self, panel: Panel) -> Data:
        position = np.interp(panel.timeline.ticks, self.span, (0.0, 1.0))
        order = np.arange(self.coefficient.shape[-1])[:, None] + 1
        return for_every_series(panel, np.cos(np.pi * order * position) / order)


def for_every_series(panel: Panel, rows: np.ndarray) -> Data:
    """`[feature, period]` as the features of a `LinearTerm`."""
    return {"features": panel.tensor(rows)[:, None, :].expand(-1, *panel.shape)}

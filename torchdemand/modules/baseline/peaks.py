"""Weeks in which sales are far from their level in every year, such as those before Christmas.

One variance for all weeks of the year is too small for such weeks, whose excess then goes to the
media that ran in them, and too large for the others. So each gets a coefficient of its own, and its
errors grow with it.
"""

import numpy as np
import pandas as pd

from torchdemand.data.panel import Panel
from torchdemand.modules.baseline.calendar import for_every_series
from torchdemand.modules.baseline.path import SeasonCalendar
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm

_LEAST_LOG, _MOST_PEAKS = 0.2, 10
_MEDIAN_ERROR = 1.48 * 1.2  # of a median of one value, in median absolute deviations


def find_peaks(
    path: np.ndarray, season: np.ndarray, seasons: int, year: int, errors: float = 3.5
) -> np.ndarray:
    """`[season]`: the log of the usual factor in each peak or trough, and zero elsewhere.

    `path` is the log of sales, by period. A peak is at least so many standard `errors` high.
    """
    logs = pd.Series(path)
    level = logs.rolling(2 * (year // 4) + 1, min_periods=1, center=True).median()
    years = np.r_[0, np.diff(season) < 0].cumsum()
    apart = (logs - level).groupby([season, years]).mean()
    by_season = apart.groupby(level=0)
    usual, count = by_season.median(), by_season.count()
    least = (errors * _MEDIAN_ERROR * apart.abs().median() / count**0.5).clip(_LEAST_LOG)
    is_every_year = (by_season.min() > usual / 3) | (by_season.max() < usual / 3)
    kept = usual[(count > 1) & (usual.abs() > least) & is_every_year]
    return kept[kept.abs().nlargest(_MOST_PEAKS).index].reindex(range(seasons)).fillna(0).to_numpy()


class Peaks(LinearTerm):
    """An effect for each season that `find_peaks` found."""

    capabilities = ("baseline",)
    proportional = True

    def __init__(self, logs: np.ndarray, calendar: SeasonCalendar) -> None:
        super().__init__(pooling="full")
        self.logs, self.calendar = logs, calendar

    def setup(self, panel: Panel, target: TargetScale) -> None:
        season, self.seasons = self.calendar.of(panel), np.flatnonzero(self.logs)
        labels = [panel.timeline.label(int(np.argmax(season == each))) for each in self.seasons]
        size = 2 * np.abs(np.expm1(self.logs[self.seasons]))
        self.declare(panel, target, labels, size=size, axis="first_seen")

    def prepare(self, panel: Panel) -> Data:
        return for_every_series(panel, 1.0 * (self.calendar.of(panel) == self.seasons[:, None]))

"""Each series' usual price, which separates a price's level from its changes."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from torchdemand.data.labels import Label
from torchdemand.data.panel import Panel
from torchdemand.data.series import LOG_PRICE_ROUNDING, log_prices


class UsualPrices:
    """Each series' mean log price over `rows`: its item's level, its group's, and a premium.

    The levels are fitted by least squares, and the premium is the residual.
    A series without such rows has no premium. A new group or item has the average level.
    """

    def __init__(self, panel: Panel, price: str, rows: np.ndarray) -> None:
        self.groups, self.items = panel.groups, panel.items
        series = panel.row_series[rows]
        logs = log_prices(panel, price)[series, panel.row_period[rows]]
        seen, index, counts = np.unique(series, return_inverse=True, return_counts=True)
        means = np.bincount(index, logs) / counts
        group, item = panel.series_group[seen], panel.series_item[seen]

        # Each axis has a spare last place, for labels that are new.
        shape = len(self.groups) + 1, len(self.items) + 1
        in_group = scipy.sparse.identity(shape[0], format="csr")[group]
        in_item = scipy.sparse.identity(shape[1], format="csr")[item]
        indicators = scipy.sparse.hstack([in_group, in_item])
        centre = means.sum() / max(len(means), 1)
        levels = scipy.sparse.linalg.lsqr(indicators, means - centre, atol=1e-12, btol=1e-12)[0]
        self._usual = centre + levels[: shape[0], None] + levels[shape[0] :]
        self._premium = np.zeros(shape)
        self._premium[group, item] = means - self._usual[group, item]
        self._usual += self._premium
        self.has_premiums = bool((np.abs(self._premium) > LOG_PRICE_ROUNDING).any())
        self._moved = np.zeros(shape, bool)
        differs = np.abs(logs - means[index]) > LOG_PRICE_ROUNDING
        self._moved[group, item] = np.bincount(index, differs) > 0

    def relative(self, panel: Panel, logs: np.ndarray) -> np.ndarray:
        """Each row's log price less its usual one. A constant price's rounding counts as zero."""
        cells = self._cells(panel)
        change = logs - self._usual[cells]
        return np.where(~self._moved[cells] & (np.abs(change) < LOG_PRICE_ROUNDING), 0, change)

    def premiums(self, panel: Panel) -> np.ndarray:
        """The part of each row's usual log price that its item and group do not explain."""
        return self._premium[self._cells(panel)]

    def _cells(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        group = _places(panel.groups, self.groups)[panel.series_group]
        item = _places(panel.items, self.items)[panel.series_item]
        return group[panel.row_series], item[panel.row_series]


def _places(labels: list[Label], known: list[Label]) -> np.ndarray:
    places = {str(label): place for place, label in enumerate(known)}
    return np.array([places.get(str(label), -1) for label in labels])

"""What the moving baselines have in common: a calendar, and a path that runs past the data."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import Scratch
from torchdemand.core.param import Latent
from torchdemand.data.panel import Panel
from torchdemand.data.timeline import Timeline
from torchdemand.errors import DataError, check_flag
from torchdemand.modules.baseline.growth import FADE_YEARS, faded
from torchdemand.modules.likelihoods.base import Likelihood
from torchdemand.modules.minibatch import cut_part
from torchdemand.modules.term import Data, Term

MOST_SEASONS = 52


class SeasonCalendar(NamedTuple):
    """Divides a `cycle` of periods into `seasons`, from the start of the training `timeline`."""

    timeline: Timeline
    cycle: float
    seasons: int

    def at(self, position: np.ndarray) -> np.ndarray:
        # A year is a little over 52 weeks, so seasons slip by one now and then. Counting from
        # here keeps the next year in step with the last four.
        length = self.timeline.length
        anchor = max(length // 2, length - round(1.75 * self.cycle))
        season = np.floor((position - anchor) / self.cycle * self.seasons + 0.5) % self.seasons
        return season.astype(np.int64)

    def of(self, panel: Panel) -> np.ndarray:
        return self.at(panel.timeline.positions_on(self.timeline))


class PathTerm(Term):
    """A random process that engines integrate out, and that is drawn to a year past the data."""

    cluster: Tensor  # [series] which series share a copy of the process
    _fade = FADE_YEARS
    _by_series: tuple[str, ...] = ("path", "drift")  # the latents that have a row for each series

    def __init__(self, *, yearly: bool, period: float | None) -> None:
        super().__init__()
        if period is not None and not period > 2:
            raise DataError(f"A season of {period:g} periods is too short to see.")
        self.yearly, self.period = check_flag("yearly", yearly), period
        self._scratch = Scratch()

    def attach(self, likelihood: Likelihood) -> None:
        self._likelihood: tuple[Any] = (likelihood,)  # in a tuple, or it would become a submodule

    def noise_size(self, data: Data) -> Tensor | None:
        """What the likelihood's errors are multiplied by, if anything.

        Args:
            data: the tensors from `prepare`.
        """
        return None

    def log_likelihood(self, data: Data, rest: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        """The log density by cell. With the path integrated out, only the total is a density.

        Args:
            data: the tensors from `prepare`.
            rest: the sum of the other terms, `[..., series, period]`.
            target: from the likelihood's `prepare`, and zero where it is not observed.
            observed: `[series, period]`, true where the target counts.
        """
        raise NotImplementedError

    def layout(self, data: Data, observed: Tensor) -> dict[str, Any]:
        """Tensors that follow from the observed cells, for `log_likelihood` to find in `data`.

        A batch holds them, so that the loss need not read the cells, and can be compiled.

        Args:
            data: the tensors from `prepare`.
            observed: `[series, period]`, true in at least one cell.
        """
        return {}

    def select_series(
        self, whole: Self, series: Tensor, likelihood: Likelihood, cache: dict[str, Any]
    ) -> None:
        self._likelihood = (likelihood,)
        self._scratch = cache.setdefault("scratch", Scratch())
        for name in self._by_series:
            self._modules[name] = cut_part(getattr(whole, name), series)

    def _lay_out(self, panel: Panel, cluster: np.ndarray, steps: Timeline | None = None) -> None:
        """The path moves in the panel's periods, or in these longer `steps`."""
        self.register_buffer("cluster", torch.from_numpy(cluster.copy()), persistent=False)
        self.shares = len(cluster) > int(cluster.max()) + 1
        self.timeline = steps or panel.timeline
        self.per_year, size = (
            self.timeline.periods_per_year,
            self.timeline.step / panel.timeline.step,
        )
        self.cycle = self.period / size if self.period else self.per_year
        seasonal = self.yearly and self.cycle > 2
        self.seasons = min(round(self.cycle), MOST_SEASONS) if seasonal else 1
        self.path = Latent(panel.shape[0], self.timeline.length + self._year)
        self.drift = Latent(panel.shape[0], 1)

    def _positions(self, panel: Panel) -> np.ndarray:
        """A panel's periods, counted from the first training period."""
        return panel.timeline.positions_on(self.timeline)

    def _along(self, path: Tensor, data: Data) -> tuple[Tensor, Tensor]:
        """The path at these periods, with its last year repeated, and the years past its end."""
        position, year = data["position"], self._year
        after, before = (position - path.shape[-1] + year).clamp_min(0), position.clamp_max(0)
        years = after // year + before // year
        return path.index_select(-1, position - years * year), years.abs()

    def _path(self, data: Data) -> Tensor:
        path, years = self._along(self.path(), data)
        drift = self.drift()
        return path + drift * years.to(drift).sqrt()

    def _drawn_length(self, data: Data, observed: Tensor) -> int:
        if observed.any() and data["position"][0] < 0:
            raise DataError("These rows begin before the panel that the model was built on.")
        return max(int(data["position"][-1]) + 1, self.timeline.length) + self._year

    @property
    def _year(self) -> int:
        return max(round(self.cycle), 1)

    def _years(self, position: np.ndarray) -> np.ndarray:
        """From the middle of the training periods."""
        return (position - (self.timeline.length - 1) // 2) / self.per_year

    def _calendar(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each period's season, and its time for the trend."""
        years, ends = self._years(position), self._years(np.array([0, self.timeline.length - 1]))
        season = SeasonCalendar(self.timeline, self.cycle, self.seasons).at(position)
        return season, faded(torch.from_numpy(years), ends[0], ends[1], self._fade).numpy()

"""The moving baseline of a demand system."""

import math
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant, keep_indices
from torchdemand.core.covariance import cluster_sums
from torchdemand.core.normal import HALF_LOG_2PI
from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Latent, Param, is_differentiated
from torchdemand.core.state_space.process import WEEKS
from torchdemand.core.transforms import is_transformed
from torchdemand.data.panel import Panel
from torchdemand.data.promotions import regular_prices, regular_window
from torchdemand.data.series import filled_log_prices, mean_log_prices
from torchdemand.errors import check_flag
from torchdemand.modules.baseline.path import PathTerm
from torchdemand.modules.baseline.stores import censoring, stand_ins
from torchdemand.modules.baseline.stores.covariance import StoreCovariance
from torchdemand.modules.baseline.stores.dense import dense_solve
from torchdemand.modules.baseline.stores.gathering import (
    Gathered,
    assembled,
    gathered,
    in_minibatches,
    steps_of,
)
from torchdemand.modules.baseline.stores.jumps import FoundJumps
from torchdemand.modules.baseline.stores.paths import PathSampler
from torchdemand.modules.baseline.stores.scales import OWN, SHARED, Calendar, Own, Periods
from torchdemand.modules.baseline.stores.steps import DailyCovariance, StepCalendar, Steps
from torchdemand.modules.baseline.stores.tuning import Tuning
from torchdemand.modules.batch import Batch
from torchdemand.modules.likelihoods.base import Gaussian, Likelihood, TargetScale
from torchdemand.modules.term import Data
from torchdemand.priors import Beta, LogNormal

_SPREAD, _BETWEEN_ITEMS = 1.0, 0.6
_SMALLEST = 5.0  # times smaller than the item's typical store
_LARGE = 100_000  # cells, above which the paths are drawn by minibatch, and kept in float32


class StoreBaseline(PathTerm):
    """`noise[item] (shared[item, t] + own[series, t] + slope[series] log price)`, on a log scale.

    `shared` is common to the stores that sell an item: a level, a passing part, a yearly part, a
    trend, and a shock for each period, which is larger in a deal. `own` is a store's constant,
    level, passing and smooth yearly parts, and more noise where it sells little.

    Unlike `MovingBaseline`, whose scales are sampled, `td.fit` first sets these at their marginal
    mode and then holds them, so that the data are whitened once. A loop of your own trains them
    through `Model.loss`. Use it beside an `Intercept` that is pooled by item.

    It takes any likelihood on a log scale. Counts and other errors that are not normal get a normal
    stand-in for each cell, and `noise` is then 0.25.

    Args:
        price: the price column, or None.
        deals: false leaves out the shock that grows with the price cut.
        sold_out: a column that is 1 where the shelf ran empty, so that demand was at least the
            units. By default, under normal errors, those are the periods at a ceiling where a
            series' units pile up.
        by_group: each series stands alone, and shares nothing.
        yearly: false leaves out the yearly parts.
        period: the periods in a year, where the calendar does not give that.
        weekly: on daily rows, the paths move from week to week. That is hundreds of times faster.
        jumps: the fit looks for steps and outliers in each shared path.
    """

    capabilities = ("baseline", "season", "process", "store_slopes")
    series_axes: ClassVar = {"cluster": 0, "series_item": 0} | dict.fromkeys(
        ["offset", "smallness", "stand_ins", "first_stand_ins", "price", "cut", "censored"], -2
    )
    _by_series = ("path", "drift", "slope")
    clusters = slice(None)  # of a minibatch, whose own `cluster` counts from the first of them
    whole: tuple[Any, ...] = ()  # for a batch of some series: the whole term, and which series
    centre: Tensor
    series_item: Tensor
    offset: Tensor  # [series, 1] its store's log size, over all items
    smallness: Tensor  # [series, 1] how many times less it sells than its item's typical store
    ceiling: Tensor  # [series, 1] the units at which it sells out, or infinity
    stand_ins: Tensor  # [3, series, period] the shift of the target, its weight and its count
    held: Tensor  # see `stand_ins.held_values`
    jump_sizes: Tensor  # [2, cluster, step] of steps and outliers, as multiples of the noise

    def __init__(
        self,
        price: str | None,
        *,
        deals: bool = True,
        sold_out: str | None = None,
        by_group: bool = False,
        yearly: bool = True,
        period: float | None = None,
        weekly: bool = False,
        jumps: bool = False,
    ) -> None:
        super().__init__(yearly=yearly, period=period)
        self.columns, self.sold_out = [price] if price else [], sold_out
        self.deals, self.by_group = check_flag("deals", deals), check_flag("by_group", by_group)
        self.weekly, self.finds_jumps = check_flag("weekly", weekly), check_flag("jumps", jumps)

    @property
    def likelihood(self) -> Any:
        """The model's own."""
        return self._likelihood[0]

    @property
    def jumps(self) -> FoundJumps | None:
        """What `analysis.jumps` lists, or None if the fit does not look for them."""
        return FoundJumps(self) if self.finds_jumps else None

    def attach(self, likelihood: Likelihood) -> None:
        super().attach(likelihood)
        self.is_normal, _ = is_log_normal(likelihood, self.by_group), likelihood.scale
        if not likelihood.log or likelihood.joins_items:
            raise ValueError(
                "A StoreBaseline needs independent errors and a log scale, as with "
                "Gaussian(log=True) or counts. A MovingBaseline takes any likelihood."
            )
        if self.sold_out and not (self.is_normal or hasattr(likelihood, "_log_tail")):
            raise ValueError(f"sold_out cannot be used with {type(likelihood).__name__}.")

    def setup(self, panel: Panel, target: TargetScale) -> None:
        cluster = np.arange(panel.shape[0]) if self.by_group else panel.series_item
        self.calendar, self.is_large = (
            StepCalendar.of(panel, self.weekly),
            math.prod(panel.shape) > _LARGE,
        )
        self._lay_out(panel, cluster, self.calendar.timeline)
        self.is_lone = bool((cluster == np.arange(len(cluster))).all())
        keep_indices(self, panel, "series_item")
        self.memory = regular_window(panel.timeline) - 1 if self.deals and self.columns else 0
        centre = mean_log_prices(panel, *self.columns) if self.columns else 0.0
        self.register_buffer("centre", constant(centre))
        self._measure_stores(panel, target, cluster)

        def scales(medians: dict[str, float]) -> Param:
            prior = LogNormal(np.log(list(medians.values())), _SPREAD)
            return Param({"part": list(medians)}, prior=prior, signs=1, fixed=True)

        rows: Any = {SERIES: panel.series} if self.by_group else {"item": panel.items}
        self.shared = scales(SHARED)
        by_part = rows | {"part": list(SHARED)}
        self.by_item = Param(by_part, prior=LogNormal(0.0, _BETWEEN_ITEMS), signs=1, fixed=True)
        # From week to week.
        by_copy = {"copy": ["shared", "own"]}
        self.persistence = Param(by_copy, prior=Beta(4.0, 2.0), bounds=(0, 1), fixed=True)
        if self.shares:
            self.own = scales(OWN)
        # Engines hold the scales, but a loop of one's own trains them.
        for param in self._scales() if self.calendar.size == 1 else ():
            param.raw.requires_grad_()
        clusters, length = int(cluster.max()) + 1, self.timeline.length
        self.slope, self.deal_shock = (
            Latent(panel.shape[0], 1),
            Latent(clusters, length + self._year),
        )
        if self.finds_jumps:
            self.register_buffer("jump_sizes", constant(np.zeros((2, clusters, length))))
        stand_ins.set_up(self, panel)

    def columns_to_keep(self) -> list[str]:
        return [*self.columns, *filter(None, [self.sold_out])]

    def prepare(self, panel: Panel) -> Data:
        price = panel.tensor(np.zeros((1, 1))).expand(panel.shape)
        for name in self.columns:
            price = (filled_log_prices(panel, name).to(panel.dtype) - self.centre).nan_to_num(0.0)
        period = panel.timeline.positions_on(self.calendar.training)
        data = {
            "position": panel.tensor(self.calendar.positions(panel)),
            "period": panel.tensor(period),
            "size": panel.tensor(np.ones(1)),
            "price": price,
            "cut": regular_prices(price, self.memory + 1) - price,
            "censored": panel.tensor(censoring.censored(self, panel)),
        }
        is_inside = period[0] >= 0 and period[-1] < self.calendar.training.length
        if not (self.is_normal or is_inside) and self.likelihood.target in panel.columns:
            target = self.likelihood.prepare(panel)
            data["first_stand_ins"] = stand_ins.first(self.likelihood, target, ~target.isnan())
        return data

    def forward(self, data: Data) -> Tensor:
        value = self.offset + self._path(data)
        if not self.columns:
            return value
        shock = self._along(self.deal_shock(), data)[0][..., self.cluster, :]
        return value + self.slope() * data["price"] + shock * data["cut"]

    def noise(self) -> Tensor:
        """`[..., series or 1, 1]`: what the scales are multiples of."""
        return (
            self.likelihood.spread()
            if self.is_normal
            else self.offset.new_full((1, 1), stand_ins.NOISE)
        )

    def held_values(self) -> dict[Param, Tensor]:
        """With stand-ins: the unconstrained mode and precision of the likelihood's parameters."""
        return stand_ins.held_values(self)

    def log_likelihood(self, data: Data, rest: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        noise = self.noise()
        residual = torch.where(observed, self.to_explain(data, target) - rest, 0).double()
        columns = residual.reshape(-1, *observed.shape).permute(1, 2, 0)
        is_tracked = is_transformed() or any(map(is_differentiated, self._scales()))
        if is_tracked and self.calendar.size == 1:
            layout = data if "members" in data else data | self.layout(data, observed)
            solved, log_root = dense_solve(self, layout, observed, columns)
        else:
            covariance = self.covariance(data, observed)
            solved, log_root = covariance.solve_often(columns), covariance.half_log_det.sum()
        solved = solved.permute(2, 0, 1).reshape(residual.shape)
        constant = HALF_LOG_2PI + log_root / observed.sum()
        density = -0.5 * residual * solved / noise**2 - self.counts(data) * noise.log() - constant
        if not self.is_normal:
            density = density + stand_ins.held_density(self)[..., None, None] / observed.sum()
            if self.training and rest.requires_grad and rest.dim() == 2 and not is_transformed():
                stand_ins.follow_training(self, data, target, observed, solved)
        return torch.where(observed, density, 0).to(target.dtype)

    def layout(self, data: Data, observed: Tensor) -> dict[str, Any]:
        members = observed.any(-1).nonzero()[:, 0]
        clusters = self.cluster[members].unique(return_inverse=True)
        return {"members": (members, *clusters), "calendar": self._seasons(data["position"])}

    def select_series(
        self, whole: Self, series: Tensor, likelihood: Likelihood, cache: dict[str, Any]
    ) -> None:
        super().select_series(whole, series, likelihood, cache)
        self.is_lone, self.whole = False, (whole, series)

    def to_explain(self, data: Data, target: Tensor) -> Tensor:
        """The target less the stores' sizes, with the stand-ins in place of their cells.

        Args:
            data: the tensors from `prepare`.
            target: from the likelihood, or what other terms leave of it, `[..., series, period]`.
        """
        return target - self.offset + stand_ins.looked_up(self, data, 0, 0.0)

    def counts(self, data: Data) -> Tensor:
        """How many observations each cell counts as, for the noise.

        Args:
            data: the tensors from `prepare`.
        """
        return stand_ins.looked_up(self, data, 2, 1.0)

    def covariance(self, data: Data, observed: Tensor) -> Any:
        """Of the observed cells, at a noise of one and in float64.

        Args:
            data: the tensors from `prepare`.
            observed: `[series, period]`, true where the target counts.
        """
        cells = self._kept(data, observed)
        is_daily = self.calendar.size > 1
        return DailyCovariance(cells.covariance, cells.steps) if is_daily else cells.covariance

    def tuning(self, data: Data, batch: Batch) -> Tuning:
        """What an engine sets the scales with. It first undoes what an earlier fit estimated.

        Args:
            data: the tensors from `prepare`.
            batch: the training rows, from the model's `prepare`.
        """
        return Tuning(self, data, batch)

    def draw_latents(
        self, data: Data, residual: Tensor, observed: Tensor, generator: torch.Generator | None
    ) -> dict[Latent, Tensor]:
        """Paths given the `residual` of the other terms, or their means without a generator.

        Args:
            data: the tensors from `prepare`.
            residual: the scaled target less the other terms, `[draw, series, period]`. For a large
                panel, it is what `condensed` makes of that.
            observed: `[series, period]`, true where the target counts.
            generator: the source of random numbers, on the CPU, or None for the means.
        """
        count, length = len(residual), self._drawn_length(data, observed)
        noise = self.noise()[..., 0].double().expand(count, len(self.cluster)).T[:, None]
        if not self.is_large:
            cells = self._kept(data, observed)
            sampler = self._scratch.keep(
                "paths", id(cells), partial(PathSampler, self, cells, length)
            )
            by_step = self._condensed(data, residual, observed, cells.steps)
            drawn = sampler.draw(by_step.permute(1, 2, 0), noise, generator).items()
            return {
                getattr(self, k): x.permute(2, 0, 1).to(residual).contiguous() for k, x in drawn
            }
        found: dict[Latent, Tensor] = {}
        for series, term, own in in_minibatches(self, data):
            sampler = PathSampler(term, gathered(term, own, observed[series]), length)
            by_step = residual[:, series].permute(1, 2, 0).double()
            for name, value in sampler.draw(by_step, noise[series], generator).items():
                if (latent := getattr(self, name)) not in found:
                    found[latent] = residual.new_empty(count, len(latent.mean), value.shape[1])
                rows = term.clusters if latent is self.deal_shock else series
                found[latent][:, rows] = value.permute(2, 0, 1).to(residual)
        return found

    def condensed(self, data: Data, residual: Tensor, observed: Tensor) -> Tensor:
        """For a large panel, all that `draw_latents` needs of the residuals, in far less memory.

        Args:
            data: the tensors from `prepare`.
            residual: the scaled target less the other terms, `[draw, series, period]`.
            observed: `[series, period]`, true where the target counts.
        """
        return self._condensed(data, residual, observed, steps_of(self, data, observed)).float()

    def assembled(
        self, periods: Periods, white: Tensor, price: Tensor, shared: Tensor | None
    ) -> StoreCovariance:
        """The covariance from its parts, at the present scales of the stores' own process.

        Args:
            periods: from the method of that name.
            white: `[series, period]` variances, infinite where a cell is not observed.
            price: log price less its series' mean, `[series, period]`.
            shared: the shared path's covariance, `[cluster, period, period]`. None leaves it out.
        """
        return assembled(self, periods, white, price, shared, dense=False)

    def white(self, data: Data, tracked: bool = False) -> Tensor:
        """`[series, period]`: the variance that is new in each cell.

        Args:
            data: the tensors from `prepare`.
            tracked: whether gradients pass through its scale.
        """
        own = self.own_scales(tracked)
        return own.white(self.smallness.double()) / stand_ins.looked_up(self, data, 1, 1.0)

    def depth(self, data: Data, observed: Tensor) -> Tensor:
        """`[cluster, period]`: the mean price cut.

        Args:
            data: the tensors from `prepare`.
            observed: `[series, period]`, true where the target counts.
        """
        cells = torch.stack([data["cut"].detach() * observed, observed], -1).double()
        clusters = len(range(self.by_item.shape[0])[self.clusters])
        total, count = cluster_sums(cells, self.cluster, clusters).unbind(-1)
        return total / count.clamp_min(1)

    def periods(self, position: Tensor) -> Periods:
        """The parts' covariances over some consecutive periods, at scales of one.

        Args:
            position: those periods, counted from the first training period.
        """
        return Periods.of(self._seasons(position), self.per_year)

    def own_scales(self, tracked: bool = False) -> Own:
        """The scales of a store's own parts, which are zero if no stores share an item.

        Args:
            tracked: whether gradients pass through them.
        """
        zeros = self.centre.double().new_zeros(len(OWN))
        scales = _value(self.own, tracked) if self.shares else zeros
        return Own(*scales, self.by_period(_value(self.persistence, tracked)[1]))  # type: ignore[call-arg]

    def shared_scales(self, tracked: bool = False) -> tuple[Tensor, Tensor]:
        """`[cluster, part]`, and the persistence.

        Args:
            tracked: whether gradients pass through them.
        """
        scales = _value(self.shared, tracked) * _value(self.by_item, tracked)[self.clusters]
        return scales, self.by_period(_value(self.persistence, tracked)[0])

    def by_period(self, weekly_persistence: Tensor) -> Tensor:
        """The persistence over one step of the paths.

        Args:
            weekly_persistence: the share of the passing part that is left after a week.
        """
        return weekly_persistence ** (WEEKS / self.per_year)

    def forget_censoring(self) -> None:
        """Until a fit has placed the stand-ins, censored cells count for next to nothing."""
        self.stand_ins.zero_()[1] = censoring.LEAST_WEIGHT

    def _kept(self, data: Data, observed: Tensor) -> Gathered:
        def built() -> tuple[Gathered, Data, Tensor]:
            return gathered(self, data, observed), data, observed

        held = [*(param.raw for param in self._scales()), self.stand_ins[1].sum()]
        held += [self.jump_sizes.abs().sum()] if self.finds_jumps else []
        key = id(data["price"]), id(observed), torch.cat([x.flatten() for x in held]).tolist()
        return self._scratch.keep("covariance", key, built)[0]

    def _condensed(self, data: Data, residual: Tensor, observed: Tensor, steps: Steps) -> Tensor:
        cells = self.to_explain(data, residual).double().where(observed, 0)
        return steps.mean(cells.permute(1, 2, 0)).permute(2, 0, 1)

    def _scales(self) -> list[Param]:
        return [each for each in self.children() if isinstance(each, Param)]

    def _seasons(self, position: Tensor) -> Calendar:
        season, clock = self._calendar(position.cpu().numpy())
        return Calendar.of(season, self.seasons, clock, self.centre.device)

    def _measure_stores(self, panel: Panel, target: TargetScale, cluster: np.ndarray) -> None:
        """A store's size is common to its items, so an item that is new to it starts from there."""
        known, group = target.known.any(1), panel.series_group
        size = np.zeros(len(panel.groups))

        def mean(values: np.ndarray, by: np.ndarray) -> np.ndarray:
            return np.bincount(by, values * known) / np.bincount(by, known).clip(1)

        for _ in range(20 if self.shares else 0):
            size = mean(target.level - mean(target.level - size[group], cluster)[cluster], group)
        typical = mean(target.level, cluster)[cluster]
        smallness = np.exp(np.where(known, typical - target.level, -size[group]))
        # That noise is part of the path, which has no days. Counts have it of themselves.
        smallness *= self.is_normal and self.calendar.size == 1
        self.register_buffer("offset", constant(size[group, None]))
        self.register_buffer("smallness", constant(smallness.clip(0, _SMALLEST)[:, None]))

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        saved = state.get(f"{prefix}stand_ins")  # longer, if the fitted panel was
        if saved is not None and not self.is_normal and saved.shape[1] == len(self.cluster):
            self.stand_ins = self.stand_ins.new_empty(saved.shape)
        super()._load_from_state_dict(state, prefix, *rest)


def is_log_normal(likelihood: Any, by_group: bool) -> bool:
    """Whether log units are normal, with a noise for each item or, `by_group`, each series."""
    if overrides(likelihood, Gaussian, "distribution", "log_density", "spread"):
        return False
    return likelihood.log and (by_group or likelihood.shared_noise == "item")


def _value(param: Param, tracked: bool) -> Tensor:
    """A scale's own value, which is the same for all of an engine's chains."""
    return param.domain.constrain(param.raw if tracked else param.raw.detach()).double()

"""The moving baseline of a demand system."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.normal import HALF_LOG_2PI
from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Latent, Param, is_differentiated
from torchdemand.core.state_space.process import WEEKS
from torchdemand.core.transforms import is_transformed
from torchdemand.data.panel import Panel
from torchdemand.data.promotions import regular_prices, regular_window
from torchdemand.data.series import filled_log_prices, mean_log_prices
from torchdemand.errors import check_flag, listing, warn
from torchdemand.modules.baseline.path import PathTerm
from torchdemand.modules.baseline.stores.censoring import LEAST_WEIGHT, ceilings
from torchdemand.modules.baseline.stores.covariance import StoreCovariance, cluster_sums, identity
from torchdemand.modules.baseline.stores.dense import dense_solve
from torchdemand.modules.baseline.stores.estimation import Residuals, place_stand_ins
from torchdemand.modules.baseline.stores.scales import OWN, SHARED, Calendar, Own, Periods
from torchdemand.modules.likelihoods.base import Gaussian, Likelihood, TargetScale
from torchdemand.modules.term import Data
from torchdemand.priors import Beta, LogNormal

_SPREAD, _BETWEEN_ITEMS = 1.0, 0.6
_SMALLEST = 5.0  # times smaller than the item's typical store
_JITTER = 1e-10
_LARGE = 100_000  # cells, above which the paths are kept in float32


class StoreBaseline(PathTerm):
    """`noise[item] (shared[item, t] + own[series, t] + slope[series] log price)`, for log units.

    `shared` is common to the stores that sell an item: a level, a passing part, a yearly part, a
    trend, and a shock for each period, which is larger in a deal. `own` is a store's constant,
    level, passing and smooth yearly parts, and more noise where it sells little.

    Unlike `MovingBaseline`, whose scales are sampled, `td.fit` first sets these at their marginal
    mode and then holds them, so that the data are whitened once. A loop of your own trains them
    through `Model.loss`. Use it beside an `Intercept` that is pooled by item.

    Args:
        price: the price column.
        deals: false leaves out the shock that grows with the price cut.
        sold_out: a column that is 1 where the shelf ran empty, so that demand was at least the
            units. By default those are the periods at a ceiling where a series' units pile up.
        by_group: each series stands alone, and shares nothing.
        yearly: false leaves out the yearly parts.
        period: the periods in a year, where the calendar does not give that.
    """

    capabilities = ("baseline", "season", "process", "store_slopes")
    series_axes: ClassVar = {"cluster": 0} | dict.fromkeys(
        ["offset", "smallness", "stand_ins", "price", "cut", "censored"], -2
    )
    _by_series = ("path", "drift", "slope")
    centre: Tensor
    offset: Tensor  # [series, 1] its store's log size, over all items
    smallness: Tensor  # [series, 1] how many times less it sells than its item's typical store
    ceiling: Tensor  # [series, 1] the units at which it sells out, or infinity
    stand_ins: Tensor  # [3, series, period] see `censoring.stand_ins`

    def __init__(
        self,
        price: str,
        *,
        deals: bool = True,
        sold_out: str | None = None,
        by_group: bool = False,
        yearly: bool = True,
        period: float | None = None,
    ) -> None:
        super().__init__(yearly=yearly, period=period)
        self.columns, self.sold_out = [price], sold_out
        self.deals, self.by_group = check_flag("deals", deals), check_flag("by_group", by_group)

    def attach(self, likelihood: Likelihood) -> None:
        super().attach(likelihood)
        if not is_log_normal(likelihood, self.by_group):
            raise ValueError(
                "A StoreBaseline needs Gaussian(log=True), with shared_noise='item' unless it is "
                "by_group. A MovingBaseline takes any likelihood."
            )

    def setup(self, panel: Panel, target: TargetScale) -> None:
        cluster = np.arange(panel.shape[0]) if self.by_group else panel.series_item
        self._lay_out(panel, cluster)
        self.memory = regular_window(panel.timeline) - 1 if self.deals else 0
        self.register_buffer("centre", constant(mean_log_prices(panel, self.columns[0])))
        self._measure_stores(panel, target, cluster)
        self._find_censoring(panel)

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
        for param in self._scales():
            param.raw.requires_grad_()
        self.slope = Latent(panel.shape[0], 1)
        self.deal_shock = Latent(int(cluster.max()) + 1, panel.shape[1] + self._year)

    def columns_to_keep(self) -> list[str]:
        return [*self.columns, *filter(None, [self.sold_out])]

    def prepare(self, panel: Panel) -> Data:
        logs = filled_log_prices(panel, self.columns[0]).to(panel.dtype)
        price = (logs - self.centre).nan_to_num(0.0)
        return {
            "position": panel.tensor(self._positions(panel)),
            "size": panel.tensor(np.ones(1)),
            "price": price,
            "cut": regular_prices(price, self.memory + 1) - price,
            "censored": panel.tensor(self._censored(panel)),
        }

    def forward(self, data: Data) -> Tensor:
        shock = self._along(self.deal_shock(), data)[0][..., self.cluster, :]
        by_price = self.slope() * data["price"] + shock * data["cut"]
        return self.offset + self._path(data) + by_price

    def log_likelihood(self, data: Data, rest: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        noise = self._likelihood[0].spread()
        residual = torch.where(observed, self.to_explain(data, target) - rest, 0).double()
        columns = residual.reshape(-1, *observed.shape).permute(1, 2, 0)
        if is_transformed() or any(map(is_differentiated, self._scales())):
            layout = data if "members" in data else data | self.layout(data, observed)
            solved, log_root = dense_solve(self, layout, observed, columns)
        else:
            covariance = self.covariance(data, observed)
            solved, log_root = covariance.solve_often(columns), covariance.half_log_det.sum()
        solved = solved.permute(2, 0, 1).reshape(residual.shape)
        constant = HALF_LOG_2PI + log_root / observed.sum()
        density = -0.5 * residual * solved / noise**2 - self.counts(data) * noise.log() - constant
        return torch.where(observed, density, 0).to(target.dtype)

    def layout(self, data: Data, observed: Tensor) -> dict[str, Any]:
        members = observed.any(-1).nonzero()[:, 0]
        clusters = self.cluster[members].unique(return_inverse=True)
        return {"members": (members, *clusters), "calendar": self._seasons(data["position"])}

    def to_explain(self, data: Data, target: Tensor) -> Tensor:
        """The target less the stores' sizes, with a stand-in for each censored cell.

        Args:
            data: the tensors from `prepare`.
            target: log units, or what other terms leave of them, `[..., series, period]`.
        """
        return target - self.offset + self._stand_in(data, 0, 0.0)

    def counts(self, data: Data) -> Tensor:
        """How many observations each cell counts as, for the noise.

        Args:
            data: the tensors from `prepare`.
        """
        return self._stand_in(data, 2, 1.0)

    def covariance(self, data: Data, observed: Tensor) -> StoreCovariance:
        """Of the observed cells, at a noise of one and in float64.

        Args:
            data: the tensors from `prepare`.
            observed: `[series, period]`, true where the target counts.
        """

        def built() -> tuple[StoreCovariance, Data, Tensor]:
            periods, depth = self.periods(data["position"]), self.depth(data, observed)
            white = self.white(data).where(observed, math.inf)
            shared = periods.shared(*self.shared_scales(), depth)
            return self.assembled(periods, white, data["price"], shared), data, observed

        held = [param.raw for param in self._scales()]
        values = torch.cat([x.detach().flatten() for x in (*held, self.stand_ins[1].sum())])
        key = id(data["price"]), id(observed), values.tolist()
        return self._scratch.keep("covariance", key, built)[0]

    def _scales(self) -> list[Param]:
        return [each for each in self.children() if isinstance(each, Param)]

    def reset_scales(self, data: Data, observed: Tensor) -> bool:
        """Undo what an earlier fit estimated. Returns whether any cell is censored.

        Args:
            data: the tensors from `prepare`.
            observed: `[series, period]`, true where the target counts.
        """
        for param in self._scales():
            param.assign(param.start)
        self.forget_censoring()
        return bool((data["censored"] & observed).any())

    def update_scales(
        self, data: Data, rest: Tensor, target: Tensor, observed: Tensor, steps: int, is_last: bool
    ) -> None:
        """Move the scales towards their mode, given draws of the noise and of the other terms.

        Args:
            data: the tensors from `prepare`.
            rest: the sum of the other terms, `[draw, series, period]`.
            target: from the likelihood's `prepare`, and zero where it is not observed.
            observed: `[series, period]`, true where the target counts.
            steps: the most that the optimiser may take.
            is_last: true in the last round, which looks at more series.
        """
        noise = self._likelihood[0].spread().double().mean(0).expand(len(self.cluster), 1)
        residuals = target.double() - self.offset - rest.double()
        if (data["censored"] & observed).any():
            residuals = place_stand_ins(self, data, observed, residuals, noise)
        parts = Residuals(self, data, observed, residuals, noise)
        parts.fit_own_scales(steps, is_last)
        parts.fit_shared_scales(steps)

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
        own = self.own_scales()
        level, passing = float(own.level) ** 2 / self.per_year, float(own.passing) ** 2
        loadings = periods.loadings(own, price.detach().double())
        phi = float(own.persistence)
        return StoreCovariance.of(white, level, passing, phi, loadings, self.cluster, shared)

    def white(self, data: Data, tracked: bool = False) -> Tensor:
        """`[series, period]`: the variance that is new in each cell.

        Args:
            data: the tensors from `prepare`.
            tracked: whether gradients pass through its scale.
        """
        own = self.own_scales(tracked)
        return own.white(self.smallness.double()) / self._stand_in(data, 1, 1.0)

    def depth(self, data: Data, observed: Tensor) -> Tensor:
        """`[cluster, period]`: the mean price cut.

        Args:
            data: the tensors from `prepare`.
            observed: `[series, period]`, true where the target counts.
        """
        cells = torch.stack([data["cut"].detach() * observed, observed], -1).double()
        total, count = cluster_sums(cells, self.cluster, self.by_item.shape[0]).unbind(-1)
        return total / count.clamp_min(1)

    def periods(self, position: Tensor) -> Periods:
        """The parts' covariances over some consecutive periods, at scales of one.

        Args:
            position: those periods, counted from the first training period.
        """
        return Periods.of(self._seasons(position), self.per_year)

    def _seasons(self, position: Tensor) -> Calendar:
        season, clock = self._calendar(position.cpu().numpy())
        return Calendar.of(season, self.seasons, clock, self.centre.device)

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
        scales = _value(self.shared, tracked) * _value(self.by_item, tracked)
        return scales, self.by_period(_value(self.persistence, tracked)[0])

    def by_period(self, weekly_persistence: Tensor) -> Tensor:
        """The persistence over one of the panel's periods.

        Args:
            weekly_persistence: the share of the passing part that is left after a week.
        """
        return weekly_persistence ** (WEEKS / self.per_year)

    def draw_latents(
        self, data: Data, residual: Tensor, observed: Tensor, generator: torch.Generator | None
    ) -> dict[Latent, Tensor]:
        """Paths given the `residual` of the other terms, or their means without a generator.

        A draw from the prior, moved by its covariance with the data times Σ⁻¹ (data − that draw's
        own data), is one from the posterior (Matheron's rule). Draws are the last axis here.

        Args:
            data: the tensors from `prepare`.
            residual: the scaled target less the other terms, `[draw, series, period]`.
            observed: `[series, period]`, true where the target counts.
            generator: the source of random numbers, on the CPU, or None for the means.
        """
        count, own = len(residual), self.own_scales()
        at = slice(int(data["position"][0]), int(data["position"][-1]) + 1)
        length, (scales, _) = self._drawn_length(data, observed), self.shared_scales()
        noise = self._likelihood[0].spread()[..., 0].double().expand(count, len(self.cluster))
        noise, price = noise.T[:, None], data["price"].double()[..., None]
        roots = self._prior_factors(data, observed, length)
        extra = (own.white(self.smallness.double()) - 1)[..., None]

        def normal(*shape: int) -> Tensor:
            if generator is None:
                return noise.new_zeros(*shape, count)
            where: Any = {"generator": generator, "device": "cpu", "dtype": torch.float32}
            drawn = torch.randn(*shape, count, **where).to(noise)
            # Centred, each is still standard normal, and plans cannot chase their mean's noise.
            if count > 1:
                drawn.sub_(drawn.mean(-1, keepdim=True)).mul_((count / (count - 1)) ** 0.5)
            return drawn

        series, clusters = len(self.cluster), len(scales)
        path = _along_time(roots[0], normal(series, length))
        path.addcmul_(extra.sqrt(), normal(series, length))
        shared = roots[1] @ normal(clusters, length)
        slope = own.slope * normal(series, 1)
        of_deals = scales[:, -1:, None]
        shock = of_deals * normal(clusters, length)
        if observed.any():
            covariance = self.covariance(data, observed)
            depth, spread, beyond_own = self._deal_and_error_sizes(data, observed)
            seen = self.to_explain(data, residual).double().permute(1, 2, 0) / noise
            seen.sub_(path[:, at]).sub_((shared[:, at] + shock[:, at] * depth)[self.cluster])
            seen.addcmul_(slope, price, value=-1)
            seen.addcmul_(spread, normal(series, seen.shape[1]), value=-1)
            solved = covariance.solve(seen.masked_fill_(~observed[..., None], 0))
            pooled = covariance.by_cluster(solved)
            path += _along_time(roots[0] @ roots[0][at].T, solved)
            shared += roots[1] @ (roots[1][:, at].mT @ pooled)
            shock[:, at] += of_deals**2 * depth * pooled
            path[:, at].addcmul_(extra, solved).addcmul_(shock[:, at][self.cluster], beyond_own)
            slope += own.slope**2 * (price * solved).sum(1, keepdim=True)
        drift = own.level * normal(series, 1)
        drift += (scales[:, :1, None] * normal(clusters, 1))[self.cluster]
        by_cluster = noise.new_zeros(clusters, 1, count).index_put((self.cluster,), noise)
        drawn = {
            self.path: path.add_(shared[self.cluster]).mul_(noise),
            self.slope: noise * slope,
            self.drift: noise * drift * (self._year / self.per_year) ** 0.5,
            self.deal_shock: by_cluster * shock,
        }
        dtype = torch.float32 if observed.numel() > _LARGE else residual.dtype
        return {k: x.permute(2, 0, 1).to(dtype).contiguous() for k, x in drawn.items()}

    def _deal_and_error_sizes(self, data: Data, observed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean price cut, the errors' deviation, and the mean cut less each store's own."""
        covariance = self.covariance(data, observed)

        def built() -> tuple[Tensor, Tensor, Tensor]:
            depth = self.depth(data, observed)
            extra = self.own_scales().white(self.smallness.double()) - 1
            spread = (self.white(data) - extra).sqrt()
            # The fit scaled a deal's shock by the stores' mean cut, and `forward` by each one's.
            measured = (covariance.by_cluster(observed.double()) > 0)[self.cluster]
            beyond_own = (depth[self.cluster] - data["cut"].double()) * measured
            return depth[..., None], spread[..., None], beyond_own[..., None]

        return self._scratch.keep("for draws", covariance, built)

    def _prior_factors(self, data: Data, observed: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """Cholesky factors of the own and the shared prior covariance, without deal shocks."""

        def built() -> tuple[Tensor, Tensor]:
            at, own = data["position"], self.own_scales()
            periods = self.periods(torch.arange(length, device=at.device))
            depth = self.centre.double().new_zeros(self.by_item.shape[0], length)
            # Cholesky's root is unique, so a seed gives the same paths on any machine.
            alone = periods.own(own) + own.offset**2 + _JITTER * identity(length, depth)
            shared = torch.linalg.cholesky_ex(periods.shared(*self.shared_scales(), depth)).L
            return torch.linalg.cholesky_ex(alone).L, shared

        covariance = self.covariance(data, observed) if observed.any() else object()
        return self._scratch.keep("roots", covariance, built)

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
        self.register_buffer("offset", constant(size[group, None]))
        self.register_buffer("smallness", constant(smallness.clip(0, _SMALLEST)[:, None]))

    def _find_censoring(self, panel: Panel) -> None:
        name = self._likelihood[0].target
        ceiling = np.full(panel.shape[0], np.inf)
        if self.sold_out is None:
            ceiling = ceilings(panel.array(name))
        self.register_buffer("ceiling", constant(ceiling[:, None]))
        censored = self._censored(panel)
        if np.isfinite(ceiling).any():
            labels = listing(np.array(panel.series, dtype=object)[np.isfinite(ceiling)])
            warn(
                f"Column {name!r} piles up at its highest value for {labels}, in "
                f"{censored.sum()} rows. Those count as sold out, so that demand was at least "
                "that. To say which periods were, name a column of 0 and 1 as sold_out=.",
                checked=True,
            )
        shape = panel.shape if censored.any() else (1, 1)
        self.register_buffer("stand_ins", constant(np.zeros((3, *shape))))
        self.forget_censoring()

    def forget_censoring(self) -> None:
        """Until a fit has placed the stand-ins, censored cells count for next to nothing."""
        self.stand_ins.zero_()[1] = LEAST_WEIGHT

    def _censored(self, panel: Panel) -> np.ndarray:
        name = self._likelihood[0].target
        if name not in panel.columns:
            return np.zeros(panel.shape, dtype=bool)
        if self.sold_out is None or self.sold_out not in panel.columns:
            return panel.array(name) >= self.ceiling.double().cpu().numpy() * (1 - 1e-6)
        flags = np.nan_to_num(panel.numbers(self.sold_out))
        odd = (flags != 0) & (flags != 1)
        panel.reject(self.sold_out, odd, "is neither 0 nor 1", "Put 1 where the shelf ran empty.")
        return panel.spread(flags == 1, False)

    def _stand_in(self, data: Data, part: int, otherwise: float) -> Tensor:
        at = data["position"].clamp(0, self.stand_ins.shape[-1] - 1)
        unplaced = LEAST_WEIGHT if part == 1 else 0.0
        placed = self.stand_ins[part][:, at].where(at == data["position"], unplaced)
        return placed.where(data["censored"], otherwise)


def is_log_normal(likelihood: Any, by_group: bool) -> bool:
    """Whether log units are normal, with a noise for each item or, `by_group`, each series."""
    if overrides(likelihood, Gaussian, "distribution", "log_density", "spread"):
        return False
    return likelihood.log and (by_group or likelihood.shared_noise == "item")


def _along_time(matrix: Tensor, columns: Tensor) -> Tensor:
    """matrix @ columns as one product, which is far faster than one for each series."""
    return torch.einsum("ut,std->sud", matrix, columns)


def _value(param: Param, tracked: bool) -> Tensor:
    """A scale's own value, which is the same for all of an engine's chains."""
    return param.domain.constrain(param.raw if tracked else param.raw.detach()).double()

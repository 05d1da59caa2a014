"""The moving baseline: what the drivers do not explain, as a process that persists over time."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.jit.compiled import enabled, falling_back
from torchdemand.core.normal import HALF_LOG_2PI
from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Latent, Param
from torchdemand.core.runtime import FIRST_ORDER
from torchdemand.core.shapes import broadcast_shapes
from torchdemand.core.state_space import batched
from torchdemand.core.state_space.compiled import PanelDensity
from torchdemand.core.state_space.process import LEVEL, PERSISTENCE, SHARP, WEEKS, Grid
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_flag
from torchdemand.modules.baseline.days import MonthWaves
from torchdemand.modules.baseline.growth import FADE_YEARS, Growth
from torchdemand.modules.baseline.jumps.finding import find_jumps
from torchdemand.modules.baseline.jumps.found import Jumps, Steps, named_periods
from torchdemand.modules.baseline.path import PathTerm, SeasonCalendar
from torchdemand.modules.baseline.peaks import Peaks
from torchdemand.modules.likelihoods.base import Gaussian, Likelihood, TargetScale
from torchdemand.modules.term import Data, Term
from torchdemand.priors import Beta, LogNormal, Normal

# The priors' medians, as shares of the target. The level's is its drift in a year.
_SCALES = {"level": 0.03, "passing": 0.015, "smooth": 0.03, "sharp": 0.015}
_SHOCK = 0.01
_SPREAD = 1.2
_CONSTANT, _TREND, _WIDER_TREND = 0.1, 0.05, 0.1
_FLOOR = 1e-9  # of the white noise, for a yearly variance that must be inverted
_LEAST_SWELL = 0.6
_CLOSED = 1e-6  # the size of a closed period, which engines divide by
_NUGGET = 0.002  # the white noise of a sampled path, which keeps its density proper


def _scales(medians: dict[str, float]) -> torch.nn.ModuleDict:
    """The standard deviations of the parts of one copy of the process."""
    priors = {name: LogNormal(math.log(median), _SPREAD) for name, median in medians.items()}
    return torch.nn.ModuleDict({name: Param(prior=each, signs=1) for name, each in priors.items()})


class MovingBaseline(PathTerm):
    """`size[s, t] Σ over {shared, own} of (level[t] + passing[t] + yearly[t])`.

    `level` is a random walk with a weak trend, `passing` is AR(1), and `yearly` has a smooth and a
    sharp part. The shared copy is common to an item's groups, and adds a shock for each period. All
    scales are learned. `size` is a smooth curve through sales, or one on a log scale; the noise and
    the `proportional` terms follow it too. Use it beside an `Intercept`.

    Under normal errors it is integrated out, and drawn for the analyses afterwards. Under any other
    likelihood it is sampled, as `latent`.

    Args:
        yearly: false leaves out the yearly part.
        period: the periods in a year, where the calendar does not give that.
        jumps: true looks for steps, outlying periods and closures. So does a dict, which also says
            by date that there is a "step", an "outlier" or "none".
        least_noise: a share of the target. Normal errors count as at least this large, so that a
            nearly exact fit does not claim more precision than the model's form has.
    """

    capabilities = ("baseline", "season", "process")
    series_axes: ClassVar = {"cluster": 0, "size": -2, "open": -2, "level": -2}
    #: The jumps that it has, if it looked for any.
    jumps: Jumps | None = None
    _trend = _TREND
    _batch_settings: Tensor | None = None  # set by `select_series`

    def __init__(
        self,
        *,
        yearly: bool = True,
        period: float | None = None,
        jumps: bool | Mapping[Any, str] = False,
        least_noise: float = 0.0,
    ) -> None:
        super().__init__(yearly=yearly, period=period)
        if not 0 <= least_noise < 1:
            raise ValueError(f"least_noise must be a share, such as 0.005, not {least_noise!r}.")
        self._least_noise = least_noise
        self._finds_jumps = isinstance(jumps, Mapping) or check_flag("jumps", jumps)
        self._named = dict(jumps) if isinstance(jumps, Mapping) else {}

    @property
    def samples_path(self) -> bool:
        """Whether the path is sampled, as `latent`, because the errors are not normal."""
        return self.calibrated

    def attach(self, likelihood: Likelihood) -> None:
        super().attach(likelihood)
        # A sampled path's prior comes through `log_calibration`.
        self.calibrated = overrides(likelihood, Gaussian, "distribution", "log_density", "spread")

    def setup(self, panel: Panel, target: TargetScale) -> None:
        (likelihood,) = self._likelihood
        self._lay_out(panel, panel.series_item)
        medians = _SCALES if self.seasons > 1 else {k: _SCALES[k] for k in ("level", "passing")}
        self.own = _scales(medians)
        if self.shares:
            self.shared = _scales(medians | {"shock": _SHOCK})
        # From week to week. Near one, the passing part could not be told from the level.
        self.persistence = Param(prior=Beta(10.0, 6.0), bounds=(0, 1))

        self._has_size = not (likelihood.log or getattr(likelihood, "signed", False))
        values = panel.array(likelihood.target) if self._has_size else np.ones(panel.shape)
        self.growth = Growth(values, self._years(np.arange(panel.shape[1])))
        if self.samples_path:
            periods = [panel.timeline.label(index) for index in range(panel.shape[1])]
            dims: Any = {SERIES: panel.series, "period": periods}
            self.latent = Param(dims, prior=Normal(0.0, 100.0), bulky=True)

    def complete(self, model: Any, choices: dict[str, Any]) -> Mapping[str, Term]:
        if not self._finds_jumps:
            return {}
        if "jumps" not in choices:
            choices |= find_jumps(model, self, named_periods(self._named, self.timeline))
        self.jumps = jumps = Jumps(choices["jumps"], model.panel)
        position = np.arange(self.timeline.length)
        values = model.panel.array(model.likelihood.target) / jumps.level(position)
        values = np.where(jumps.left_out, np.nan, values)
        if self._has_size:
            self._follow_growth(values, self._years(position))
        calendar = SeasonCalendar(self.timeline, self.cycle, self.seasons)
        self._swell = np.exp(choices["peaks"]).clip(_LEAST_SWELL)
        further: dict[str, Term] = {"steps": Steps(jumps.steps)} if len(jumps.steps) else {}
        further |= {"peaks": Peaks(choices["peaks"], calendar)} if choices["peaks"].any() else {}
        return further | ({"month_waves": MonthWaves()} if choices["monthly"] else {})

    def _follow_growth(self, values: np.ndarray, years: np.ndarray) -> None:
        """The size follows all growth, so the trend must be free to give the media's part back."""
        self.growth = Growth(values, years, tamed=True)
        logs = self.growth(torch.from_numpy(years)).log()
        slope = (logs.amax(-1) - logs.amin(-1)).mean() * self.per_year / len(years)
        self._trend = math.hypot(_WIDER_TREND, float(slope) / 2)
        self._fade = FADE_YEARS * _WIDER_TREND / self._trend

    def prepare(self, panel: Panel) -> Data:
        position = self._positions(panel)
        data = {"position": panel.tensor(position)}
        data["size"] = self.growth(panel.tensor(self._years(position)))
        if self.jumps and self._has_size:
            data["size"] = data["size"] * panel.tensor(self.jumps.size(position))
            if self.jumps.closed.any():
                data["open"] = panel.tensor(np.where(self.jumps.is_closed(position), _CLOSED, 1))
                data["size"] = data["size"] * data["open"]
            # Only the errors swell in a peak. Its height is a coefficient.
            data["level"] = data["size"]
            data["size"] = data["size"] * panel.tensor(self._swell[self._calendar(position)[0]])
        return data

    def scored(self, panel: Panel) -> np.ndarray:
        return panel.present & (self.jumps.scored(self._positions(panel)) if self.jumps else True)

    def fit_notes(self) -> list[str]:
        return self.jumps.notes() if self.jumps else []

    def forward(self, data: Data) -> Tensor:
        return data["size"] * self._path(data)

    def select_series(
        self, whole: Self, series: Tensor, likelihood: Likelihood, cache: dict[str, Any]
    ) -> None:
        super().select_series(whole, series, likelihood, cache)
        # The scales are relative to the typical noise of all series, and not only of the batch's.
        scales, noise = whole.settings().tensor_split([-len(whole.cluster)], -1)
        self._batch_settings = torch.cat([scales, noise[..., series]], -1)

    def noise_size(self, data: Data) -> Tensor | None:
        return data["size"] if isinstance(self._likelihood[0], Gaussian) else None

    def log_likelihood(self, data: Data, rest: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        if self.samples_path:
            if len(data["position"]) > self.timeline.length:
                raise DataError("A sampled baseline needs the periods that the model was built on.")
            path = self.latent()[..., data["position"].clamp(0, self.timeline.length - 1)]
            return self.cell_densities(data, rest + data["size"] * path, target, observed)
        density = self.log_density(data, (target - rest) / data["size"], observed)
        share = density[..., None, None] / observed.sum() - HALF_LOG_2PI - data["size"].log()
        return torch.where(observed, share, 0)

    def cell_densities(
        self, data: Data, predictor: Tensor, target: Tensor, observed: Tensor
    ) -> Tensor:
        """The likelihood given the whole predictor. Additive errors follow the size.

        Args:
            data: the tensors from `prepare`.
            predictor: the sum of the terms, `[..., series, period]`.
            target: from the likelihood's `prepare`, and zero where it is not observed.
            observed: `[series, period]`, true where the target counts.
        """
        size, likelihood = self.noise_size(data), self._likelihood[0]
        if size is None:
            return likelihood.log_density(predictor, target, observed)
        density = likelihood.log_density(target + (predictor - target) / size, target, observed)
        return density - torch.where(observed, size.log(), 0)

    def log_calibration(self, what_if: Any) -> Tensor:
        """The process's density at a sampled path, less the wide prior that `latent` declares."""
        return self.log_density(*self._path_as_data()) - self.latent.log_prior(self.latent())

    @falling_back
    def log_density(
        self, data: Data, residual: Tensor, observed: Tensor, settings: Tensor | None = None
    ) -> Tensor:
        """The log density of the residuals, without its constant, in float64.

        Args:
            data: the tensors from `prepare`.
            residual: `[..., series, period]`, already divided by the size.
            observed: `[series, period]`, true where the target counts.
            settings: as the method of that name gives them. None takes the present ones.
        """
        settings = self.settings() if settings is None else settings
        residual, settings = torch.where(observed, residual, 0).double(), settings.double()
        batch = broadcast_shapes(residual.shape[:-2], settings.shape[:-1])
        residual = residual.expand(*batch, -1, -1).reshape(-1, *observed.shape)
        settings = settings.expand(*batch, -1).reshape(len(residual), -1)
        if FIRST_ORDER.get() and enabled() and residual.is_cpu:
            grid, gaps = self.grid(data, observed)
            if not gaps.any():
                return PanelDensity.apply(residual, settings, grid).reshape(batch)
        layout: Any = data if "clusters" in data else self.layout(data, observed)
        return batched.panel_density(layout["clusters"], residual, settings).reshape(batch)

    def layout(self, data: Data, observed: Tensor) -> dict[str, Any]:
        def built() -> tuple[list[batched.Cluster], Tensor]:
            return batched.clusters_of(*self.grid(data, observed), observed.device), observed

        return {"clusters": self._scratch.keep("clusters", id(observed), built)[0]}

    def grid(self, data: Data, observed: Tensor) -> tuple[Grid, np.ndarray]:
        """The process's layout over these cells, and its gaps.

        Args:
            data: the tensors from `prepare`.
            observed: `[series, period]`, true where the target counts.
        """

        def laid_out() -> tuple[Grid, np.ndarray, Tensor]:
            known, cluster = observed.cpu().numpy(), self.cluster.cpu().numpy()
            season, clock = self._calendar(data["position"].cpu().numpy())
            grid = Grid.of(known, cluster, season, self.seasons, clock)
            return grid, grid.gaps(known), observed

        return self._scratch.keep("grid", id(observed), laid_out)[:2]

    def settings(self) -> Tensor:
        """`[..., setting]`: those of the own copy, in units of noise; the shared's; the noise."""
        if self._batch_settings is not None:
            return self._batch_settings
        noise = self._noise()
        phi = self.persistence() ** (WEEKS / self.per_year)
        usual = (2 * noise.log().sum(-1) / noise.shape[-1]).exp()
        own = [1 + 0 * usual, *(each / usual for each in self._variances(self.own))]
        own[SHARP] = own[SHARP] + _FLOOR
        shared = [0 * phi] * PERSISTENCE
        if self.shares:
            shared = [self.shared["shock"]() ** 2, *self._variances(self.shared)]
        each = torch.broadcast_tensors(*own, phi, *shared, phi)
        return torch.cat([torch.stack(each, -1), noise.expand(*each[0].shape, -1)], -1)

    def confounded_scales(self) -> list[Any]:
        """The scales of the white and the passing part, either of which can replace the other."""
        if self.shares:
            return [self.shared.shock, self.shared.passing]
        return [getattr(self._likelihood[0], "noise", None), self.own.passing]

    def draw_latents(
        self, data: Data, residual: Tensor, observed: Tensor, generator: torch.Generator | None
    ) -> dict[Latent, Tensor]:
        """Paths given the `residual` of the other terms, or their means without a generator.

        A path is B z for standard normal z. Moving a draw from the prior along the slope of its
        own log density gives one from the posterior (Matheron's rule).

        Args:
            data: the tensors from `prepare`.
            residual: the scaled target less the other terms, `[draw, series, period]`.
            observed: `[series, period]`, true where the target counts.
            generator: the source of random numbers, on the CPU, or None for the means.
        """
        residual, count = residual / data["size"], len(residual)
        if self.samples_path and observed.any():
            data, residual, observed = self._path_as_data()
        position, settings = data["position"], self.settings().double().expand(count, -1)
        own, shared, noise = batched.split_settings(settings)
        length = self._drawn_length(data, observed)
        calendar = self._calendar(np.arange(length))
        series, clusters = len(self.cluster), int(self.cluster.max()) + 1

        def normal(*shape: int) -> Tensor:
            drawn = torch.randn(shape, generator=generator or torch.Generator(), device="cpu")
            return drawn.to(settings) * (generator is not None)

        def simulated(z: Tensor) -> tuple[Tensor, Tensor]:
            """The path, and the same with the noise."""
            alone, errors = batched.simulate(own, z[:, :series], *calendar)
            common = sum(batched.simulate(shared, z[:, series:], *calendar))
            path = noise[..., None] * alone + common[:, self.cluster]  # type: ignore[index]
            return path, path + noise[..., None] * errors

        z = normal(count, series + clusters, 3 * length + self.seasons + 1)
        if observed.any():
            with torch.enable_grad():
                noisy = simulated(z.requires_grad_())[1][..., position]
                density = self.log_density(data, residual - noisy, observed)
                z = z.detach() + torch.autograd.grad(density.sum(), z)[0]
        drift = normal(count, series + clusters, 1)
        own_drift = noise[..., None] * own[:, LEVEL, None, None].sqrt() * drift[:, :series]
        drift = own_drift + shared[:, LEVEL, None, None].sqrt() * drift[:, series + self.cluster]
        drawn = {self.path: simulated(z)[0], self.drift: drift * self._year**0.5}
        return {latent: value.to(residual.dtype) for latent, value in drawn.items()}

    def _noise(self) -> Tensor:
        """`[..., series]`. The own process is proportional to it."""
        if not isinstance(self._likelihood[0], Gaussian):
            return self.path.mean.new_full(self.cluster.shape, _NUGGET)
        noise = self._likelihood[0].spread()[..., 0]
        if self._least_noise:
            noise = (noise**2 + self._least_noise**2).sqrt()
        if self.samples_path:
            noise = _NUGGET * noise / noise.log().mean(-1, keepdim=True).exp()
        return noise.expand(*noise.shape[:-1], len(self.cluster))

    def _variances(self, scales: torch.nn.ModuleDict) -> list[Tensor]:
        """The settings from `LEVEL` to `TREND`."""
        squares = {name: param() ** 2 for name, param in scales.items()}
        zero = 0 * squares["level"]
        yearly = (squares.get(name, zero) for name in ("smooth", "sharp"))
        level = squares["level"] / self.per_year
        return [level, squares["passing"], *yearly, zero + _CONSTANT**2, zero + self._trend**2]

    def _path_as_data(self) -> tuple[Data, Tensor, Tensor]:
        """The sampled path, as observations of the process in every training cell."""
        device, shape = self.cluster.device, self.latent.shape

        def everywhere() -> Any:
            data = {"position": torch.arange(shape[1], device=device)}
            observed = torch.ones(shape, dtype=torch.bool, device=device)
            return data | self.layout(data, observed), observed

        data, observed = self._scratch.keep("everywhere", device, everywhere)
        return data, self.latent(), observed

"""All that engines know of a baseline: a random process over time, which they integrate out.

A term that declares the capability "process" is a `Baseline`, and any engine can then fit it by
its `log_likelihood`. If it also has the methods of one of the two further protocols, the engine
for that form takes it. Engines go by these methods, and never by a baseline's class.
"""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.overrides import overrides
from torchdemand.core.param import Latent, Param
from torchdemand.core.state_space.process import Grid
from torchdemand.modules.predictor import Batch, Predictor
from torchdemand.modules.term import Data


class Baseline(Protocol):
    """`data` is what its `prepare` gave, and `observed` is `[series, period]`."""

    def log_likelihood(self, data: Data, rest: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        """The log density of the target by cell, given `rest`, the sum of the other terms."""

    def noise_size(self, data: Data) -> Tensor | None:
        """What the likelihood's errors are multiplied by, if anything."""

    def draw_latents(
        self, data: Data, residual: Tensor, observed: Tensor, generator: torch.Generator | None
    ) -> dict[Latent, Tensor]:
        """Draws of its paths given the other terms' residuals, or means without a generator."""


class StateSpaceBaseline(Baseline, Protocol):
    """The process of `core/state_space`, whose scales HMC samples around a Kalman filter."""

    #: `[series]`: which series share a copy of the process, and whether any two do.
    cluster: Tensor
    shares: bool
    #: How many periods a year has, and how many steps its yearly part.
    per_year: float
    seasons: int
    #: The path, where it is sampled.
    latent: Param

    @property
    def samples_path(self) -> bool:
        """True under errors that are not normal. The path is then the parameter `latent`."""

    def grid(self, data: Data, observed: Tensor) -> tuple[Grid, np.ndarray]:
        """How the process lies over these cells, and where they have gaps."""

    def settings(self) -> Tensor:
        """The process's variances and persistence, and each series' noise."""

    def log_density(
        self, data: Data, residual: Tensor, observed: Tensor, settings: Tensor | None = None
    ) -> Tensor:
        """The log density of the residuals, with the path integrated out."""

    def cell_densities(
        self, data: Data, predictor: Tensor, target: Tensor, observed: Tensor
    ) -> Tensor:
        """The log density of the target by cell, given the whole predictor with the path."""

    def confounded_scales(self) -> list[Any]:
        """The scales of the white and the passing part, which HMC moves by their total."""


class Covariance(Protocol):
    """The covariance Σ of the observed cells, which is independent between clusters of series."""

    def members(self, clusters: slice) -> Tensor:
        """The series in these clusters."""

    def whitened(self, clusters: slice, columns: Tensor) -> Tensor:
        """Rows R, `[cluster, row, column]`, for which R'R = columns' Σ⁻¹ columns."""


class WhitenedBaseline(Baseline, Protocol):
    """A process whose scales are set before sampling, so that Gibbs whitens the data once."""

    #: `[series]`: which series share a path.
    cluster: Tensor

    def covariance(self, data: Data, observed: Tensor) -> Covariance:
        """The covariance of the process plus the errors, at a noise of one."""

    def to_explain(self, data: Data, target: Tensor) -> Tensor:
        """The target that the other terms are regressed on."""

    def counts(self, data: Data) -> Tensor:
        """How many observations each cell counts as, in the noise's conditional."""

    def tuning(self, data: Data, batch: Batch) -> Any:
        """What sets its scales before sampling, as `stores.tuning.Tuning` does."""


def state_space_baselines(model: Predictor) -> dict[str, StateSpaceBaseline]:
    """The model's baseline by its name, if it has this form. A model has one baseline at most."""
    return _baselines(model, StateSpaceBaseline)


def whitened_baselines(model: Predictor) -> dict[str, WhitenedBaseline]:
    return _baselines(model, WhitenedBaseline)


def overrides_form(baseline: StateSpaceBaseline | WhitenedBaseline, *hooks: str) -> bool:
    """Whether a subclass has changed any of these hooks, which the form's engine would not call."""
    kinds = reversed(type(baseline).__mro__)
    first = next(kind for kind in kinds if hasattr(kind, "grid") or hasattr(kind, "covariance"))
    return overrides(baseline, first, *hooks)


def _baselines(model: Predictor, form: type) -> dict[str, Any]:
    methods = [name for name in vars(form) if not name.startswith("_")]
    terms = model.terms_with("process").items()
    return {name: term for name, term in terms if all(hasattr(term, each) for each in methods)}

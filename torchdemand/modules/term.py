"""The term interface. A model's predictor is the sum of its terms."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self, get_args

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import Component, keep_indices
from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Param
from torchdemand.core.prior import Prior
from torchdemand.data.labels import Label
from torchdemand.data.panel import Panel
from torchdemand.errors import choose, listing, one_of
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.likelihoods.lagged import lagged_outlook
from torchdemand.priors import Hierarchical, LogNormal, Normal
from torchdemand.priors.hierarchical import PooledByItem

Data = dict[str, Tensor]
Pooling = Literal["partial", "none", "full", "item", "partial_item"]
Signs = Mapping[str, str | None]
_FEW_FEATURES, _MANY_CELLS = 8, 200_000

#: What a term can declare, and the members that it must then have. See `docs/extending.md`.
CAPABILITIES = {
    "baseline": (),
    "season": ("period",),
    "process": ("log_likelihood", "draw_latents", "noise_size"),
    "media": ("spend",),
    "carry_over": ("spend", "lags", "weights"),
    "adds_to_channels": ("channels",),
    "long_term": ("short_term",),
    "demand": (),
    "demand_bias": (),
    "funnel": ("mediators", "lifts", "moved_columns", "knock_on"),
    "availability": (),
    "price_index": ("price", "own", "rivalry", "shares"),
    "price_matrix": ("price", "own", "cross", "by_group"),
    "deals": ("price", "regular", "lasting"),
    "switching": ("price", "lasting", "settled", "cross_slopes", "shelf"),
    "store_slopes": ("slope",),
    "instruments": ("strength",),
    "test_bias": (),
    "regimes": ("price", "threshold", "by_series", "slope"),
    "long_run": ("by_series",),
    "cycle": ("seasons", "amplitude", "peak", "week", "profile", "angles"),
    "selection": ("encoding", "coefficient", "mean", "centre"),
    "dynamics": ("vector", "lags", "coefficient", "companion"),
}
_SIGNS = {"+": 1, "-": -1, "free": 0, None: 0}


class Term(Component):
    """One additive part of the predictor, `[..., series, period]`.

    A subclass lists the `columns` that it reads, declares its parameters in `setup`, and defines
    `forward`. Parameters may have leading axes for chains and draws, over which `forward` must
    broadcast. A term that models a price effect names the price column in its attribute `price`.

    Args:
        columns: the panel's columns that it reads. A row that is blank in one is masked.

    Attributes:
        memory: how many earlier periods `forward` looks back.
        knows_series: false if it has no parameter or scale by series, so it can predict new series.
        reads_target: true if it reads the target's earlier values. It must then define `propagate`.
        calibrated: true if the term adds evidence from outside the data, in `log_calibration`.
        proportional: true if its `features` are multiplied by the smooth level of sales, when the
            model has a moving baseline.
        capabilities: the names by which analyses and the report find it; see `docs/extending.md`.
        series_axes: set this in the class body if each series' value depends on that series alone.
            A batch of some series is then computed without the others. It maps the name of each
            buffer or prepared tensor that `forward` reads by series to its series axis, as in
            `{"price": -2}`, and adds to the base classes' entries. Parameters with a "series"
            dimension need no entry. A subclass that overrides the computation must declare it
            again, or else the whole panel is computed, as it is for None.
    """

    spend: Any
    propagate: Any
    memory = 0
    knows_series = True
    reads_target = False
    calibrated = False
    proportional = False
    capabilities: tuple[str, ...] = ()
    series_axes: ClassVar[Mapping[str, int] | None] = None

    def __init__(self, columns: Iterable[str] = ()) -> None:
        super().__init__()
        self.columns = list(columns)

    def attach(self, likelihood: Likelihood) -> None:
        """Check or keep the model's likelihood. The model calls this once, before `setup`.

        Args:
            likelihood: the model's own, already set up.
        """

    def setup(self, panel: Panel, target: TargetScale) -> None:
        """Learn scales from the training data and declare parameters. The model calls this once.

        Args:
            panel: the training data.
            target: the likelihood's `scale`. It has the target's `size`, `unit` and `level` for
                each series, its `variation` within series, and the cells where it is `known`.
        """

    def complete(self, model: Any, choices: dict[str, Any]) -> Mapping[str, "Term"]:
        """Finish once all terms are set up, and return any further terms that the data call for.

        Args:
            model: the one that is being built, with its `panel`, `likelihood` and `terms`.
            choices: a saved fit keeps what the term puts here, and hands it back on loading.
        """
        return {}

    def prepare(self, panel: Panel) -> Data:
        """The tensors that `forward` needs. By default each column, with zero in missing cells.

        Args:
            panel: any rows that the model is asked about, for training or prediction.
        """
        return {name: panel[name].nan_to_num(0.0) for name in self.columns}

    def usable(self, panel: Panel) -> np.ndarray:
        """`[series, period]`: where this term has its inputs. Other cells are masked.

        Args:
            panel: any rows that the model is asked about, for training or prediction.
        """
        return complete_cells(panel, self.columns)

    def scored(self, panel: Panel) -> np.ndarray:
        """`[series, period]`: the cells that enter the likelihood. Others are only predicted.

        Args:
            panel: any rows that the model is asked about, for training or prediction.
        """
        return panel.present

    def forward(self, data: Data) -> Tensor:
        """The term's value, `[..., series, period]`.

        It is a share of the series' mean target, or a change in the log under a log target.

        Args:
            data: the tensors from `prepare`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(data).")

    def parts(self, data: Data) -> dict[str, Tensor]:
        """Named pieces that sum to `forward`, for reports. Empty means the term is one piece.

        Args:
            data: the tensors from `prepare`.
        """
        return {}

    def outlook(
        self, data: Data, predictor: Tensor, probability: Tensor, likelihood: Likelihood
    ) -> tuple[Tensor, Tensor]:
        """The target's mean and a quantile, for a term that reads it. By default from `propagate`.

        Args:
            data: the tensors from `prepare`.
            predictor: the sum of all terms, `[..., series, period]`.
            probability: of the quantile that is wanted. It broadcasts against the predictor.
            likelihood: the model's own, already set up.
        """
        return lagged_outlook(likelihood, predictor, probability, partial(self.propagate, data))

    def log_calibration(self, what_if: Any) -> Tensor:
        """The log density of evidence from outside the data, such as lift tests.

        Args:
            what_if: a `WhatIf` of the model on the training data.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_calibration(what_if).")

    def select_series(
        self, whole: Self, series: Tensor, likelihood: Likelihood, cache: dict[str, Any]
    ) -> None:
        """Adapt this term to a batch of some series, where `series_axes` is not enough.

        Each `loss` of such a batch calls it on a new shallow copy of the term, whose buffers are
        already cut along `series_axes`. Replace the copy's attributes, and change nothing in place.

        Args:
            whole: the term that was copied, with all series.
            series: the indices of the batch's series.
            likelihood: the model's, cut to the same series.
            cache: the term's own store for results that stay the same for this batch.
        """

    def restate_prior(self, what_if: Any, values: dict[Param, Tensor]) -> None:
        """Adjust draws from the prior, in place, if `log_calibration` replaces part of that prior.

        Args:
            what_if: a `WhatIf` of the model on the training data.
            values: by parameter, `[draw, *shape]` in internal units.
        """

    def fit_notes(self) -> list[str]:
        """Warnings about a finished fit. During this call the parameters hold the fit's draws."""
        return []

    def fill_notes(self, panel: Panel, rows: slice) -> list[str]:
        """Notes for the user that say how many missing inputs `prepare` fills in for these rows.

        Args:
            panel: any rows that the model is asked about, for training or prediction.
            rows: the rows being fitted or predicted, in the panel's row order.
        """
        return []

    def columns_to_keep(self) -> list[str]:
        """The columns that a fit keeps, which may be more than prediction needs."""
        spend = self.spend.values() if "media" in self.capabilities else ()
        return list(dict.fromkeys([*self.columns, *spend]))

    def columns_with_range(self, panel: Panel) -> list[str]:
        """The numeric, not categorical, columns, for which a value can lie outside the range seen.

        Args:
            panel: any rows that the model is asked about, for training or prediction.
        """
        return [name for name in self.columns if panel.column(name).dtype.kind in "fiu"]


class LinearTerm(Term):
    """`Σ_k coefficient[k] features[k]`. The fast engines integrate such coefficients out.

    A subclass calls `declare` in `setup`, and defines `features`, which may depend on any other
    parameters of the term.

    Args:
        columns: the panel's columns that it reads.
        prior: replaces the coefficients' whole default prior, including its partial pooling. To
            keep that pooling, give a hierarchical prior.
        pooling: how the coefficients of different series relate: drawn around a common mean
            ("partial") or around their item's ("partial_item"), independent ("none"), or equal
            relative to the series' size, for all series ("full") or an item's ("item").
    """

    coefficient: Param
    series_axes: ClassVar = {"series_item": 0, "features": -2}

    def __init__(
        self,
        columns: Iterable[str] = (),
        *,
        prior: Prior | None = None,
        pooling: Pooling = "partial",
    ) -> None:
        super().__init__(columns)
        self.pooling = one_of("pooling", pooling, get_args(Pooling))
        self._priors = (prior,)

    def features(self, data: Data) -> Tensor:
        """What the coefficients multiply, `[..., feature, series, period]`.

        Args:
            data: the tensors from `prepare`. By default this returns their entry "features".
        """
        return data["features"]

    def declare(
        self,
        panel: Panel,
        target: TargetScale,
        labels: Sequence[Label],
        *,
        size: Any,
        centre: Any = 0.0,
        scale: Any = 1.0,
        signs: Any = 0,
        axis: str = "feature",
        shrink: bool = False,
    ) -> None:
        """Create the parameter `coefficient`, with its prior and pooling. Call this in `setup`.

        Args:
            panel: the training data, as `setup` got it.
            target: the target's scale, as `setup` got it.
            labels: one for each feature.
            size: the default prior's standard deviation, in units of the predictor.
            centre: the default prior's mean.
            scale: `[series, feature]`, what the user's columns were divided by.
            signs: +1, -1 or 0 for each feature.
            axis: the name of the feature axis.
            shrink: learn the default prior's standard deviation, of about `size` at most.
        """
        unit = target.unit[:, None] / scale * np.ones(len(labels))
        # A log-normal prior keeps learned scales off zero, where the joint density is unbounded.
        small = np.log(size) + math.log(0.15)
        default: Prior = Normal(centre, LogNormal(small, 1.0) if shrink else size, relative=True)
        dims, items = {SERIES: panel.series, axis: list(labels)}, None
        if self.pooling == "full" or len(panel.series) == 1:
            dims, unit = {axis: list(labels)}, unit.mean(0)
        elif self.pooling == "item":
            member = np.eye(len(panel.items))[panel.series_item]
            dims = {"item": panel.items, axis: list(labels)}
            unit = member.T @ unit / member.sum(0)[:, None]
            keep_indices(self, panel, "series_item")
        elif self.pooling == "partial":
            default = Hierarchical(default, LogNormal(small, 1.0, relative=True))
        elif self.pooling == "partial_item":
            default = PooledByItem(default, LogNormal(small, 1.0, relative=True))
            items = {SERIES: [panel.items[index] for index in panel.series_item]}
        prior = self._priors[0] or default
        self.coefficient = Param(dims, prior=prior, signs=signs, unit=unit, items=items)

    def forward(self, data: Data) -> Tensor:
        many = hasattr(self, "coefficient") and self.coefficient.shape[-1] > _FEW_FEATURES
        features = data.get("features")
        is_large = features is not None and features.shape[-2:].numel() > _MANY_CELLS
        if not (many or is_large) or overrides(self, LinearTerm, "weighted"):
            return self.weighted(data).sum(-3)
        if is_large and (shared := self.features(data)).dim() == 3 and not shared.stride(1):
            return self.by_series()[..., 0].mT @ shared[:, 0]  # the same for all series
        # The same sum, without allocating a tensor for each feature's part.
        return torch.einsum("...fst,...fst->...st", self.by_series(), self.features(data))

    def weighted(self, data: Data) -> Tensor:
        """Each feature times its coefficient, `[..., feature, series, period]`.

        Args:
            data: the tensors from `prepare`.
        """
        return self.by_series() * self.features(data)

    def by_series(self) -> Tensor:
        """The coefficients as `[..., feature, series or 1, 1]`."""
        value = self.coefficient()
        if len(self.coefficient.shape) == 1:
            return value[..., None, None]
        if SERIES not in self.coefficient.dims:
            value = value[..., self.get_buffer("series_item"), :]
        return value.mT[..., None]


def check_capabilities(term: Term) -> None:
    """Refuse a term that declares a capability and lacks the members that go with it."""
    for name in term.capabilities:
        members = choose("capability", name, CAPABILITIES)
        if absent := [member for member in members if not hasattr(term, member)]:
            kind = type(term).__name__
            raise TypeError(f"{kind} declares {name!r}, and so needs {listing(absent)}.")


def complete_cells(panel: Panel, columns: Iterable[str]) -> np.ndarray:
    """`[series, period]`: true where the panel has a row that is blank in none of the columns."""
    complete = np.ones(len(panel), dtype=bool)
    for name in columns:
        complete &= panel.column(name).notna().to_numpy()
    return panel.spread(complete, False)


def is_as_declared(term: Term, *hooks: str) -> bool:
    """Whether these hooks are still those of the class that declared the term's capabilities."""
    declaring = next(kind for kind in type(term).__mro__ if "capabilities" in vars(kind))
    return not overrides(term, declaring, *hooks or ("prepare", "forward"))


def sign_codes(names: Iterable[str], signs: Signs | None, default: int = 0) -> list[int]:
    """+1, -1 or 0 for each name, from a mapping to "+", "-" or "free"."""
    given = signs or {}
    for name in given:
        one_of("column in signs", name, names)
    return [choose("sign", given[name], _SIGNS) if name in given else default for name in names]

"""The base class of `Model` that turns a panel into tensors and predictions."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import Scratch
from torchdemand.core.overrides import overrides
from torchdemand.core.param import without_latents
from torchdemand.data.panel import Panel
from torchdemand.data.series import periods_after
from torchdemand.errors import DataError
from torchdemand.modules.batch import Batch as Batch
from torchdemand.modules.likelihoods.base import Gaussian, Likelihood
from torchdemand.modules.minibatch import narrowed
from torchdemand.modules.recurrent import RecurrentHost
from torchdemand.modules.term import Data, Term


class Predictor(RecurrentHost):
    """predictor = Σ terms, `[..., series, period]`, and the predictions that follow from it."""

    terms: Any
    loss: Any
    likelihood: Likelihood
    panel: Panel
    #: The columns that prediction needs, besides the keys.
    columns: list[str]
    _is_narrowed = False

    def __init__(self) -> None:
        super().__init__()
        self._scratch = Scratch()

    @property
    def device(self) -> torch.device:
        """Where the model computes. `model.to(device)` moves it."""
        return self.get_buffer("_anchor").device

    @property
    def dtype(self) -> torch.dtype:
        """Its floating-point type, which is the panel's at first."""
        return self.get_buffer("_anchor").dtype

    @property
    def targets(self) -> list[str]:
        """The columns that the model explains."""
        return self.likelihood.targets

    @property
    def memory(self) -> int:
        """How many earlier periods a prediction depends on."""
        return max(term.memory for term in self.terms.values())

    def prepare(self, panel: Panel | Batch) -> Batch:
        """The panel's tensors, on the model's device and scale. The last result is reused.

        Args:
            panel: rows with the model's keys and inputs. A prepared batch is returned as it is.
        """
        if isinstance(panel, Batch):
            return panel

        def prepared() -> Batch:
            rows = aligned(self, panel)
            batch = laid_out(self, self._tensors(rows))
            if panel is not self.panel:
                batch.cut_off = self._loses_carry_over(rows)
                batch.in_training = self._in_training(rows, batch)
            return batch

        return self._scratch.keep("batch", (panel, self.device, self.dtype), prepared)

    def __call__(
        self, panel: Panel | Batch, *arguments: Any, loss: bool = False, **options: Any
    ) -> Tensor:
        if loss:  # for wrappers that only call a module, such as DistributedDataParallel
            return self.loss(panel, *arguments, **options)
        if not (self.terms_with("process") and overrides(self, Predictor, "forward")):
            return super().__call__(panel, *arguments, **options)
        # The likelihood adds a moving baseline to whatever `forward` gives, so predictions do too.
        ((name, baseline),) = self.terms_with("process").items()
        data = self.prepare(panel).terms[name]
        with without_latents():
            rest = super().__call__(panel, *arguments, **options) - baseline(data)
        return rest + baseline(data)

    def forward(self, panel: Panel | Batch) -> Tensor:
        """The predictor, `[..., series, period]`, on the internal scale.

        Args:
            panel: the rows to compute for, or what `prepare` made of them.
        """
        batch = self.prepare(panel)
        with narrowed(self, batch) as model:
            parts = (term(batch.terms[name]) for name, term in model.terms.items())
            return sum(parts, torch.zeros_like(batch.target))

    def expected(self, panel: Panel | Batch) -> Tensor:
        """The expected target, in the user's units. Only usable cells are meaningful.

        Args:
            panel: the rows to compute for, or what `prepare` made of them.
        """
        with narrowed(self, panel) as model:
            return model.likelihood.expected(model(panel))

    def outlook(self, batch: Batch, probability: Tensor) -> tuple[Tensor, Tensor]:
        """The target's mean and a quantile in the user's units. Unknown lagged values are forecast.

        Args:
            batch: from `prepare`.
            probability: of the quantile, in (0, 1). It broadcasts against `[..., series, period]`.
        """
        predictor, likelihood = self(batch), self.likelihood
        for name in self.lagged_terms:
            return self.terms[name].outlook(batch.terms[name], predictor, probability, likelihood)
        own_mean = overrides(self, Predictor, "expected")
        mean = self.expected(batch) if own_mean else likelihood.expected(predictor)
        for name in self.terms_with("availability"):  # its value is the log chance of any sale
            chance = self.terms[name](batch.terms[name]).exp()
            probability = 1 - (1 - probability) / chance
            quantile = likelihood.quantile(predictor - chance.log(), probability.clamp_min(1e-9))
            return mean, quantile * (probability > 0)
        quantile = likelihood.quantile(predictor, probability)
        for name, term in self.terms_with("process").items():
            if (size := term.noise_size(batch.terms[name])) is not None:
                quantile = mean + size * (quantile - mean)
        return mean, quantile

    def log_likelihood(self, panel: Panel | Batch) -> Tensor:
        """The log density of each cell on the internal scale, and zero where it is masked.

        Args:
            panel: the rows to compute for, or what `prepare` made of them.
        """
        batch = self.prepare(panel)
        with narrowed(self, batch) as model:
            for name, term in model.terms_with("process").items():
                data, rest = batch.terms[name] | batch.layout, model.without_baseline(batch)
                return term.log_likelihood(data, rest, batch.target, batch.observed)
            return model.likelihood.log_density(model(batch), batch.target, batch.observed)

    @property
    def knows_series(self) -> bool:
        """Whether a term has something for each series, so that new series cannot be predicted."""
        return any(term.knows_series for term in self.terms.values())

    @property
    def lagged_terms(self) -> list[str]:
        """The names of the terms that read earlier values of the target."""
        return [name for name, term in self.terms.items() if term.reads_target]

    def terms_with(self, capability: str) -> dict[str, Any]:
        """The terms that declare a capability, by name.

        Args:
            capability: one of those that `docs/extending.md` lists.
        """
        return {name: term for name, term in self.terms.items() if capability in term.capabilities}

    def without_baseline(self, batch: Batch) -> Tensor:
        """The predictor without the term that declares "process", which the model must have.

        Args:
            batch: from `prepare`.
        """
        ((own, baseline),) = self.terms_with("process").items()
        if overrides(self, Predictor, "forward"):
            with without_latents():
                return self(batch) - baseline(batch.terms[own])
        parts = (term(batch.terms[name]) for name, term in self.terms.items() if name != own)
        return sum(parts, torch.zeros_like(batch.target))

    def terms_reading(self, columns: Iterable[str]) -> dict[str, Any]:
        """The terms that read any of some columns, by name.

        Args:
            columns: names of the panel's columns.
        """
        wanted = set(columns)
        return {name: term for name, term in self.terms.items() if wanted & set(term.columns)}

    def prepare_uncached(self, panel: Panel) -> Batch:
        """As `prepare`, for a panel that is used once and should not displace the cached batch.

        Args:
            panel: rows with the model's keys and inputs.
        """
        if overrides(self, Predictor, "prepare"):
            return self.prepare(panel)
        return self._tensors(aligned(self, panel))

    def _tensors(self, panel: Panel) -> Batch:
        terms = prepare_terms(self, panel, self.terms)
        usable = panel.tensor(usable_cells(self, panel))
        if self.likelihood.target in panel.columns:
            target = self.likelihood.prepare(panel)
        else:
            target = panel.tensor(np.full(panel.shape, np.nan))
        scored = np.all([term.scored(panel) for term in self.terms.values()], 0)
        observed = usable & ~target.isnan() & panel.tensor(scored)
        return Batch(terms, usable, observed, torch.where(observed, target, 0))

    def _in_training(self, panel: Panel, batch: Batch) -> tuple[Batch, Tensor] | None:
        """See `Batch.in_training`."""
        return None

    def _loses_carry_over(self, panel: Panel) -> bool:
        """Whether the panel has a period but lacks the training row before it, with its media."""
        if not self.knows_series:
            return False
        before = panel.timeline.positions_on(self.panel.timeline) - 1
        present = np.pad(self.panel.present, ((0, 0), (1, 1)))
        known = present[:, before.clip(-1, self.panel.shape[1]) + 1]
        return needs_carry_over(self, panel, known & ~periods_after(panel.present))

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._scratch.clear()  # the scales may change
        super()._load_from_state_dict(*args, **kwargs)


def aligned(model: Predictor, panel: Panel) -> Panel:
    """The panel on the model's training series and calendar, device and dtype."""
    if not isinstance(panel, Panel):
        raise TypeError(f"Expected a Panel, not {type(panel).__name__}. Use Panel.from_frame.")
    if panel.keys != model.panel.keys:
        raise DataError(f"The panel's keys are {panel.keys}; the model's are {model.panel.keys}.")
    if model.knows_series and not panel.shares_axes(model.panel):
        panel = model.panel.align(panel.to_frame())
    return panel.to(model.device, model.dtype)


def laid_out(model: Predictor, batch: Batch) -> Batch:
    """Give the batch its baseline's layout, and return it."""
    with torch.no_grad(), narrowed(model, batch) as small:
        for name, term in small.terms_with("process").items():
            if hasattr(term, "layout") and batch.observed.any():
                batch.layout = term.layout(batch.terms[name], batch.observed)
    return batch


def prepare_terms(model: Predictor, panel: Panel, terms: Mapping[str, Any]) -> dict[str, Data]:
    """Each term's tensors, with `proportional` features multiplied by a moving baseline's size.

    Where that baseline is closed, media get a `gain` of next to nothing.
    """
    prepared = {name: term.prepare(panel) for name, term in terms.items()}
    growing = [k for k, term in terms.items() if term.proportional and "features" in prepared[k]]
    media = [k for k, term in terms.items() if {"media", "adds_to_channels"} & {*term.capabilities}]
    for baseline in model.terms_with("process").values() if growing or media else ():
        data = baseline.prepare(panel)
        size = data.get("level", data["size"])
        for k in growing if size.numel() > 1 or not hasattr(baseline, "covariance") else ():
            prepared[k] = prepared[k] | {"features": prepared[k]["features"] * size}
        for k in media if "open" in data else ():
            prepared[k] = prepared[k] | {"gain": prepared[k].get("gain", 1.0) * data["open"]}
    return prepared


def needs_carry_over(model: Predictor, panel: Panel, cells: np.ndarray) -> bool:
    """Whether the model uses any of these cells, and would carry earlier media over into them."""
    media = model.terms_with("media").values()
    return any(term.memory and (cells & term.usable(panel)).any() for term in media)


def is_additive(model: Predictor) -> bool:
    """False for a subclass that changes how the terms or the likelihood combine."""
    return not overrides(model, Predictor, "forward", "log_likelihood")


def has_own_density(model: Predictor) -> bool:
    """Whether the density comes from a subclass or a moving baseline, and not the likelihood."""
    return overrides(model, Predictor, "log_likelihood") or len(model.terms_with("process")) > 0


def log_calibration(model: Any) -> Any:
    """The log density of lift tests and other evidence from outside the data."""
    return sum(term.log_calibration(model.training_what_if) for term in model.calibrated_terms)


def predicts_from_terms(model: Predictor) -> bool:
    """False for a subclass that changes how predictions follow from the terms and likelihood."""
    return not overrides(model, Predictor, "prepare", "forward", "expected")


def pointwise_log_likelihood(model: Predictor, batch: Batch) -> Tensor:
    """`log_likelihood` given the moving baseline's path, which makes the cells independent."""
    for name, term in model.terms_with("process").items():
        predictor, size = model(batch), term.noise_size(batch.terms[name])
        size = torch.ones_like(batch.target) if size is None else size
        target = predictor + (batch.target - predictor) / size
        target = torch.where(size == 1, batch.target, target)  # counts must stay whole
        return model.likelihood.log_density(predictor, target, batch.observed) - size.log()
    return model.log_likelihood(batch)


def propagates_errors(model: Predictor) -> bool:
    """Whether a lagged target passes errors on by `propagate` alone, as simulations need."""
    if not model.lagged_terms or not isinstance(model.likelihood, Gaussian):
        return False
    lagged = model.terms[model.lagged_terms[0]]
    return not overrides(model, Predictor, "outlook") and not overrides(lagged, Term, "outlook")


def usable_cells(model: Predictor, panel: Panel) -> np.ndarray:
    """`[series, period]`: the rows in which every term has its inputs."""
    return np.all([panel.present, *(term.usable(panel) for term in model.terms.values())], 0)

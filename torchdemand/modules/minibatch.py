"""The loss of a batch that has only some of the model's series, computed on those series alone.

A shallow copy of the model, with its buffers and parameters cut down to the batch's series, runs
the usual code. The likelihood and every term must declare `series_axes`, the axis of each tensor
that indexes series. Otherwise the whole panel is computed and the other series are masked.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from types import FunctionType
from typing import Any, TypeVar

from torch import Tensor, nn

from torchdemand.core.component import Scratch
from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Param, substitute
from torchdemand.modules.likelihoods.base import Likelihood
from torchdemand.modules.predictor import Batch, Predictor, is_additive, predicts_from_terms
from torchdemand.modules.term import Term

Part = TypeVar("Part", bound=nn.Module)

_LOSS_HOOKS = {"forward", "select_series", "log_likelihood", "distribution", "log_density", "loss"}
# These run on the whole panel, so a subclass may override them and still inherit `series_axes`.
_SETUP_HOOKS = {"__init__", "attach", "setup", "declare", "prepare", "usable", "scored"}


@contextmanager
def narrowed(model: Any, batch: Batch) -> Iterator[tuple[Any, Batch]]:
    """The model and batch, cut down if possible to the series that the batch observes."""
    if (minibatch := _minibatch(model, batch)) is None:
        yield model, batch
        return
    small, values = minibatch.cut_down(model)
    with substitute(values):
        yield small, minibatch.batch


def log_calibration(model: Any, batch: Batch | None = None) -> Any:
    """The log density of lift tests and other calibration data. With a batch, an estimate of it."""
    if batch is None or (minibatch := _minibatch(model, batch)) is None:
        return sum(term.log_calibration(model.training_what_if) for term in model.calibrated_terms)
    return sum(
        term.batch_log_calibration(model.training_what_if, minibatch.series, minibatch.caches[name])
        for name, term in model.terms.items()
        if term.calibrated
    )


def knows_series_axes(part: Term | Likelihood) -> bool:
    """Whether the class of this term or likelihood has a valid declaration of `series_axes`.

    A subclass inherits the declaration only while it overrides nothing that the loss may call.
    """
    declaring = next(kind for kind in type(part).__mro__ if "series_axes" in vars(kind))
    if part.series_axes is None or "series_axes" in vars(part):
        return False
    methods = {
        name
        for kind in declaring.__mro__
        if kind not in (*Term.__mro__, Likelihood)
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType | property | staticmethod)
    }
    used = (methods - _SETUP_HOOKS) | {name for name in _LOSS_HOOKS if hasattr(part, name)}
    return all(hasattr(declaring, name) for name in used) and not overrides(part, declaring, *used)


def cut_to_series(part: nn.Module, tensors: Mapping[str, Any], series: Tensor) -> dict[str, Any]:
    """A part's buffers or prepared tensors, with only these series along their `series_axes`."""
    axes: dict[str, int] = {}
    for kind in reversed(type(part).__mro__):
        axes |= vars(kind).get("series_axes") or {}
    cut = dict(tensors)
    for name, axis in axes.items():
        tensor = cut.get(name)
        # A tensor that lacks the axis, or has it with length one, is common to all series.
        if tensor is not None and tensor.dim() >= -axis and tensor.shape[axis] > 1:
            cut[name] = tensor.index_select(axis, series)
    return cut


def _minibatch(model: Any, batch: Batch) -> "_Minibatch | None":
    def build() -> _Minibatch | None:
        # The minibatch is cached between calls, so it cannot pass gradients back to the data.
        no_grad = not any(x.requires_grad for data in batch.terms.values() for x in data.values())
        if not (no_grad and _can_cut(model)):
            return None
        series = batch.observed.any(-1).nonzero()[:, 0]
        return _Minibatch(model, batch, series) if 0 < len(series) < len(batch.observed) else None

    minibatch = batch.scratch.keep("minibatch", id(model), build)
    # Check again, since a torch forward hook may have been registered after it was cached.
    return minibatch if minibatch and _can_cut(model) else None


def _can_cut(model: Any) -> bool:
    is_sum = predicts_from_terms(model) and is_additive(model)
    if not is_sum or overrides(model, Predictor, "without_baseline"):
        return False
    return all(knows_series_axes(part) for part in (model.likelihood, *model.terms.values()))


class _Minibatch:
    """A batch cut down to the series that it observes, and each term's cache for those series."""

    def __init__(self, model: Any, batch: Batch, series: Tensor) -> None:
        self.series, self.series_in_panel = series, len(batch.observed)
        self.caches = defaultdict[str, Scratch](Scratch)
        terms = {k: cut_to_series(model.terms[k], data, series) for k, data in batch.terms.items()}
        cells = {name: getattr(batch, name)[series] for name in ("usable", "observed", "target")}
        self.batch = replace(batch, terms=terms, **cells)

    def cut_down(self, model: Any) -> tuple[Any, dict[Param, Tensor]]:
        """A copy of the model for these series, and the present values of its parameters."""
        values = {param: self._cut_value(param) for param in model.params.values()}
        small = _shallow_copy(model)
        small.likelihood = self._cut_part(model.likelihood)
        small.terms = nn.ModuleDict({k: self._cut_part(term) for k, term in model.terms.items()})
        for name, term in small.terms.items():
            term.select_series(model.terms[name], self.series, small.likelihood, self.caches[name])
        return small, values

    def _cut_value(self, param: Param) -> Tensor:
        if len(param.dims.get(SERIES, ())) != self.series_in_panel:  # not one value per series
            return param()
        return param().index_select(list(param.dims).index(SERIES) - len(param.dims), self.series)

    def _cut_part(self, part: Part) -> Part:
        small = _shallow_copy(part)
        small._buffers = cut_to_series(part, part._buffers, self.series)
        return small


def _shallow_copy(module: Part) -> Part:
    """A copy with the same tensors and children, any of which can be replaced in the copy alone."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), _modules=dict(module._modules), _buffers=dict(module._buffers))
    return copy

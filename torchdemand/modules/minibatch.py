"""The loss of a batch that has only some of the model's series, computed on those series alone.

A shallow copy of the model, with its buffers and parameters cut down to the batch's series, runs
the usual code. The likelihood and every term must declare `series_axes`, the axis of each tensor
that indexes series. Otherwise the whole panel is computed and the other series are masked.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import FunctionType
from typing import Any, TypeVar

from torch import Tensor, nn

from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Param, substitute
from torchdemand.modules.batch import Batch
from torchdemand.modules.likelihoods.base import Likelihood
from torchdemand.modules.term import Term

Part = TypeVar("Part", bound=nn.Module)

_LOSS_HOOKS = {"forward", "select_series", "log_likelihood", "distribution", "log_density", "loss"}
# These run on the whole panel, so a subclass may override them and still inherit `series_axes`.
_SETUP_HOOKS = {"__init__", "attach", "setup", "declare", "prepare", "usable", "scored"}


@contextmanager
def narrowed(model: Any, batch: Any) -> Iterator[Any]:
    """The model, cut down to the batch's series if that holds only some."""
    if not isinstance(batch, Batch) or batch.series is None or model._is_narrowed:
        yield model
        return
    count = model.panel.shape[0]
    values = {param: _cut_value(param, batch.series, count) for param in model.params.values()}
    small = _shallow_copy(model)
    small._is_narrowed, small.likelihood = True, cut_part(model.likelihood, batch.series)
    small.terms = nn.ModuleDict({k: cut_part(x, batch.series) for k, x in model.terms.items()})
    for name, term in small.terms.items():
        term.select_series(model.terms[name], batch.series, small.likelihood, batch.caches[name])
    with substitute(values):
        yield small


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


def _cut_value(param: Param, series: Tensor, count: int) -> Tensor:
    if len(param.dims.get(SERIES, ())) != count:  # not one value per series
        return param()
    return param().index_select(list(param.dims).index(SERIES) - len(param.dims), series)


def cut_part(part: Part, series: Tensor) -> Part:
    """A shallow copy of a module, with its buffers cut down to these series."""
    small = _shallow_copy(part)
    small._buffers = cut_to_series(part, part._buffers, series)
    return small


def _shallow_copy(module: Part) -> Part:
    """A copy with the same tensors and children, any of which can be replaced in the copy alone."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), _modules=dict(module._modules), _buffers=dict(module._buffers))
    return copy

"""A batch that has only some of the model's series, computed on those alone.

A shallow copy of the model, with its buffers and parameters cut down to those series, runs the
usual code. That needs every part's series axes, so a part that is not known here rules it out.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchdemand.core.component import Scratch
from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Param, substitute
from torchdemand.modules.baseline.cycle import CyclicSeason
from torchdemand.modules.baseline.moving import MovingBaseline
from torchdemand.modules.baseline.stores.term import StoreBaseline
from torchdemand.modules.likelihoods.base import Gaussian
from torchdemand.modules.likelihoods.robust import NegativeBinomial, StudentTErrors
from torchdemand.modules.media.term import Media
from torchdemand.modules.neural import Neural
from torchdemand.modules.predictor import Batch, is_additive, predicts_from_terms
from torchdemand.modules.price.system import PriceSystem
from torchdemand.modules.price.transition import SmoothTransition
from torchdemand.modules.term import LinearTerm

Part = TypeVar("Part", bound=nn.Module)

# By kind of part: the series axis of each buffer and prepared tensor that its density reads.
_LINEAR = {"series_item": 0, "features": -2}
_SERIES_AXES: dict[type, dict[str, int]] = {
    Media: _LINEAR | dict.fromkeys(["media", "reach", "frequency"], -2),
    SmoothTransition: _LINEAR | {"change": -2},
    CyclicSeason: {},
    Neural: {"inputs": 0},
    PriceSystem: {"series_group": 0, "series_item": 0, "own": -2},
    MovingBaseline: {"cluster": 0, "size": -2},
    StoreBaseline: {"cluster": 0}
    | dict.fromkeys(["offset", "smallness", "stand_ins", "price", "cut", "censored"], -2),
    Gaussian: {"series_item": 0},
    StudentTErrors: {"series_item": 0},
    NegativeBinomial: {},
}


@contextmanager
def narrowed(model: Any, batch: Batch) -> Iterator[tuple[Any, Batch]]:
    """A model and a batch with the same likelihood, and if possible only the series observed."""
    if (part := _kept(model, batch)) is None:
        yield model, batch
        return
    small, values = part.cut_down(model)
    with substitute(values):
        yield small, part.batch


def log_calibration(model: Any, batch: Batch) -> Any:
    """The model's own, except that a prior on ROI judges a batch of many series by their ROI."""
    part = _kept(model, batch)
    if part is None or not part.samples:
        return model.log_calibration()
    return sum(
        term._log_evidence(model.training_what_if, part.exposure(term))
        if term in part.samples
        else term.log_calibration(model.training_what_if)
        for term in model.calibrated_terms
    )


def _kept(model: Any, batch: Batch) -> "_Minibatch | None":
    return batch.scratch.keep("minibatch", id(model), lambda: _minibatch(model, batch))


def _minibatch(model: Any, batch: Batch) -> "_Minibatch | None":
    known = all(_axes(part) is not None for part in (model.likelihood, *model.terms.values()))
    # Tensors that are kept from call to call cannot pass gradients on to the data.
    fixed = not any(x.requires_grad for data in batch.terms.values() for x in data.values())
    if not (known and fixed and predicts_from_terms(model) and is_additive(model)):
        return None
    series = batch.observed.any(-1).nonzero()[:, 0]
    return _Minibatch(model, batch, series) if 0 < len(series) < len(batch.observed) else None


def _axes(part: nn.Module) -> dict[str, int] | None:
    if not overrides(part, LinearTerm, "forward", "features", "weighted", "by_series"):
        return _LINEAR
    return _SERIES_AXES.get(type(part))


class _Minibatch:
    def __init__(self, model: Any, batch: Batch, series: Tensor) -> None:
        self.series, self.total = series, len(batch.observed)
        # What each baseline has worked out for these series, such as their covariance.
        self.scratches = defaultdict[str, Scratch](Scratch)
        terms = {name: self._cut(model.terms[name], data) for name, data in batch.terms.items()}
        self.groups: dict[str, Tensor] = {}
        for name, term in model.terms.items():
            if isinstance(term, PriceSystem):  # needs all the prices of the series' groups
                present, self.groups[name] = term.series_group[series].unique(return_inverse=True)
                terms[name]["prices"] = terms[name]["prices"][present]
        cells = {name: getattr(batch, name)[series] for name in ("usable", "observed", "target")}
        self.batch = replace(batch, terms=terms, **cells)
        # For each pool of ROI that these series can stand in for: their training data and weight.
        self.samples = {
            term: (self._cut(term, model.training_what_if.data_of(term)), weight)
            for term in model.calibrated_terms
            if type(term) is Media and term.pooled
            if (weight := term.pool.sample_weight(series)) is not None
        }

    def exposure(self, term: Media) -> Tensor:
        """As `RoiPool.exposure`, with all of it in these series."""
        data, weight = self.samples[term]
        own = (term.features(data) * weight).sum(-1)
        return own.new_zeros(*own.shape[:-1], self.total).index_copy(-1, self.series, own)

    def cut_down(self, model: Any) -> tuple[Any, dict[Param, Tensor]]:
        """The model as it is now, for these series, and the values for its parameters."""
        values = {param: self._value(param) for param in model.params.values()}
        small = _shallow(model)
        small.likelihood = self._part(model.likelihood)
        small.terms = nn.ModuleDict({k: self._part(term) for k, term in model.terms.items()})
        for name, term in small.terms.items():
            if isinstance(term, MovingBaseline | StoreBaseline):
                term._likelihood, term._scratch = (small.likelihood,), self.scratches[name]
            if isinstance(term, MovingBaseline):
                self._keep_settings(term, model.terms[name])
            if isinstance(term, PriceSystem):
                term.series_group = self.groups[name]
                term.grid = len(self.batch.terms[name]["prices"]), term.grid[1]
                if term.by_group:
                    value, term.cross = values[term.cross], _shallow(term.cross)
                    term.cross.mask = term.cross.get_buffer("mask")[self.series]
                    values[term.cross] = value
        return small, values

    def _keep_settings(self, term: Any, whole: MovingBaseline) -> None:
        """Its scales are relative to the usual noise of all series, whose noises come last."""
        settings = whole.settings()
        scales, noise = settings.tensor_split([-len(whole.cluster)], -1)
        kept = torch.cat([scales, noise[..., self.series]], -1)
        term.settings = lambda: kept

    def _value(self, param: Param) -> Tensor:
        if len(param.dims.get(SERIES, ())) != self.total:  # a tree prior's upper levels have fewer
            return param()
        return param().index_select(list(param.dims).index(SERIES) - len(param.dims), self.series)

    def _part(self, part: Part) -> Part:
        small = _shallow(part)
        small._buffers = self._cut(part, part._buffers)
        return small

    def _cut(self, part: nn.Module, tensors: dict[str, Any]) -> dict[str, Any]:
        """An axis of length one is common to all series, and stays."""
        cut = dict(tensors)
        for name, axis in (_axes(part) or {}).items():
            if name in cut and cut[name].dim() >= -axis and cut[name].shape[axis] > 1:
                cut[name] = cut[name].index_select(axis, self.series)
        return cut


def _shallow(module: Part) -> Part:
    """A copy with the same tensors and children, any of which can be replaced in it alone."""
    twin = object.__new__(type(module))
    vars(twin).update(vars(module), _modules=dict(module._modules), _buffers=dict(module._buffers))
    return twin

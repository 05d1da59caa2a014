"""Splitting the training data into batches whose losses add up to that of the whole.

A *unit* is a set of series whose errors are independent of all other series' errors.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.overrides import overrides
from torchdemand.data.panel import Panel
from torchdemand.modules.batch import Batch
from torchdemand.modules.minibatch import cut_to_series, knows_series_axes
from torchdemand.modules.predictor import Predictor, is_additive, laid_out, predicts_from_terms


def units_of(model: Predictor, panel: Panel) -> np.ndarray:
    """`[series]`: a number that the series of one unit have in common."""
    joins_items, alone = model.likelihood.joins_items, np.arange(panel.shape[0])
    if (baseline := _integrated_baseline(model)) is None:
        return panel.series_group if joins_items else alone
    if joins_items or not hasattr(baseline, "cluster"):
        return 0 * alone
    return np.asarray(baseline.cluster.cpu())


def can_cut(model: Predictor) -> bool:
    """Whether some series can be computed without the others."""
    is_sum = predicts_from_terms(model) and is_additive(model)
    if not is_sum or overrides(model, Predictor, "without_baseline"):
        return False
    return all(knows_series_axes(part) for part in (model.likelihood, *model.terms.values()))


def restricted(model: Predictor, whole: Batch, cells: Tensor) -> Batch:
    """The batch in which only these cells count, without the other series if it can be cut."""
    observed = whole.observed & cells
    batch = replace(whole, observed=observed, target=whole.target * observed)
    if can_cut(model) and 0 < len(series := observed.any(-1).nonzero()[:, 0]) < len(observed):
        terms = {k: cut_to_series(model.terms[k], data, series) for k, data in batch.terms.items()}
        cut = {name: getattr(batch, name)[series] for name in ("usable", "observed", "target")}
        batch = replace(batch, terms=terms, series=series, caches={k: {} for k in terms}, **cut)
    return laid_out(model, batch)


def training_share(model: Any, panel: Panel, batch: Batch) -> tuple[Batch, Tensor] | None:
    """What stands for a panel of some of the training rows, in a sum over such panels.

    Alone, those rows would lack their rivals' prices and their earlier media. If they split a unit,
    they get a share of the loss of all series. None for any other rows.
    """
    if not (model.knows_series and batch.observed.any() and _is_training_rows(model, panel)):
        return None
    if any(x.requires_grad for data in batch.terms.values() for x in data.values()):
        return None
    whole = model.training_what_if.actual
    cells = np.zeros(model.panel.shape, dtype=bool)
    cells[panel.row_series, panel.row_period + panel.timeline.offset_from(model.panel.timeline)] = 1
    present, units = model.panel.present, units_of(model, model.panel)
    # If the rows leave out periods of their own series, those may be held out, and so stay out.
    periods = cells.any(0) | (cells == present)[cells.any(1)].all()
    others = present & periods & ~cells
    tied_in_time = _integrated_baseline(model) is not None
    is_tied = tied_in_time or model.likelihood.joins_items
    is_split = is_tied and np.isin(units[others.any(1)], units[cells.any(1)]).any()
    own, counted = (
        torch.from_numpy(x).to(model.device) for x in (cells, periods if is_split else cells)
    )
    part = restricted(model, whole, counted)
    part.cut_off = tied_in_time and bool(2 * periods.sum() <= len(periods) + 1)
    return part, (whole.observed & own).sum().to(model.dtype) / part.observed.sum().clamp_min(1)


def _integrated_baseline(model: Predictor) -> Any:
    """The baseline, if it ties cells together. Given a sampled path they are independent."""
    baselines = model.terms_with("process").values()
    return next((each for each in baselines if not getattr(each, "samples_path", False)), None)


def _is_training_rows(model: Predictor, panel: Panel) -> bool:
    """Whether these are some, but not all, of the training rows, with their values unchanged."""
    training, columns = model.panel, [*model.targets, *model.columns]
    periods = panel.row_period + panel.timeline.offset_from(training.timeline)
    if len(panel) >= len(training) or periods.min() < 0 or periods.max() >= training.shape[1]:
        return False
    rows = training.spread(np.arange(len(training)), -1)[panel.row_series, periods]
    if rows.min() < 0 or not set(columns) <= set(panel.columns):
        return False
    ours, theirs = (each.select(columns).to_frame()[columns] for each in (panel, training))
    return ours.reset_index(drop=True).equals(theirs.iloc[rows].reset_index(drop=True))

"""Splitting the prediction, and its variance, into parts."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, interval, series_labels
from torchdemand.analysis.media.paths import without_each_driver
from torchdemand.core.param import SERIES
from torchdemand.data.arguments import Names, by_columns
from torchdemand.errors import one_of
from torchdemand.modules.baseline.controls import reference_level
from torchdemand.modules.model import Model
from torchdemand.modules.predictor import Batch, is_additive, predicts_from_terms
from torchdemand.modules.term import Data, Term

BASELINE = "baseline"
_INTERACTION = "(interaction)"  # what a subclass's forward or mean adds to the sum of its terms


def contributions(
    fit: Fitted,
    *,
    by: Names = None,
    level: float = LEVEL,
    references: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Each component's part of the expected target over the training rows. They sum to it.

    The index is `component`, after any key columns in `by`, and the columns are `mean`, `lower` and
    `upper`. The baseline is the intercept, and numeric controls count from their training mean.
    Under a log target, the distance from the baseline is split in proportion to the log effects,
    which is the Aumann-Shapley split.

    A channel's part includes its long-term effect. It also includes what it `drives`, which then
    does not count for the channel or column in between. The columns `direct` and `indirect` split
    its mean.

    Args:
        fit: from `td.fit` or `td.load`, of any model.
        by: what to split the totals by: the panel's key columns, by name or as "time", "group" and
            "item", or levels of the product tree. None or "chain" gives one total per component.
        level: the probability that each central interval holds, between 0 and 1.
        references: by input, the level that it counts from: a value, "min", "mean" or "max". They
            join those of the model's `levers`, and the table's `reference` column states them.
    """
    model = fit.model
    draws = Draws.of(fit)
    batch = fit.model.prepare(fit.panel)
    axes, (series, periods) = series_labels(fit), batch.usable.cpu().numpy().nonzero()
    keys = by_columns(fit.panel, by, [fit.panel.time, *axes])
    cells = fit.panel.key_frame(series, periods)
    for name in (name for name in keys if name not in cells):
        cells[name] = axes[name][0][axes[name][1][series]]
    grouped = cells.groupby(keys or np.zeros(len(cells)), sort=True)
    codes = torch.from_numpy(grouped.ngroup().to_numpy(copy=True)).to(model.device)
    with torch.no_grad(), draws.using(slice(1)):
        divided = [
            k for k, term in model.terms.items() if _parts_sum_to_whole(term, batch.terms[k])
        ]
        levels = _reference_levels(fit, batch, divided, references)
        at_levels = {name: np.full(len(fit.panel), value) for name, value in levels.items()}
        origin = model.prepare_uncached(fit.panel.assign(at_levels)) if levels else batch
        drivers = without_each_driver(fit) if model.terms_with("funnel") else {}
        split = partial(_split, model, batch, divided, origin, list(levels))
        names = list(split(drivers))

    def totals(drivers: Mapping[str, Batch], _: slice, block: slice) -> Tensor:
        parts = torch.broadcast_tensors(*split(drivers).values())
        pieces = torch.stack(parts, -1)[:, batch.usable]
        sums = pieces.new_zeros(len(pieces), grouped.ngroups, len(names))
        return sums.index_add_(1, codes, pieces).flatten(1)[:, block]

    sizes = batch.target.numel(), grouped.ngroups * len(names)
    table = draws.intervals(partial(totals, drivers), *sizes, level)
    component = pd.DataFrame({"component": names})
    if keys:
        component = grouped.size().index.to_frame(index=False).merge(component, how="cross")
    if drivers:
        own = draws.intervals(partial(totals, {}), *sizes, level)["mean"]
        table["direct"] = own.where(component["component"].isin(drivers), table["mean"])
        table["indirect"] = table["mean"] - table["direct"]
    if levels:
        table["reference"] = component["component"].map(levels)
    return table.set_axis(component.set_index([*keys, "component"]).index)


def _reference_levels(
    fit: Fitted, batch: Batch, divided: list[str], given: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The level that each input counts from, for the inputs that are components themselves."""
    terms, stated = fit.model.terms, dict[str, Any]()
    for term in terms.values():
        stated |= getattr(term, "references", {})
    parts = [label for name in divided for label in terms[name].parts(batch.terms[name])]
    inputs = [label for label in parts if label in fit.model.columns]
    stated = {name: value for name, value in stated.items() if name in inputs}
    return {
        name: reference_level(fit.panel, one_of("input in references", name, inputs), value)
        for name, value in (stated | dict(given or {})).items()
    }


def _parts_sum_to_whole(term: Term, data: Data) -> bool:
    """Whether a term's parts sum to the term. They may not, if a subclass overrides `forward`."""
    parts, whole = term.parts(data), term(data)
    if not parts and "adds_to_channels" in term.capabilities:
        return True
    slack = torch.finfo(whole.dtype).eps ** 0.5 * (1 + whole.abs().max())
    return bool(parts) and bool((sum(parts.values()) - whole).abs().max() <= slack)


def _parts(
    model: Model, batch: Batch, divided: list[str], origin: Batch, levers: list[str]
) -> tuple[Tensor, dict[str, Tensor]]:
    """The baseline's part of the predictor, and each other component's.

    The terms in `divided` are split into their parts. `origin` has the `levers` at their reference
    levels, and their effect there counts as baseline.
    """
    base, parts = torch.zeros_like(batch.target), dict[str, Tensor]()
    for name, term in model.terms.items():
        data = batch.terms[name]
        if "baseline" in term.capabilities:
            base = base + term(data)
            continue
        pieces = term.parts(data) if name in divided else {name: term(data)}
        if moved := [label for label in levers if label in pieces and name in divided]:
            at_origin = term.parts(origin.terms[name])
            base = base + sum(at_origin[label] for label in moved)
            pieces = pieces | {label: pieces[label] - at_origin[label] for label in moved}
        if "adds_to_channels" in term.capabilities and name in divided:
            base = base + pieces.pop(BASELINE, 0)
            parts |= {label: parts[label] + pieces.pop(label) for label in parts if label in pieces}
        for label, part in pieces.items():
            taken = label in parts or label == BASELINE or (label != name and label in model.terms)
            parts[f"{name}: {label}" if taken else label] = part
    return base, parts


def _split(
    model: Model,
    batch: Batch,
    divided: list[str],
    origin: Batch,
    levers: list[str],
    drivers: Mapping[str, Batch],
) -> dict[str, Tensor]:
    """Each component's part of the expected target, by cell.

    A channel in `drivers` gets all that is lost in its batch, and the others keep what is left.
    """
    base, parts = _parts(model, batch, divided, origin, levers)
    whole_effects = {}
    for name, without in drivers.items():
        before = sum(parts.values(), base)
        base, parts = _parts(model, without, divided, origin, levers)
        whole_effects[name] = before - sum(parts.values(), base)
    parts |= {name: parts[name] + each for name, each in whole_effects.items()}
    rest = sum(parts.values(), torch.zeros_like(base))
    if not is_additive(model):
        whole = model(batch) - base
        parts[_INTERACTION], rest = whole - rest, whole
    # A secant slope, kept away from 0/0 where the parts cancel.
    least = torch.finfo(rest.dtype).eps ** 0.5
    step = torch.where(rest.abs() < least, least, rest)
    baseline = model.likelihood.expected(base)
    slope = (model.likelihood.expected(base + step) - baseline) / step
    split = {BASELINE: baseline} | {label: slope * part for label, part in parts.items()}
    if not predicts_from_terms(model):
        unexplained = model.expected(batch) - sum(split.values())
        split[_INTERACTION] = split.get(_INTERACTION, 0) + unexplained
    return split


def r_squared(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """Marginal and conditional R² (Nakagawa and Schielzeth), on the model's internal scale.

    The fixed part gives every series the average of the series' coefficients; the random part is
    what their own coefficients add. Both variances are those of the fitted values.

    The rows are `marginal` and `conditional`, and the columns `mean`, `lower` and `upper`.

    Args:
        fit: of a model with errors on the predictor's scale, or of counts, which are taken in logs.
        level: the probability that each central interval holds, between 0 and 1.
    """
    model = fit.model
    draws = Draws.of(fit)
    batch = fit.model.prepare(fit.panel)
    likelihood = model.likelihood
    if not (likelihood.additive_errors or likelihood.log):
        raise ValueError("R² needs errors on the predictor's own scale, or a log link.")
    linear = {getattr(term, "coefficient", None) for term in model.terms.values()}
    averaged = {
        name: draws.values[name].mean(1, keepdim=True).expand_as(draws.values[name])
        for name, param in model.params.items()
        if param in linear and SERIES in param.dims
    }

    def shares(part: slice) -> Tensor:
        full = model(batch)
        variance = likelihood._variance(full)
        if not likelihood.additive_errors:  # that of a log-normal's log, as in Nakagawa's R²
            variance = (variance / likelihood.distribution(full).mean ** 2).log1p()
        noise = variance[:, batch.observed].mean(-1)
        with model.using({name: value[part] for name, value in (draws.values | averaged).items()}):
            common = model(batch)
        fixed = common[:, batch.observed].var(-1, correction=0)
        random = (full - common)[:, batch.observed].var(-1, correction=0)
        return torch.stack([fixed, fixed + random], -1) / (fixed + random + noise)[:, None]

    table = interval(draws.map(shares, batch.target.numel()), level)
    return table.set_axis(pd.Index(["marginal", "conditional"], name="r_squared"))

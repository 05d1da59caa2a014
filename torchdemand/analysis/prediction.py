"""Predictions for rows of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import MOST_DRAWS, Draws, bounded_mean, price_column, tails
from torchdemand.analysis.extrapolation import numeric_columns, warn_if_extrapolating
from torchdemand.core.param import latents_of
from torchdemand.data.calendar_rules import closed_periods
from torchdemand.data.frames import as_frame
from torchdemand.data.panel import Panel
from torchdemand.data.series import carried_forward
from torchdemand.data.zeros import ADDED
from torchdemand.errors import listing, warn
from torchdemand.modules.likelihoods.lagged import simulates_errors
from torchdemand.modules.likelihoods.sampling import as_draws
from torchdemand.modules.model import Model
from torchdemand.modules.training_checks import unmeasured

Quantiles = Sequence[float] | float | None
STATISTICS = ("mean", "median", "lower", "upper")
_LEAST_SAVING = 10_000_000  # draws times cells, for trimming the history to be worth checking


def predict(
    draws: Draws,
    history: Panel,
    frame: pd.DataFrame | None,
    level: float,
    rows: Any = slice(None),
    quantiles: Quantiles = None,
) -> pd.DataFrame:
    """Keys, mean, median and interval, for `frame` or else for the training rows in `rows`."""
    wanted = probabilities_for(level, quantiles)
    keys, table = predictive(draws, history, frame, wanted, rows)
    return with_statistics(keys, draws.model.targets, table, wanted)


def probabilities_for(level: float, quantiles: Quantiles) -> list[float]:
    """Those of the median and the interval, and then the user's own."""
    given = np.atleast_1d([] if quantiles is None else quantiles)
    if given.ndim > 1 or given.dtype.kind not in "fiu" or not ((given > 0) & (given < 1)).all():
        raise ValueError(
            f"quantiles must lie between 0 and 1, as in [0.1, 0.9], not {quantiles!r}."
        )
    return [0.5, *tails(level), *dict.fromkeys(given.tolist())]


def given_rows(panel: Panel) -> Any:
    """The user's own rows, without any that the model added for periods of no sale."""
    return ~panel.column(ADDED).to_numpy(bool) if ADDED in panel.columns else slice(None)


def with_statistics(
    keys: pd.DataFrame, targets: list[str], table: np.ndarray, probabilities: list[float]
) -> pd.DataFrame:
    """The keys, followed by the columns of `[target, statistic, row]`."""
    own = [*STATISTICS, *(f"q{each:.10g}" for each in probabilities[len(STATISTICS) - 1 :])]
    # The first target's columns have the plain names; any others follow with their own in front.
    names = [*own, *(f"{target}_{name}" for target in targets[1:] for name in own)]
    return keys.assign(**dict(zip(names, table.reshape(len(names), -1), strict=True)))


def predictive(
    draws: Draws,
    history: Panel,
    frame: pd.DataFrame | None,
    probabilities: list[float],
    rows: Any = slice(None),
) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows' keys, and their means followed by these quantiles, `[target, statistic, row]`."""
    model = draws.model
    simulated = latents_of(model) or (model.lagged_terms and simulates_errors(model.likelihood))
    if len(draws) == 1 and simulated:
        draws = draws.repeated(MOST_DRAWS).completed(history)
    if frame is None:
        panel, index = history, history.column(history.time).index[rows]
    else:
        panel = with_history(model, history, frame := as_frame(frame))
        panel, index = _trim_history(draws, panel, len(frame)), frame.index
        rows = slice(len(frame))
    series, periods = panel.row_series[rows], panel.row_period[rows]
    batch = model.prepare_uncached(panel)
    flat, targets = series * panel.shape[1] + periods, model.targets
    of_each_target = flat + batch.usable.numel() * np.arange(len(targets))[:, None]
    cells = torch.from_numpy(of_each_target.ravel()).to(model.device)
    # One noise quantile per draw, the same for every row: a row's interval then does not depend on
    # which other rows are asked for.
    point = len(draws) == 1
    strata = (np.random.default_rng(0).permutation(len(draws)) + 0.5) / len(draws)
    noise = torch.from_numpy(np.array(probabilities) if point else strata).to(batch.target)

    @as_draws(not point)
    def outcomes(part: slice, block: slice) -> Tensor:
        both = model.outlook(batch, (noise if point else noise[part])[:, None, None])
        chosen = torch.cat([each.flatten(1).index_select(1, cells[block]) for each in both])
        return chosen.unflatten(0, (-1, len(both[0]))).transpose(0, 1)

    columns = []
    for block in draws.blocks(outcomes, batch.target.numel(), len(cells)):
        quantiles = block[0, 1:] if point else midpoint_quantiles(block[:, 1], probabilities)
        columns.append(np.vstack([bounded_mean(block[:, 0], model), quantiles]))
    table = np.hstack(columns).reshape(1 + len(probabilities), len(targets), -1).swapaxes(0, 1)
    unusable = ~batch.usable.cpu().numpy().ravel()[flat]
    if unusable.any() and frame is not None:
        blank = [name for name in model.columns if frame[name].isna().any()]
        cause = f"are blank in {listing(blank)}" if blank else "lack their earlier periods"
        warn(f"{unusable.sum()} row(s) {cause}, so their predictions are missing.")
    table[..., unusable] = np.nan
    table = never_negative(table, model)
    return panel.key_frame(series, periods).set_axis(index), table


def never_negative(table: np.ndarray, model: Model) -> np.ndarray:
    """Normal errors reach below zero, where a marketing mix's target may never have been."""
    is_bounded = model.terms_with("media") and not getattr(model.likelihood, "signed", False)
    if not is_bounded or any((model.panel.numbers(name) < 0).any() for name in model.targets):
        return table
    return table.clip(0)


def midpoint_quantiles(draws: np.ndarray, probabilities: list[float]) -> np.ndarray:
    """Quantiles that put draw i of n at (i + 0.5) / n, as the stratified noise does."""
    ordered = np.sort(np.ascontiguousarray(draws.T))  # faster than np.quantile
    position = np.clip(np.array(probabilities) * len(draws) - 0.5, 0, len(draws) - 1)
    low, high = (ordered[:, side(position).astype(int)] for side in (np.floor, np.ceil))
    return (low + (high - low) * (position % 1)).T


def with_history(model: Model, history: Panel, frame: pd.DataFrame) -> Panel:
    """The new rows, followed by the training rows whose carry-over they need."""
    known, history = history, history.select(model.columns)
    new = history.align(frame, new_series=not model.knows_series).select(model.columns)
    # Before the rows are joined, so that an error points at the user's own.
    for name in numeric_columns(model, history):
        new.numbers(name)
    if not model.knows_series:
        warn_if_extrapolating(model, history, new, len(new))
        return new
    if len(empty := np.intersect1d(new.row_series, np.flatnonzero(unmeasured(model, known)))):
        warn(
            f"Series {listing(known.series[index] for index in empty)} had no usable "
            f"{model.targets[0]!r} in training, so their predictions come from the priors."
        )
    panel = new.after(history)
    if model.lagged_terms:
        # Only the training data's targets are known. The new table's would leak the answer.
        panel = panel.assign({name: known.values_at(panel, name) for name in model.targets})
    warn_if_extrapolating(model, history, panel, len(new))
    _warn_if_gap(panel, history, len(new), model.memory)
    own = slice(len(new))
    if notes := [note for term in model.terms.values() for note in term.fill_notes(panel, own)]:
        warn(f"Filled: {'; '.join(notes)}.")
    return panel


def last_periods(model: Model, panel: Panel, periods: int) -> Panel:
    """The panel's tail, in which an absent rival stays at its last price."""
    tail = panel.tail(periods)
    if (price := price_column(model)) is None:
        return tail
    held = carried_forward(panel.to("cpu", torch.float64)[price].numpy())
    return tail.assign({price: torch.from_numpy(held[:, -periods:].copy())})


def _trim_history(draws: Draws, panel: Panel, count: int) -> Panel:
    """Without the history that the first `count` rows do not need, where that saves much work."""
    model, length = draws.model, panel.shape[1]
    needed = length - int(panel.row_period[:count].min(initial=length)) + model.memory
    saving = (length - needed) * panel.shape[0] * len(draws)
    if saving < _LEAST_SAVING or model.lagged_terms or not (count and model.knows_series):
        return panel

    def first_draw(each: Panel) -> Tensor:
        batch = model.prepare_uncached(each)
        with torch.no_grad(), draws.using(slice(1)):
            both = model.outlook(batch, batch.target.new_full((1, 1, 1), 0.9))
        found = torch.stack(torch.broadcast_tensors(*both)).where(batch.usable, torch.nan)
        series, periods = (each.tensor(x[:count]) for x in (each.row_series, each.row_period))
        return found[..., series, periods]

    # A term may look back further than its `memory` says.
    short, rounding = last_periods(model, panel, needed), 100 * torch.finfo(model.dtype).eps
    same = torch.allclose(first_draw(short), first_draw(panel), rounding, 0, equal_nan=True)
    return short if same else panel


def _warn_if_gap(panel: Panel, history: Panel, count: int, memory: int) -> None:
    """Warn about absent periods after the training data that the new rows look back to."""
    first = history.timeline.offset_from(panel.timeline)
    last = np.zeros(panel.shape[0], dtype=np.int64)
    np.maximum.at(last, history.row_series, history.row_period + first)
    absent = ~panel.present & (np.arange(panel.shape[1]) > last[:, None])
    end = first + history.shape[1]
    if end > 0 and absent[:, end:].any():
        absent[:, end:] &= ~closed_periods(history, panel.shape[1] - end)
    before = np.pad(absent.cumsum(1), ((0, 0), (1, 0)))
    series, periods = panel.row_series[:count], panel.row_period[:count]
    affected = before[series, periods] > before[series, np.maximum(periods - memory, 0)]
    if affected.any():
        warn(
            f"{affected.sum()} row(s) follow periods of {panel.time!r} that are in neither the "
            "training data nor this table. Their inputs are unknown: add their rows."
        )

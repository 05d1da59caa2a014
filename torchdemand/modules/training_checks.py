"""Whether a panel can train a model, and what the model masks in it."""

from typing import TYPE_CHECKING

import numpy as np

from torchdemand.data.panel import Panel
from torchdemand.data.series import following
from torchdemand.errors import DataError, listing, warn
from torchdemand.modules.media.term import Media
from torchdemand.modules.term import LinearTerm

if TYPE_CHECKING:
    from torchdemand.modules.model import Model

_LEAST_PERIODS = 5
_UNKNOWN_SPEND = (
    ", and pass on no carry-over, which biases ROI if anything was spent then (add those rows "
    "with their spend and a blank target, or use drop_initial=True)"
)


def check_length(model: "Model", panel: Panel, coefficients: int) -> None:
    known = panel.spread(panel.column(model.likelihood.target).notna().to_numpy(), False)
    periods = int(known.any(0).sum() if model._by_series else known.sum())
    needed = model.memory + 1 + max(_LEAST_PERIODS, -(-coefficients // len(panel.groups)))
    if periods < needed:
        raise DataError(
            f"Column {panel.time!r} has too few periods with a value of "
            f"{model.likelihood.target!r}: {periods}, where this model needs {needed}. Add data, "
            "or use fewer lags or terms."
        )


def check_training(model: "Model", panel: Panel) -> None:
    """Refuse data that is too short, and count in one warning what is masked."""
    linear = [term for term in model.terms.values() if isinstance(term, LinearTerm)]
    check_length(model, panel, sum(term.coefficient.shape[-1] for term in linear))
    notes = _masking_notes(model, panel)
    if not model.prepare(panel).observed.any():
        raise DataError(f"No row is complete: {'; '.join(notes) or 'each lacks its lags'}.")
    if notes:
        warn(f"Masked or filled: {'; '.join(notes)}.")


def unmeasured(model: "Model", panel: Panel) -> np.ndarray:
    """`[series]`: where the target is always blank, or a zero that the likelihood masks."""
    values = panel.array(model.likelihood.target)
    return (np.isnan(values) | (values == 0) & model.likelihood.mask_zeros).all(1)


def loses_carry_over(model: "Model", panel: Panel) -> bool:
    """Whether a batch counts a period without the training row before it, and so its media."""
    training = model.panel
    if not model._by_series:
        return False
    before = np.arange(panel.shape[1]) + panel.timeline.offset_from(training.timeline) - 1
    known = np.pad(training.present, ((0, 0), (1, 1)))[:, before.clip(-1, training.shape[1]) + 1]
    return _counts_without_media(model, panel, known & ~following(panel.present))


def _masking_notes(model: "Model", panel: Panel) -> list[str]:
    present, notes = panel.present, []
    inside = np.maximum.accumulate(present, 1) & np.maximum.accumulate(present[:, ::-1], 1)[:, ::-1]
    if model._by_series and (gaps := int((inside & ~present).sum())):
        biased = _counts_without_media(model, panel, following(inside & ~present))
        carry = _UNKNOWN_SPEND if biased else ""
        notes.append(f"{gaps} period(s) inside a series have no row{carry}")
    if model._by_series and (outside := int((~inside).sum())):
        notes.append(f"{outside} period(s) lie before a series starts or after it ends")
    observed = model.prepare(panel).observed.reshape(-1, *panel.shape).all(0).cpu().numpy()
    dropped = ~observed[panel.row_series, panel.row_period]
    names = [*model.targets, *model.columns]
    blank = {name: dropped & panel.column(name).isna().to_numpy() for name in names}
    any_blank = np.any(list(blank.values()), 0)
    if rows := int(any_blank.sum()):
        notes.append(f"{rows} row(s) are blank in {listing(n for n in names if blank[n].any())}")
    zero = dropped & ~any_blank & (panel.numbers(names[0]) == 0)
    if model.likelihood.mask_zeros and zero.any():
        notes.append(f"{zero.sum()} row(s) are zero in {names[0]!r}")
    if model._by_series and (empty := unmeasured(model, panel)).any():
        labels = listing(np.array(panel.series, dtype=object)[empty])
        notes.append(f"series {labels} have no row left, so only the priors predict them")
    unexplained = dropped & ~any_blank & ~zero
    if model.memory and (unexplained & (panel.row_period > model.memory)).any():
        notes.append(f"{unexplained.sum()} row(s) lack the period(s) before them")
    for term in model.terms.values():
        notes += term._filled(panel, slice(None))
    return notes


def _counts_without_media(model: "Model", panel: Panel, after: np.ndarray) -> bool:
    """Whether any of these periods, which an absent row's media would have reached, counts."""
    media = [term for term in model.terms.values() if isinstance(term, Media) and term.memory]
    return any((after & term.usable(panel)).any() for term in media)
